"""Cuts input into sections, at places that depend on the input alone.

`parse` starts its batches afresh in each section. So a section gives the same floating-point
results when it is parsed by itself on another machine.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from tensorvine.treebank.brackets import TreeStarts
from tensorvine.treebank.dialects import EMPTY_ROW, PLAIN, Dialect
from tensorvine.treebank.formats import Format

SECTION_WORDS = 120_000
# Words are estimated from characters, so that cutting needs no parsing.
CHARACTERS_A_WORD = {Format.TEXT: 5, Format.TOKENS: 5, Format.BRACKETS: 20, Format.CONLLU: 40}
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


# A part is a run of whole sentences, or of whole paragraphs of raw text, from one file.
Part = tuple[PartStart, Iterator[str]]


def sections(files: Iterable[Part]) -> Iterator[Iterator[Part]]:
    """Yield each section's parts. Small files share a section. Read each part before the next."""
    cutter = _SectionCutter()
    parts = (
        (start, map(itemgetter(1), pieces))
        for file in files
        for start, pieces in groupby(cutter.cut(*file), itemgetter(0))
    )
    return (section for _, section in groupby(parts, lambda part: part[0].section))


class _SectionCutter:
    def __init__(self) -> None:
        self._section = 0
        self._room: float = SECTION_WORDS

    def _open_section(self) -> None:
        self._section, self._room = self._section + 1, SECTION_WORDS

    def cut(self, start: PartStart, pieces: Iterable[str]) -> Iterator[tuple[PartStart, str]]:
        """Yield a file's pieces, each with the start of the part that it is in."""
        if self._room <= 0:
            self._open_section()
        start = start._replace(section=self._section)
        breaks, per_word = _breaks(start.format), CHARACTERS_A_WORD[start.format]
        line, offset, tracker = start.line, start.offset, _DialectTracker(start)
        for piece in pieces:
            places, done = iter(breaks(piece)), 0
            while (due := max(done + 1, done + self._room * per_word)) < len(piece):
                end = next((place for place in places if due <= place < len(piece)), None)
                if end is None:
                    break
                yield start, piece[done:end]
                self._open_section()
                where = line + piece.count("\n", 0, end), offset + end, self._section
                dialect = tracker.after(piece[done:end])
                start, done = PartStart(start.source, start.format, *where, dialect), end
            yield start, piece[done:]
            tracker.after(piece[done:])
            self._room -= (len(piece) - done) / per_word
            line, offset = line + piece.count("\n"), offset + len(piece)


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


def _breaks(found: Format) -> Callable[[str], Iterable[int]]:
    """Return a function that finds the places between sentences in each piece of a file."""
    if found == Format.BRACKETS:
        return TreeStarts()
    patterns = {Format.TOKENS: _LINE_END, Format.TEXT: _BLANK_LINE, Format.CONLLU: _BLANK_ROW}
    return partial(_ends, patterns[found])


def _ends(pattern: re.Pattern[str], piece: str) -> Iterator[int]:
    return (found.end() for found in pattern.finditer(piece))
