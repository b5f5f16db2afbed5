"""Finds where each shard lies in the input, in one pass that keeps no text and parses no row."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tensorvine.corpus.inputs import (
    NO_DOCUMENTS,
    DocumentOptions,
    Formats,
    input_files,
    total_size,
    with_formats,
)
from tensorvine.corpus.reader import Reader
from tensorvine.errors import UserError
from tensorvine.treebank import sections
from tensorvine.treebank.encodings import KEEP_BAD_BYTES
from tensorvine.treebank.files import STANDARD_STREAM, StrPath, bookmarked_pieces
from tensorvine.treebank.sections import Part, PartStart

# A part this many times a section's size is worth a word to the user.
_OVERSIZED = 10


class Extent(NamedTuple):
    """A part of a file, which any machine that has the file can read by itself."""

    start: PartStart
    path: Path
    encoding: str | None
    bookmark: int
    skip: int  # characters from the bookmark to the start
    length: int
    digest: str

    def part(self) -> Part:
        """Open the text. It is checked first, so that a changed file is not called faulty."""
        deque(self._pieces(), maxlen=0)
        return self.start, self._pieces()

    def _pieces(self) -> Iterator[str]:
        digest, skip, left = hashlib.sha256(), self.skip, self.length
        for _, whole in bookmarked_pieces(self.path, self.encoding, self.bookmark, keep_crlf=True):
            text = whole if _keeps_crlf(self.start) else whole.replace("\r", "")
            piece = text[skip : skip + left]
            digest.update(_bytes(piece))
            yield piece
            skip, left = 0, left - len(piece)
            if not left:
                break
        if digest.hexdigest() != self.digest:
            problem = (
                "the file has changed since the job began, or a worker has another by its name"
            )
            raise UserError(problem, self.start.source, self.start.line)


Shard = list[Extent]


class _Mark(NamedTuple):
    """Where a piece of a file starts."""

    bookmark: int
    characters: int
    returns: int  # how many of those are the CR of a CRLF

    def offset(self, start: PartStart) -> int:
        return self.characters - self.returns * (not _keeps_crlf(start))


def _keeps_crlf(start: PartStart) -> bool:
    return bool(start.layout and start.layout.table)


def plan(
    paths: Sequence[str],
    formats: Formats,
    reader: Reader,
    documents: DocumentOptions = NO_DOCUMENTS,
) -> list[Shard]:
    """Locate the shards, which are the sections that plain `parse` reads in turn."""
    files = input_files(paths)
    for path in files:
        if path == STANDARD_STREAM or not Path(path).is_file():
            raise UserError("--ray needs files that workers can open, not a stream", path)
    marks: deque[_Mark] = deque()
    advance = reader.reporter.bar("sharding", total_size(files))
    read = partial(_marking, encoding=reader.encoding, marks=marks, advance=advance)
    opened = with_formats(files, read, formats, reader.reporter, documents)
    cut = sections.sections(opened, whole_documents=documents.whole)
    return [[_extent(*part, marks, reader) for part in parts] for parts in cut]


def _marking(
    path: StrPath,
    encoding: str | None,
    marks: deque[_Mark],
    advance: Callable[[float], None],
) -> Iterator[str]:
    """Yield a file's pieces, and add the start of each to `marks`."""
    marks.clear()
    characters = returns = 0
    for bookmark, piece in bookmarked_pieces(path, encoding, keep_crlf=True):
        marks.append(_Mark(bookmark, characters, returns))
        characters, returns = characters + len(piece), returns + piece.count("\r")
        advance(len(piece))
        yield piece


def _extent(start: PartStart, pieces: Iterable[str], marks: deque[_Mark], reader: Reader) -> Extent:
    while len(marks) > 1 and marks[1].offset(start) <= start.offset:
        marks.popleft()
    mark, digest, length = marks[0], hashlib.sha256(), 0
    for piece in pieces:
        digest.update(_bytes(piece))
        length += len(piece)
    if length > _OVERSIZED * sections.SECTION_WORDS * sections.CHARACTERS_A_WORD[start.format]:
        reader.reporter.say(
            f"{start.source}:{start.line}: one worker must take {length:,} characters from here, "
            "as no paragraph, sentence or document ends in most of them"
        )
    path, skip = Path(start.source).absolute(), start.offset - mark.offset(start)
    return Extent(start, path, reader.encoding, mark.bookmark, skip, length, digest.hexdigest())


def fingerprint(shards: Iterable[Shard]) -> str:
    """Hash what the files say and where they are cut, so that they may be moved."""
    extents = [[(_kind(e.start), e.start.offset, e.digest) for e in shard] for shard in shards]
    return hashlib.sha256(repr(extents).encode()).hexdigest()


def names_fingerprint(shards: Iterable[Shard]) -> str:
    names = [extent.start.source for shard in shards for extent in shard]
    return hashlib.sha256(ascii(names).encode()).hexdigest()


def _kind(start: PartStart) -> str:
    return str(start.layout.layout if start.layout else start.format)


def _bytes(piece: str) -> bytes:
    return piece.encode(errors=KEEP_BAD_BYTES)
