"""Reads a pipe or a terminal as its text arrives, and notices when it pauses."""

import codecs
import io
import re
import select
import sys
import time
from collections.abc import Iterator
from itertools import chain
from typing import Any, BinaryIO, TextIO

from tensorvine.treebank import encodings

# The seconds of silence that make a pause. A program that is merely slow stops in mid-line, and
# one that has waited for an answer before will do so again.
AFTER_A_LINE, INSIDE_A_LINE, IN_CONVERSATION = 0.05, 0.5, 0.001
_LONGEST_QUESTION, _CHUNK = 1 << 12, 1 << 16
_LINE_ENDS = (b"\n", b"\n\0", b"\n\0\0\0")
_LAST_MARK = re.compile(r"""[.!?…。！？؟।]["'”’»)\]」]*[^\S\n]*\n\Z""")  # noqa: RUF001


class Paused(str):
    """A piece of text after which the input fell silent."""

    __slots__ = ()


def ends_sentence(text: str) -> bool:
    """Return whether running text may be answered, although its paragraph has not ended."""
    return bool(_LAST_MARK.search(text[-40:]))


def can_pause(stream: BinaryIO) -> bool:
    return isinstance(getattr(stream, "raw", None), io.RawIOBase) and not (
        encodings.is_regular_file(stream)
    )


def arriving(raw: Any) -> Iterator[bytes]:
    """Yield an unbuffered stream's bytes as they come, and b"" at each pause."""
    has_paused, since = False, 0
    while (chunk := raw.read(_CHUNK)) != b"":
        if chunk is None:  # Whoever made the pipe has made it non-blocking.
            _has_more(raw, 1)
            continue
        yield chunk
        since += len(chunk)
        patience = IN_CONVERSATION if has_paused and since < _LONGEST_QUESTION else AFTER_A_LINE
        if not _has_more(raw, patience if chunk.endswith(_LINE_ENDS) else INSIDE_A_LINE):
            has_paused, since = True, 0
            yield b""


def _has_more(raw: Any, seconds: float) -> bool:
    """Wait for more input or its end, and return whether either came."""
    try:
        if sys.platform == "win32":
            return _has_more_on_windows(raw, seconds)
        return bool(select.select([raw], [], [], seconds)[0])
    except (OSError, ValueError):
        return True  # The next read will tell what is wrong, or that the input has ended.


def _has_more_on_windows(raw: Any, seconds: float) -> bool:
    """Windows has `select` only for sockets, so a pipe is polled. A console gives whole lines.

    A thread that waited in `read` would do too, but it can deadlock the loading of a DLL.
    """
    if raw.isatty():
        return False
    winapi, msvcrt = map(__import__, ("_winapi", "msvcrt"))
    handle, deadline = msvcrt.get_osfhandle(raw.fileno()), time.monotonic() + seconds
    while not winapi.PeekNamedPipe(handle)[0]:
        if time.monotonic() >= deadline:
            return False
        time.sleep(0.001)
    return True


def decoded_as_it_arrives(
    stream: Any, source: str, encoding: str | None, *, translate: bool
) -> Iterator[str]:
    """Yield text as `encodings.decoded` would give it, and an empty `Paused` at each pause."""
    chunks, opening, size = arriving(stream.raw), b"", encodings.opening_size(encoding)
    paused = False
    for chunk in chunks:
        opening += chunk
        paused = not chunk and b"\n" in opening
        if paused or len(opening) >= size:
            break
    if encodings.is_compressed(opening):
        joined = io.BufferedReader(_ChunkStream(chain([opening], chunks)))
        with encodings.decoded(joined, source, encoding, translate=translate) as text:
            yield from iter(lambda: whole_line_end(text.read(_CHUNK), text), "")
        return
    found, errors = encodings.sniffed(opening[:size], source, encoding)
    characters = codecs.getincrementaldecoder(found)(errors)
    decoder = io.IncrementalNewlineDecoder(characters, translate=translate)
    with encodings.decoding(source, found):
        yield decoder.decode(opening)
        for chunk in chain([b""] * paused, chunks):
            yield decoder.decode(chunk) if chunk else Paused()
        yield decoder.decode(b"", final=True)


def whole_line_end(piece: str, text: TextIO) -> str:
    """Read on, so that a piece does not end between CR and LF."""
    while piece.endswith("\r") and (more := text.read(1)):
        piece += more
    return piece


class _ChunkStream(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._chunk = filter(None, chunks), io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if size := self._chunk.readinto(buffer):
            return size
        self._chunk = io.BytesIO(next(self._chunks, b""))
        return self._chunk.readinto(buffer)
