"""From bytes to text: compression, byte-order marks and code pages."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import stat
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, NamedTuple

from tensorvine.errors import UserError
from tensorvine.treebank.wide import WIDE_ENCODINGS, likelier_order, wide_encoding

BYTE_ORDER_MARK = "\ufeff"


class WrongKindError(UserError):
    """A whole file is of a kind that is not read, such as a picture, so no sentence is at fault."""


class Compression(NamedTuple):
    signature: bytes  # a regular expression for the first bytes
    open: Callable[[BinaryIO, str], Any]


COMPRESSIONS = {
    # With no name or time in the header, the same text gives the same file.
    ".gz": Compression(rb"\x1f\x8b", lambda stream, mode: gzip.GzipFile("", mode, 6, stream, 0)),
    ".bz2": Compression(rb"BZh\d(?:1AY&SY|\x17rE8P\x90)", bz2.open),
    ".xz": Compression(rb"\xfd7zXZ\0", lzma.open),
}
_NOT_TEXT = {
    rb"PK\x03\x04": "a zip archive or an office document",
    rb"\xd0\xcf\x11\xe0": "an office document",
    rb"%PDF-\d": "a PDF",
    rb"\x28\xb5\x2f\xfd": "Zstandard data",
    rb"(?s).{257}ustar(?:\0|  \0)": "a tar archive",
    rb"(?s)\x89PNG|\xff\xd8\xff|GIF8[79]a.{0,7}[\0-\x08]|RIFF.{4}WEBP": "a picture",
    rb'(?s)..\0{6}\{"': "a model's weights",
}
_MARKED = (*WIDE_ENCODINGS, "utf-8")
# Text has no control characters but white space, the escape of a colour, and DOS's end of file.
_CONTROLS = r"\x01-\x08\x0e-\x19\x1c-\x1f"
_CONTROL, _CONTROL_BYTE = re.compile(f"[{_CONTROLS}]"), re.compile(rf"[\0{_CONTROLS}]".encode())
# To tell UTF-8 from a code page, the opening must reach past the ASCII.
_OPENING, _LONG_OPENING = 1 << 12, 1 << 22

# A bad byte is kept as a surrogate, which no text has. Its range says whether the file was UTF-8.
KEEP_BAD_BYTES = "tensorvine"
_BAD_IN_UTF_8, _BAD_ELSEWHERE = 0xDC00, 0xDD00
NUL = "\udb00"  # stands for U+0000, which is a fault too


def _keep_bad_bytes(error: UnicodeError) -> tuple[str | bytes, int]:
    if isinstance(error, UnicodeEncodeError):
        return bytes(ord(own) & 0xFF for own in error.object[error.start : error.end]), error.end
    assert isinstance(error, UnicodeDecodeError)
    bad = error.object[error.start : error.end]
    return "".join([chr(_BAD_ELSEWHERE + byte) for byte in bad]), error.end


codecs.register_error(KEEP_BAD_BYTES, _keep_bad_bytes)


def bad_byte(text: str, place: int) -> str:
    """Describe the fault that the surrogate at this place stands for."""
    if text[place] == NUL:
        return (
            "found a NUL character, which no text has; the file is damaged, or is UTF-16, "
            "which --encoding utf-16 reads"
        )
    code = ord(text[place])
    byte = code & 0xFF
    if code - byte == _BAD_ELSEWHERE:
        return f"byte 0x{byte:02x} does not fit the file's encoding; --encoding names another"
    if code - byte != _BAD_IN_UTF_8:
        return f"U+{code:04X} is half of a surrogate pair, and no character"
    before, after = text[max(0, place - 12) : place], text[place : place + 12]
    word = re.split(r"[\s()]", before)[-1] + re.split(r"[\s()]", after)[0]
    western = word.encode(errors=KEEP_BAD_BYTES).decode("cp1252", "replace")
    return (
        f"byte 0x{byte:02x} is not UTF-8; the file may have a legacy code page, which --encoding "
        f"reads (--encoding cp1252 would give {western!r}), or be UTF-16"
    )


def checked_encoding(name: str | None) -> str | None:
    if name is None:
        return None
    try:
        "".encode(name)  # which refuses such codecs as base64
        found = codecs.lookup(name).name
    except (LookupError, ValueError):
        raise UserError(f"unknown encoding {name!r}; cp1252 and gb18030 are examples") from None
    return found.removesuffix("-sig")


@contextmanager
def decoded(
    stream: BinaryIO, source: str, encoding: str | None, *, translate: bool = True
) -> Iterator[io.TextIOWrapper]:
    """Decompress and decode a stream, and `translate` each line end to "\\n". It is left open.

    `encoding` applies only if the stream is not plainly Unicode, so a command can read both kinds.
    """
    encoding, seekable = checked_encoding(encoding), is_regular_file(stream)
    size = opening_size(encoding)
    with ExitStack() as stack:
        try:
            opening, stream = _peeked(stream, size, seekable=seekable)
            for signature, unpacked in COMPRESSIONS.values():
                if re.match(signature, opening):
                    stream = stack.enter_context(unpacked(stream, "rb"))
                    opening, stream = _peeked(stream, size, seekable=seekable)
            encoding, errors = sniffed(opening, source, encoding)
            text = io.TextIOWrapper(stream, encoding, errors, None if translate else "")
            stack.callback(lambda: text.closed or text.detach())
            with decoding(source, encoding):
                yield text
        except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError):
            raise UserError("the compressed file is cut short or damaged", source) from None


def opening_size(encoding: str | None) -> int:
    return _LONG_OPENING if encoding else _OPENING


def is_compressed(opening: bytes) -> bool:
    return any(re.match(signature, opening) for signature, _ in COMPRESSIONS.values())


def sniffed(opening: bytes, source: str, named: str | None) -> tuple[str, str]:
    """Return the encoding of a stream that opens so, and the name of its handler for errors."""
    encoding = _encoding_of(opening, named)
    with decoding(source, encoding):
        if kind := _binary_kind(opening[:_OPENING], encoding):
            raise WrongKindError(f"this looks like {kind}, but plain text is needed", source)
    return encoding, "surrogateescape" if encoding == "utf-8" else KEEP_BAD_BYTES


@contextmanager
def decoding(source: str, encoding: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise UserError(f"cannot read it as {encoding}: {error}", source) from None


def is_regular_file(stream: BinaryIO) -> bool:
    """Return whether seeking works. On Windows, a pipe says that it does, and ignores the seek."""
    try:
        return stat.S_ISREG(os.fstat(stream.fileno()).st_mode) and stream.seekable()
    except (OSError, AttributeError):
        return False


def _binary_kind(opening: bytes, encoding: str) -> str | None:
    for signature, kind in _NOT_TEXT.items():
        if re.match(signature, opening):
            return kind
    if not _CONTROL_BYTE.search(opening):
        return None
    # Zeros alone are not enough, as a zeroed block should cost only the sentences that it hit.
    text = opening.decode(encoding, "replace")
    controls, faults = len(_CONTROL.findall(text)), text.count("\0") + text.count("\ufffd")
    is_binary = controls > 2 and faults and 10 * (controls + faults) > len(text)
    return "binary data" if is_binary else None


def _encoding_of(opening: bytes, named: str | None) -> str:
    for encoding in _MARKED:
        if opening.startswith(BYTE_ORDER_MARK.encode(encoding)):
            return encoding
    start, whole = opening[:_OPENING], len(opening) < _OPENING
    has_controls, as_utf_8 = bool(_CONTROL_BYTE.search(start)), _as_utf_8(opening)
    if named and named.startswith(("utf-16", "utf-32")):
        orders = [encoding for encoding in WIDE_ENCODINGS if encoding.startswith(named)]
        if found := wide_encoding(start, orders, whole=whole):
            return found
        if (
            as_utf_8 is not None
            and 0 not in opening
            and 20 * len(_CONTROL_BYTE.findall(start)) <= len(start)
        ):
            return "utf-8"
        return named if named in orders else likelier_order(start, named)
    # A few letters in a code page may pass for Chinese in UTF-16, but a line of them does not.
    if has_controls or (as_utf_8 is None and not named and len(start) >= 16):
        if found := wide_encoding(start, WIDE_ENCODINGS, whole=whole):
            return found
        # Even in UTF-16 that is damaged, each ASCII character has a zero beside it.
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > max(len(start) // 4, 16 * min(even, odd), 1):
            return "utf-16-be" if even > odd else "utf-16-le"
    return named if named and (as_utf_8 is None or as_utf_8.isascii()) else "utf-8"


def _as_utf_8(opening: bytes) -> str | None:
    try:
        return codecs.getincrementaldecoder("utf-8")().decode(opening)
    except UnicodeDecodeError:
        return None


def _peeked(stream: BinaryIO, size: int, *, seekable: bool) -> tuple[bytes, BinaryIO]:
    """Return the first bytes, and a stream that still starts with them."""
    opening = stream.read(size)
    if seekable:
        stream.seek(-len(opening), io.SEEK_CUR)
        return opening, stream
    # Reading past a short opening would make a terminal wait for a second Ctrl-D.
    rest = stream if len(opening) == size else io.BytesIO()
    return opening, io.BufferedReader(_RejoinedStream(opening, rest))


class _RejoinedStream(io.RawIOBase):
    def __init__(self, opening: bytes, rest: BinaryIO) -> None:
        self._opening, self._rest = io.BytesIO(opening), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._opening.readinto(buffer) or self._rest.readinto1(buffer)  # type: ignore[attr-defined]
