"""Reads CSV as spreadsheets save it.

The `csv` module cannot say where rows end, which sharding needs. It also drops a stray quote in
silence, lets one swallow the rows after it, and keeps its limit on a cell in a global.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import accumulate
from typing import NamedTuple

from tensorvine.errors import UserError
from tensorvine.treebank import blocks
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.encodings import BYTE_ORDER_MARK, WrongKindError

# A table of one column needs no quotes around commas, so its delimiter is one that no text has.
_ONE_COLUMN = "\0"
DELIMITERS = (_ONE_COLUMN, ",", ";", "\t", "|")
_MOST_SPOILT_LINES = 100
_QUOTED = r' *+"(?:[^"]++|"")*+'
_WITHIN_QUOTES = re.compile(r'(?:[^"]++|"")*+')


class _Patterns(NamedTuple):
    row: re.Pattern[str]
    unfinished: re.Pattern[str]  # a row that ends inside quotes
    cell: re.Pattern[str]
    to_stray_quote: re.Pattern[str]
    closing: re.Pattern[str]  # a line up to a quote that has no partner in it, and ends a cell
    opening: re.Pattern[str]  # the start of a quoted cell


@cache
def _patterns(delimiter: str) -> _Patterns:
    mark = re.escape(delimiter)
    space = "[ \t\r]".replace(delimiter, "")
    quoted = rf'{_QUOTED}"{space}*+(?=[{mark}\n])'
    # Quotes that close in mid-cell are text, as in files that quote nothing: "Go," she said.
    paired = r'(?=(?:[^"\n]++|"[^"\n]*+")*+\n)'
    plain = rf'(?:(?! *+")|{paired} *+"(?:[^"\n]++|"")*+")[^{mark}\n]*+'
    cells = rf"{BYTE_ORDER_MARK}?+(?:(?>{quoted}|{plain}){mark})*+"
    return _Patterns(
        re.compile(rf"{cells}(?>{quoted}|{plain})\n"),
        re.compile(rf'{cells}{_QUOTED}(?:"{space}*+)?\Z'),
        re.compile(rf"(?:({quoted})|({plain}))[{mark}\n]"),
        re.compile(rf'{cells}{_QUOTED}(?=")'),
        re.compile(rf'(?:[^"\n]++|"[^"\n]*+")*?"(?=[{mark}\r\n])'),
        re.compile(rf'{mark}"[^{mark}\s]'),
    )


class RowEnds:
    """Is called on each piece of a file in turn, and returns where rows end in it."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter, self._held = delimiter, ""
        self._too_long = False  # whether the rest of a line is being passed over
        self._in_quotes = False  # whether the held text surely ends inside a quoted cell

    def __call__(self, piece: str) -> list[int]:
        start = -len(self._held)
        ends = accumulate((len(row) for row, _ in self.rows(piece)), initial=start)
        return [end for end in ends if end > 0 and piece[end - 1] == "\n"]

    def rows(self, piece: str, *, last: bool = False) -> list[tuple[str, str | None]]:
        """Return the text of each row that the piece completes, with its fault if it has one.

        A faulty row is one line, unless the end of its cell can be told in spite of stray quotes.
        """
        patterns, limit = _patterns(self._delimiter), blocks.LONGEST_LINE
        text = self._held + piece
        # A long cell is not searched again for each piece of it.
        if self._in_quotes and not last and len(text) <= limit and _WITHIN_QUOTES.fullmatch(piece):
            self._held = text
            return []
        text += "\n" * (last and not text.endswith("\n") and bool(text))
        place, rows = 0, list[tuple[str, str | None]]()
        if self._too_long:
            place = text.find("\n") + 1 or len(text)
            rows.append((text[:place], ""))
            self._too_long = text[place - 1 : place] != "\n"
        while place < len(text):
            whole, line_end = patterns.row.match(text, place), text.find("\n", place) + 1
            end, fault = whole.end() if whole else len(text), None
            goes_on = not (whole or last) and (
                not line_end or patterns.unfinished.match(text, place)
            )
            if not (whole or goes_on):
                spoilt = _spoilt_end(text, place, patterns, last=last)
                goes_on, line_end = spoilt is None, spoilt or line_end
            if (whole or goes_on) and end - place > limit:
                fault = f"the record has more than {limit:,} characters, or a quote is not closed"
                self._too_long = not line_end
            elif goes_on:
                break
            elif not whole:
                fault = 'a quote is not closed; inside a quoted cell, a quote is written ""'
            end = (line_end or end) if fault else end
            rows.append((text[place:end], fault))
            place = end
        self._held = held = text[place:]
        is_open = patterns.unfinished.match(held)
        self._in_quotes = bool(is_open) and not held.rstrip(" \t\r").endswith('"')
        return rows


def _spoilt_end(text: str, place: int, patterns: _Patterns, *, last: bool) -> int | None:
    """Find the end of a row with a stray quote, or return None if more text must tell.

    It ends with the line that closes its cell. If another cell opens first, it is one line.
    """
    first_end = text.find("\n", place) + 1
    if not (stray := patterns.to_stray_quote.match(text, place)):
        return first_end if last else None  # The row may only lack the end of its last line.
    start = max(first_end, text.rfind("\n", place, stray.end()) + 1)
    for _ in range(_MOST_SPOILT_LINES):
        if not (end := text.find("\n", start) + 1):
            return first_end if last else None
        closing = patterns.closing.match(text, start, end)
        if patterns.opening.search(text, start, closing.end() if closing else end):
            break
        if closing:
            return end
        start = end
    return first_end


class Row(NamedTuple):
    text: str
    line: int
    fault: str | None

    def cells(self, delimiter: str, *, padded: bool = False) -> list[str]:
        text = self.text.removeprefix(BYTE_ORDER_MARK)
        text = text[:-2] + "\n" if text.endswith("\r\n") else text
        if '"' not in text:
            found = [("", cell) for cell in text.removesuffix("\n").split(delimiter)]
        else:
            found = _patterns(delimiter).cell.findall(text)
        return [
            quoted.strip(" \t\r")[1:-1].replace('""', '"')
            if quoted
            else plain.removeprefix(" " * (padded and at > 0))
            for at, (quoted, plain) in enumerate(found)
        ]


def rows(pieces: Iterable[str], delimiter: str, line: int = 1) -> Iterator[Row]:
    ends = RowEnds(delimiter)

    def found() -> Iterator[tuple[str, str | None]]:
        for piece in pieces:
            yield from ends.rows(piece)
        yield from ends.rows("", last=True)

    for text, fault in found():
        if fault != "":  # which marks the rest of a line whose fault has been given
            yield Row(text, line, fault)
        line += text.count("\n")


class Table(NamedTuple):
    """What a file's header says of its rows."""

    delimiter: str
    names: tuple[str, ...]
    line: int  # of the header
    padded: bool  # whether a space follows each delimiter

    @property
    def width(self) -> int:
        return width(self.names)

    def cells(self, row: Row, source: str) -> list[str] | None:
        """Return the cells of a record, or None for a title, a header or an empty row."""
        if row.line <= self.line:
            return None
        if row.fault:
            more = row.text.count("\n", 0, -1)
            extent = f" (the record ends on line {row.line + more})" * (more > 0)
            raise UserError(row.fault + extent, source, row.line)
        if not row.text.isascii():
            Block([row.text], source, row.line).check()
        cells = row.cells(self.delimiter, padded=self.padded)
        if not width(cells) or self._is_repeated(cells, source, row.line):
            return None
        # An empty cell too many is harmless, unless a space shows that a delimiter was a comma.
        if len(cells) > len(self.names) and (
            width(cells) > self.width or any(own[:1] == " " and own.strip() for own in cells)
        ):
            problem = f"the row has {len(cells)} cells, and the header has {len(self.names)}"
            advice = f"a cell that holds {self.delimiter!r} needs quotes"
            raise UserError(f"{problem}; {advice}", source, row.line)
        return cells

    def _is_repeated(self, cells: list[str], source: str, line: int) -> bool:
        """Return whether a row is the header again, as in files that were joined with `cat`."""
        found = _folded(cells)
        if len(found) < 2 or sorted(found) != sorted(names := _folded(self.names)):
            return False
        if found != names:
            problem = "the header comes again in another order; give each table as its own file"
            raise WrongKindError(problem, source, line)
        return True


def width(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is not empty."""
    size = len(cells)
    while size and not cells[size - 1].strip():
        size -= 1
    return size


def _folded(cells: Sequence[str]) -> list[str]:
    return [cell.strip().casefold() for cell in cells[: width(cells)]]
