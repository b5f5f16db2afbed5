"""From bytes to text: compression, byte-order marks and code pages."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, NamedTuple

from tensorvine.errors import UserError

BYTE_ORDER_MARK = "\ufeff"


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
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb'(?s)..\0{6}\{"': "a model's weights",
}
# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_SYNONYMS = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
# To tell UTF-8 from a code page, the opening must reach past the ASCII.
_OPENING, _LONG_OPENING = 1 << 12, 1 << 22

# A bad byte is kept as a surrogate, which no text has. Its range says whether the file was UTF-8.
KEEP_BAD_BYTES = "tensorvine"
_BAD_IN_UTF_8, _BAD_ELSEWHERE = 0xDC00, 0xDD00


def _keep_bad_bytes(error: UnicodeError) -> tuple[str | bytes, int]:
    if isinstance(error, UnicodeEncodeError):
        return bytes(ord(own) & 0xFF for own in error.object[error.start : error.end]), error.end
    assert isinstance(error, UnicodeDecodeError)
    bad = error.object[error.start : error.end]
    return "".join([chr(_BAD_ELSEWHERE + byte) for byte in bad]), error.end


codecs.register_error(KEEP_BAD_BYTES, _keep_bad_bytes)


def bad_byte(text: str, place: int) -> str:
    """Describe the fault that the surrogate at this place stands for."""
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
        f"reads (--encoding cp1252 would give {western!r})"
    )


def checked_encoding(name: str | None) -> str | None:
    if name is None:
        return None
    try:
        "".encode(name)  # which refuses such codecs as base64
        found = codecs.lookup(name).name
    except (LookupError, ValueError):
        raise UserError(f"unknown encoding {name!r}; cp1252 and gb18030 are examples") from None
    return _SYNONYMS.get(found, found)


@contextmanager
def decoded(stream: BinaryIO, source: str, encoding: str | None) -> Iterator[io.TextIOWrapper]:
    """Decompress and decode a stream, with every line end as "\\n". The stream is left open.

    `encoding` applies only if the stream is not plainly Unicode, so a command can read both kinds.
    """
    encoding, seekable = checked_encoding(encoding), stream.seekable()
    size = _LONG_OPENING if encoding else _OPENING
    with ExitStack() as stack:
        try:
            opening, stream = _peeked(stream, size, seekable=seekable)
            for signature, unpacked in COMPRESSIONS.values():
                if re.match(signature, opening):
                    stream = stack.enter_context(unpacked(stream, "rb"))
                    opening, stream = _peeked(stream, size, seekable=seekable)
            for signature, kind in _NOT_TEXT.items():
                if re.match(signature, opening):
                    raise UserError(f"this looks like {kind}, but plain text is needed", source)
            encoding = _encoding_of(opening, encoding)
            errors = "surrogateescape" if encoding == "utf-8" else KEEP_BAD_BYTES
            text = io.TextIOWrapper(stream, encoding, errors)
            stack.callback(lambda: text.closed or text.detach())
            yield text
        except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError):
            raise UserError("the compressed file is cut short or damaged", source) from None
        except UnicodeError as error:
            raise UserError(f"cannot read it as {encoding}: {error}", source) from None


def _encoding_of(opening: bytes, named: str | None) -> str:
    for encoding in _MARKED:
        if opening.startswith(BYTE_ORDER_MARK.encode(encoding)):
            return encoding
    if named is None or not _is_wide(named):
        # In UTF-16, each ASCII character has a zero beside it.
        even, odd = opening[::2].count(0), opening[1::2].count(0)
        if max(even, odd) > max(len(opening) // 4, 16 * min(even, odd), 1):
            return "utf-16-be" if even > odd else "utf-16-le"
    if named is None:
        return "utf-8"
    try:
        is_ascii = codecs.getincrementaldecoder("utf-8")().decode(opening).isascii()
    except UnicodeDecodeError:
        return named
    return named if (0 in opening if _is_wide(named) else is_ascii) else "utf-8"


def _is_wide(encoding: str) -> bool:
    return encoding.startswith(("utf-16", "utf-32"))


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
