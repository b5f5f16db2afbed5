"""The one place where text files are opened, decoded and written."""

import io
import os
import re
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import BinaryIO, NamedTuple

from tensorvine.errors import UserError

StrPath = str | os.PathLike[str]
STANDARD_STREAM = "-"
BYTE_ORDER_MARK = "\ufeff"
_PIECE_SIZE = 1 << 16
_HALF_WRITTEN = re.compile(r"\.[0-9a-f]{12}\.partial")


class Block(NamedTuple):
    """The lines of one sentence, without their line ends."""

    lines: list[str]
    source: str
    line: int  # the number of the first

    def check_encoding(self) -> None:
        """Bad bytes are kept until now, so that they spoil one block and not the file."""
        text = "\n".join(self.lines)
        try:
            text.encode()
        except UnicodeEncodeError as error:
            byte = ord(text[error.start]) & 0xFF
            line = self.line + text.count("\n", 0, error.start)
            problem = f"byte 0x{byte:02x} is not UTF-8; save the file as UTF-8"
            raise UserError(problem, self.source, line) from None


@contextmanager
def reported(path: StrPath, action: str) -> Iterator[None]:
    """Turn the system's refusal into a user's error."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UserError(f"cannot {action}: {error.strerror or error}", os.fspath(path)) from None


@contextmanager
def _opened(path: StrPath) -> Iterator[BinaryIO]:
    if os.fspath(path) == STANDARD_STREAM:
        if sys.stdin is None:
            raise OSError("it is closed")
        yield sys.stdin.buffer
    else:
        with Path(path).open("rb") as stream:
            yield stream


def source_name(path: StrPath) -> str:
    return "<stdin>" if os.fspath(path) == STANDARD_STREAM else os.fspath(path)


def _decoded(stream: BinaryIO) -> io.TextIOWrapper:
    return io.TextIOWrapper(stream, encoding="utf-8", errors="surrogateescape")


def read_pieces(path: StrPath, advance: Callable[[int], None] | None = None) -> Iterator[str]:
    """Stream a file, or standard input for "-", with every line end as "\\n".

    `advance` is told of the bytes read.
    """
    with reported(source_name(path), "read"), _opened(path) as stream:
        text = _decoded(stream)
        try:
            told, piece = 0, text.read(_PIECE_SIZE)
            yield piece.removeprefix(BYTE_ORDER_MARK)
            # Reading past a short piece would make a terminal wait for a second Ctrl-D.
            while len(piece) == _PIECE_SIZE:
                if advance and stream.seekable():
                    advance(stream.tell() - told)
                    told = stream.tell()
                yield (piece := text.read(_PIECE_SIZE))
        finally:
            # The wrapper would close standard input when it goes.
            if not stream.closed:
                text.detach()


def bookmarked_pieces(path: StrPath, bookmark: int = 0) -> Iterator[tuple[int, str]]:
    """A regular file's `read_pieces`, each after a bookmark from which reading can start again."""
    with reported(path, "read"), _decoded(Path(path).open("rb")) as text:
        text.seek(bookmark)
        while True:
            piece = text.read(_PIECE_SIZE)
            yield bookmark, piece if bookmark else piece.removeprefix(BYTE_ORDER_MARK)
            if len(piece) < _PIECE_SIZE:
                return
            bookmark = text.tell()


def as_lines(pieces: Iterable[str]) -> Iterator[str]:
    held: list[str] = []
    for piece in pieces:
        held.append(piece)
        if "\n" in piece:
            # Files joined with `cat` have a byte-order mark where each began.
            text = "".join(held).removeprefix(BYTE_ORDER_MARK).replace(f"\n{BYTE_ORDER_MARK}", "\n")
            *lines, rest = text.split("\n")
            held = [rest]
            yield from lines
    if last := "".join(held).removeprefix(BYTE_ORDER_MARK):
        yield last


def read_lines(path: StrPath) -> Iterator[str]:
    return as_lines(read_pieces(path))


def paragraphs(lines: Iterable[str], source: str) -> Iterator[Block]:
    """The runs of lines between blank ones."""
    run: list[str] = []
    for number, line in enumerate(chain(lines, [""]), start=1):
        if line and not line.isspace():
            run.append(line)
        elif run:
            yield Block(run, source, number - len(run))
            run = []


def read_text(path: StrPath) -> str:
    """A whole small file."""
    with reported(path, "read"):
        text = Path(path).read_text(encoding="utf-8-sig", errors="surrogateescape")
    Block(text.split("\n"), os.fspath(path), 1).check_encoding()
    return text


@contextmanager
def writing(path: StrPath) -> Iterator[BinaryIO]:
    """Write standard output for "-". A file is replaced only once the new one is whole."""
    with reported(path, "write"):
        if os.fspath(path) == STANDARD_STREAM:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif _is_stream(Path(path).absolute()):
            with Path(path).open("ab") as stream:
                yield stream
        else:
            with _replacing(Path(path).resolve()) as stream:
                yield stream


def remove_half_written(folder: Path) -> None:
    """What processes left that were killed while `writing`."""
    with reported(folder, "write"):
        for path in folder.iterdir():
            if _HALF_WRITTEN.fullmatch(path.name):
                path.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """A device, a pipe, or a name like /dev/stdout for a file that the shell has opened."""
    opened = path.parent.name == "fd" and path.parts[1] in ("dev", "proc")
    return opened or path.parent == Path("/dev") or (path.exists() and not path.is_file())


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
