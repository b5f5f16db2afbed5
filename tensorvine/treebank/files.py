"""The one place where text files are found, opened and written."""

import errno
import os
import re
import secrets
import shutil
import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import count, islice
from pathlib import Path
from typing import BinaryIO, TextIO

from tensorvine.errors import UserError
from tensorvine.treebank.blocks import Block, Split, as_lines
from tensorvine.treebank.encodings import (
    BYTE_ORDER_MARK,
    COMPRESSIONS,
    NUL,
    decoded,
    is_regular_file,
)
from tensorvine.treebank.pauses import Paused, can_pause, decoded_as_it_arrives, whole_line_end

StrPath = str | os.PathLike[str]
STANDARD_STREAM = "-"
_END_OF_FILE = "\x1a"  # as DOS and `copy` write it
_PIECE_SIZE, _PIECES_OF_SETTINGS = 1 << 16, 16
_LONE_CR = re.compile("\r(?!\n)")
_HALF_WRITTEN = re.compile(r"\.[0-9a-f]{12}\.partial")
_CLUTTER = re.compile(r"\..*|__MACOSX|Thumbs\.db|[Dd]esktop\.ini", re.DOTALL)
_ABOUT_THE_FOLDER = re.compile(r"(?:README|LICEN[CS]E|COPYING|CONTRIBUTING)(?:\.md|\.txt)?")


@contextmanager
def reported(path: StrPath, action: str) -> Iterator[None]:
    """Turn an `OSError` into a `UserError` that names the path and the action."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        # This is how Windows reports a pipe that its reader has closed.
        if sys.platform == "win32" and error.errno == errno.EINVAL and path == STANDARD_STREAM:
            raise BrokenPipeError(errno.EPIPE, error.strerror) from None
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


def files_of(path: StrPath) -> list[StrPath]:
    """Return the files under a folder, in order. Any other path is returned by itself."""
    return list(_files_under(Path(path), frozenset())) if is_folder(path) else [path]


def is_folder(path: StrPath) -> bool:
    with reported(path, "read"):
        return os.fspath(path) not in ("", STANDARD_STREAM) and Path(path).is_dir()


def _files_under(folder: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    if folder.resolve() in ancestors:
        raise UserError("this links to a folder that holds it", folder)
    with reported(folder, "read"):
        paths = [path for path in folder.iterdir() if not _CLUTTER.fullmatch(path.name)]
    for path in sorted(paths, key=lambda path: (in_number_order(path.name), path.name)):
        with reported(path, "read"):
            is_empty = path.stat().st_size == 0 and path.is_file()
        if path.is_dir():
            yield from _files_under(path, ancestors | {folder.resolve()})
        elif _ABOUT_THE_FOLDER.fullmatch(path.name):
            warnings.warn(f"{path} is left out; name it by itself to read it", stacklevel=1)
        elif not is_empty:
            yield path


def in_number_order(name: str) -> str:
    """Return a sort key under which part-2 comes before part-10."""
    return re.sub(r"[0-9]+", lambda number: number[0].zfill(20), name)


def read_pieces(
    path: StrPath,
    encoding: str | None = None,
    advance: Callable[[int], None] | None = None,
    *,
    pausing: bool = False,
    keep_crlf: bool = False,
) -> Generator[str, None, None]:
    """Stream a file, or standard input for "-", with every line end as "\\n".

    `advance` is told of the bytes read. With `pausing`, what a pipe has given is yielded as a
    `Paused` piece whenever it falls silent. With `keep_crlf`, CRLF is left for `without_cr`.
    """
    source, told = source_name(path), 0
    with reported(source, "read"), _opened(path) as raw:
        if pausing and can_pause(raw):
            arrivals = decoded_as_it_arrives(raw, source, encoding, translate=not keep_crlf)
            yield from _regrouped(_trimmed(arrivals))
            return
        with decoded(raw, source, encoding, translate=not keep_crlf) as text:
            for piece in _pieces(text, first=True):
                yield piece
                if advance and is_regular_file(raw):
                    advance(raw.tell() - told)
                    told = raw.tell()


def bookmarked_pieces(
    path: StrPath, encoding: str | None = None, bookmark: int = 0, *, keep_crlf: bool = False
) -> Iterator[tuple[int, str]]:
    """Stream a regular file as `read_pieces` does, with a bookmark to resume at each piece."""
    source = source_name(path)
    with (
        reported(source, "read"),
        _opened(path) as raw,
        decoded(raw, source, encoding, translate=not keep_crlf) as text,
    ):
        text.seek(bookmark)
        for piece in _pieces(text, first=not bookmark):
            yield bookmark, piece
            bookmark = text.tell()


def _pieces(text: TextIO, *, first: bool) -> Iterator[str]:
    """Yield pieces of one size but for the last, however the file was saved."""
    piece = text.read(_PIECE_SIZE)
    if first and piece.startswith(BYTE_ORDER_MARK):
        piece = piece[1:] + text.read(len(piece) == _PIECE_SIZE)
    # Reading past a short piece would make a terminal wait for a second Ctrl-D.
    while len(piece) == _PIECE_SIZE:
        yield _cleaned(whole_line_end(piece, text))
        piece = text.read(_PIECE_SIZE)
    yield _cleaned(piece.removesuffix(_END_OF_FILE))


def _cleaned(text: str) -> str:
    return (_LONE_CR.sub("\n", text) if "\r" in text else text).replace("\0", NUL)


def _trimmed(arrivals: Iterator[str]) -> Iterator[str]:
    """Clean text as `_pieces` does. DOS's end of file is held until more text follows it."""
    held, first = "", True
    for text in arrivals:
        held += _cleaned(text.removeprefix(BYTE_ORDER_MARK) if first else text)
        piece, first = held.removesuffix(_END_OF_FILE), first and not text
        yield type(text)(piece)
        held = held[len(piece) :]


def _regrouped(texts: Iterable[str]) -> Iterator[str]:
    """Yield pieces of the size that `_pieces` gives, for as long as the input does not pause."""
    held = ""
    for text in texts:
        held += text
        while len(held) >= _PIECE_SIZE:
            yield held[:_PIECE_SIZE]
            held = held[_PIECE_SIZE:]
        if isinstance(text, Paused):
            yield Paused(held)
            held = ""
    yield held


def without_cr(pieces: Iterable[str]) -> Iterator[str]:
    """Turn pieces that were read with `keep_crlf` into those that would be read without it."""
    return _regrouped(type(piece)(piece.replace("\r", "")) for piece in pieces)


def read_blocks(path: StrPath, split: Split, encoding: str | None = None) -> Iterator[Block]:
    """Stream the blocks of a file, or of each file in a folder."""
    for file in files_of(path):
        yield from split(as_lines(read_pieces(file, encoding)), source_name(file))


def read_text(path: StrPath, encoding: str | None = None) -> str:
    """Read the whole of a small file, such as a config."""
    text = "".join(islice(read_pieces(path, encoding), _PIECES_OF_SETTINGS))
    if len(text) == _PIECES_OF_SETTINGS * _PIECE_SIZE:
        raise UserError(f"{len(text):,} characters are too many for a file of settings", path)
    Block(text.split("\n"), source_name(path), 1).check()
    return text


@contextmanager
def writing(path: StrPath) -> Iterator[BinaryIO]:
    """Open a file, or standard output for "-". An old file stays until the new one is whole."""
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


@contextmanager
def writing_text(path: StrPath) -> Iterator[BinaryIO]:
    """Open a file as `writing` does, and compress it if its suffix says so."""
    compression = COMPRESSIONS.get(Path(path).suffix)
    with (
        writing(path) as stream,
        compression.open(stream, "wb") if compression else nullcontext(stream) as packed,
    ):
        yield packed


def is_same_file(given: StrPath, path: StrPath) -> bool:
    """Return whether an input is the file at `path`. The shell may have opened it as "-"."""
    try:
        found = os.fstat(sys.stdin.fileno()) if given == STANDARD_STREAM else Path(given).stat()
        return os.path.samestat(found, Path(path).stat())
    except (OSError, ValueError, AttributeError):
        return False


def keep_backup(path: StrPath) -> Path:
    """Copy a file to the first free name of NAME.bak, NAME.bak2 and so on, and return that."""
    names = (Path(f"{path}.bak{number if number > 1 else ''}") for number in count(1))
    backup = next(name for name in names if not os.path.lexists(name))
    with reported(backup, "write"):
        backup.touch(exist_ok=False)
        try:
            shutil.copymode(path, backup)
            with Path(path).open("rb") as old, _replacing(backup) as new:
                shutil.copyfileobj(old, new)
        except BaseException:
            backup.unlink()
            raise
    return backup


def remove_half_written(folder: Path) -> None:
    """Delete the partial files of processes that were killed inside `writing`."""
    with reported(folder, "write"):
        for path in folder.iterdir():
            if _HALF_WRITTEN.fullmatch(path.name):
                path.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Return whether the path is a device, a pipe, or a file that the shell has opened."""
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
