"""Cuts input into sections, at places that depend on the input alone.

`parse` starts its batches afresh in each section. So a section gives the same floating-point
results when it is parsed by itself on another machine. A section also ends where a pipe pauses, so
that what has come is answered.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from tensorvine.treebank.brackets import TreeStarts
from tensorvine.treebank.dialects import EMPTY_ROW, PLAIN, Dialect
from tensorvine.treebank.documents import NEW_DOCUMENT
from tensorvine.treebank.formats import Format
from tensorvine.treebank.layouts import FileLayout
from tensorvine.treebank.pauses import Paused, ends_sentence
from tensorvine.treebank.tables import RowEnds

SECTION_WORDS = 120_000
# Words are estimated from characters, so that cutting needs no parsing.
CHARACTERS_A_WORD = {
    Format.TEXT: 5,
    Format.TOKENS: 5,
    Format.PARTIAL: 8,
    Format.BRACKETS: 20,
    Format.CONLLU: 40,
}
_LINE_END, _BLANK_LINE = re.compile(r"\n"), re.compile(r"\n[^\S\n]*\n")
_BLANK_ROW = re.compile(rf"\n{EMPTY_ROW.pattern}\n")
_LONGEST_HEADER = 1 << 16


class PartStart(NamedTuple):
    """Where a part of a file begins."""

    source: str
    format: Format
    line: int = 1
    offset: int = 0  # how many characters of the file come before it
    section: int = 0
    dialect: Dialect = PLAIN  # as the lines before it have set it
    layout: FileLayout | None = None  # of raw text, if it is not one running text
    in_paragraph: bool = False  # whether it follows a pause, and no blank line


# A part is a run of whole sentences, or of whole paragraphs of raw text, from one file.
Part = tuple[PartStart, Iterator[str]]
# Is called on each piece of a file in turn, and returns the places in it where a part may end.
Breaks = Callable[[str], Iterable[int]]


def sections(files: Iterable[Part], *, whole_documents: bool = False) -> Iterator[Iterator[Part]]:
    """Yield each section's parts. Small files share a section. Read each part before the next."""
    cutter = _SectionCutter(whole_documents=whole_documents)
    parts = (
        (start, map(itemgetter(1), pieces))
        for file in files
        for start, pieces in groupby(cutter.cut(*file), itemgetter(0))
    )
    return (section for _, section in groupby(parts, lambda part: part[0].section))


class _SectionCutter:
    def __init__(self, *, whole_documents: bool) -> None:
        self._section, self._whole_documents = 0, whole_documents
        self._room: float = SECTION_WORDS

    def _open_section(self) -> None:
        self._section, self._room = self._section + 1, SECTION_WORDS

    def cut(self, start: PartStart, pieces: Iterable[str]) -> Iterator[tuple[PartStart, str]]:
        """Yield a file's pieces, each with the start of the part that it is in."""
        if self._room <= 0:
            self._open_section()
        start = start._replace(section=self._section)
        breaks = _breaks(start, whole_documents=self._whole_documents)
        per_word = CHARACTERS_A_WORD[start.format]
        line, offset, tracker = start.line, start.offset, _DialectTracker(start)
        is_prose = start.format == Format.TEXT and not (start.layout or self._whole_documents)
        for piece in _pausing_at_breaks(pieces, breaks, is_prose=is_prose):
            places, done = iter(breaks(piece)), 0
            while (due := max(done + 1, done + self._room * per_word)) < len(piece):
                end = next((place for place in places if due <= place < len(piece)), None)
                if end is None:
                    break
                yield start, piece[done:end]
                where = line + piece.count("\n", 0, end), offset + end
                start, done = self._next(start, *where, tracker.after(piece[done:end])), end
            yield start, piece[done:]
            dialect = tracker.after(piece[done:])
            self._room -= (len(piece) - done) / per_word
            line, offset = line + piece.count("\n"), offset + len(piece)
            if isinstance(piece, Paused):
                # The next section is begun at once, as only that tells that this one has ended.
                start = self._next(start, line, offset, dialect)
                start = start._replace(in_paragraph=is_prose and ends_sentence(piece))
                yield start, ""

    def _next(self, start: PartStart, line: int, offset: int, dialect: Dialect) -> PartStart:
        self._open_section()
        where = line, offset, self._section
        return PartStart(start.source, start.format, *where, dialect, start.layout)


def _pausing_at_breaks(pieces: Iterable[str], breaks: Breaks, *, is_prose: bool) -> Iterator[str]:
    """Move each pause back to the last break before it. For that, one piece is held back."""
    held = None
    for piece in pieces:
        if not isinstance(piece, Paused):
            if held is not None:
                yield held
            held = piece
            continue
        held = (held or "") + piece
        # A tree is known to have ended only by the line after it, so one is made up.
        places = [*deepcopy(breaks)(held + "x\n"), len(held) * (is_prose and ends_sentence(held))]
        if end := max((place for place in places if place <= len(held)), default=0):
            yield Paused(held[:end])
            held = held[end:]
    if held is not None:
        yield held


class _DialectTracker:
    """Follows a file's dialect of CoNLL-U, so that a part can be read without those before it."""

    def __init__(self, start: PartStart) -> None:
        self._is_conllu, self._dialect = start.format == Format.CONLLU, start.dialect
        self._unfinished = ""

    def after(self, text: str) -> Dialect:
        if self._is_conllu:
            lines, _, rest = (self._unfinished + text).rpartition("\n")
            self._dialect, self._unfinished = self._dialect.after(lines), rest[:_LONGEST_HEADER]
        return self._dialect


def _breaks(start: PartStart, *, whole_documents: bool) -> Breaks:
    found = start.format
    if start.layout:
        table = start.layout.table
        return RowEnds(table.delimiter) if table else partial(_ends, _LINE_END)
    if found in (Format.BRACKETS, Format.PARTIAL):
        return TreeStarts()
    if whole_documents and found != Format.TOKENS:
        return _DocumentEnds() if found == Format.CONLLU else lambda _: ()
    patterns = {Format.TOKENS: _LINE_END, Format.TEXT: _BLANK_LINE, Format.CONLLU: _BLANK_ROW}
    return partial(_ends, patterns[found])


class _DocumentEnds:
    """In CoNLL-U, a sentence is a document until the first `# newdoc`. Then only those end one."""

    def __init__(self) -> None:
        self._has_documents, self._tail = False, ""

    def __call__(self, piece: str) -> list[int]:
        first = (self._tail + piece).find("newdoc")
        alone = 0 if self._has_documents else len(piece) if first < 0 else first - len(self._tail)
        self._has_documents, self._tail = self._has_documents or first >= 0, piece[-5:]
        ends = _ends(_BLANK_ROW, piece)
        return [end for end in ends if end <= alone or NEW_DOCUMENT.match(piece, end)]


def _ends(pattern: re.Pattern[str], piece: str) -> Iterator[int]:
    return (found.end() for found in pattern.finditer(piece))
