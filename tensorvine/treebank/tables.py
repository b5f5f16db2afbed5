"""Reads CSV as spreadsheets save it, and finds its delimiter and header.

The `csv` module cannot say where rows end, which sharding needs. It also drops a stray quote in
silence, lets one swallow the rows after it, and keeps its limit on a cell in a global.
"""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import accumulate
from typing import NamedTuple

from tensorvine.errors import UserError
from tensorvine.treebank import blocks
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.encodings import BYTE_ORDER_MARK
from tensorvine.treebank.fields import Fields, places_of

# A table of one column needs no quotes around commas, so its delimiter is one that no text has.
_ONE_COLUMN = "\0"
_DELIMITERS = (_ONE_COLUMN, ",", ";", "\t", "|")
_MOST_TITLES = 20
_QUOTED = r' *+"(?:[^"]++|"")*+'
_WITHIN_QUOTES = re.compile(r'(?:[^"]++|"")*+')
_NO_NAME = re.compile(r"[\d.,-]+|_")


class _Patterns(NamedTuple):
    row: re.Pattern[str]
    unfinished: re.Pattern[str]  # a row that ends inside quotes
    cell: re.Pattern[str]


@cache
def _patterns(delimiter: str) -> _Patterns:
    mark = re.escape(delimiter)
    space = "[ \t]".replace(delimiter, "")
    quoted = rf'{_QUOTED}"{space}*+(?=[{mark}\n])'
    # Quotes that close in mid-cell are text, as in files that quote nothing: "Go," she said.
    plain = rf'(?:(?! *+")| *+"(?:[^"\n]++|"")*+")[^{mark}\n]*+'
    cells = rf"{BYTE_ORDER_MARK}?+(?:(?>{quoted}|{plain}){mark})*+"
    return _Patterns(
        re.compile(rf"{cells}(?>{quoted}|{plain})\n"),
        re.compile(rf'{cells}{_QUOTED}(?:"{space}*+)?\Z'),
        re.compile(rf"(?:({quoted})|({plain}))[{mark}\n]"),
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

        A faulty row is one line, so that reading goes on with the next.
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
        self._in_quotes = bool(is_open) and not held.rstrip(" \t").endswith('"')
        return rows


class Row(NamedTuple):
    text: str
    line: int
    fault: str | None

    def cells(self, delimiter: str, *, padded: bool = False) -> list[str]:
        text = self.text.removeprefix(BYTE_ORDER_MARK)
        if '"' not in text:
            found = [("", cell) for cell in text.removesuffix("\n").split(delimiter)]
        else:
            found = _patterns(delimiter).cell.findall(text)
        return [
            quoted.strip(" \t")[1:-1].replace('""', '"')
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
    has_title: bool = False

    def cells(self, row: Row, source: str) -> list[str] | None:
        """Return the cells of a record, or None for a title, a header or an empty row."""
        if row.line <= self.line:
            return None
        if row.fault:
            raise UserError(row.fault, source, row.line)
        if not row.text.isascii():
            Block([row.text], source, row.line).check()
        cells = row.cells(self.delimiter, padded=self.padded)
        # Files that were joined with `cat` repeat their header.
        if not _filled(cells) or (len(cells) > 1 and tuple(cells) == self.names):
            return None
        named = max(at for at, name in enumerate(self.names, start=1) if name.strip())
        # An empty cell too many is harmless, unless a space shows that a delimiter was a comma.
        if len(cells) > len(self.names) and (
            _filled(cells[named:]) or any(own[:1] == " " and own.strip() for own in cells)
        ):
            problem = f"the row has {len(cells)} cells, and the header has {len(self.names)}"
            advice = f"a cell that holds {self.delimiter!r} needs quotes"
            raise UserError(f"{problem}; {advice}", source, row.line)
        return cells

    def fit(self, opening: Block) -> tuple[int, int]:
        """Count the first rows that are as wide as the header, and all of them."""
        below = (row for row in _opening_rows(opening, self.delimiter) if row.line > self.line)
        sizes = []
        for row in below:
            if row.fault:  # The opening may end inside a quoted cell.
                break
            if _filled(cells := row.cells(self.delimiter)):
                sizes.append(len(cells))
        return sizes.count(len(self.names)), len(sizes)


def find_table(opening: Block, fields: Fields) -> Table | None:
    """Find the header that names the text's column. Failing that, find the likeliest header."""

    def rank(table: Table) -> tuple[bool, bool, bool, int, int]:
        filled = _filled(table.names)
        names_text = bool(places_of(fields.text_name, table.names))
        names_id = bool(places_of(fields.id_name, table.names))
        return names_text, filled > 1, names_id, 0 if names_text else filled, -table.line

    return max(_headers(opening, fields), key=rank, default=None)


def _headers(opening: Block, fields: Fields) -> Iterator[Table]:
    for delimiter in _DELIMITERS:
        widest, above = 0, 0  # of the titles since the last empty row, and their number
        for row in _opening_rows(opening, delimiter)[:_MOST_TITLES]:
            cells = [] if row.fault else row.cells(delimiter)
            is_comment = row.text.startswith("# ")
            filled = _filled(cells)
            # A row below one as wide as itself is a record, even if a cell of it says "text".
            is_header = filled > widest or places_of(fields.id_name, cells)
            if filled and is_header and not is_comment:
                padded = len(cells) > 1 and row.text.count(f"{delimiter} ") >= filled - 1 > 0
                names = tuple(row.cells(delimiter, padded=padded))
                yield Table(delimiter, names, row.line, padded, above > 0)
            above += bool(filled)
            widest = max(widest, filled * (not is_comment)) if filled else 0


def is_sure(table: Table, opening: Block, fields: Fields) -> bool:
    """Return whether a header cannot be a line of prose, tokens or CoNLL-U with "text" in it."""
    names = [name.strip() for name in table.names]
    has_text, has_id = (bool(places_of(own, names)) for own in (fields.text_name, fields.id_name))
    if _filled(names) < 2 or not (has_text or has_id) or any(map(_NO_NAME.fullmatch, names)):
        return False
    alike, total = table.fit(opening)
    is_spaced = table.padded or any(name != name.strip() for name in table.names)
    if has_text and has_id:
        return 2 * alike >= total > 0 or not (is_spaced or table.has_title)
    # Prose has a space after its commas.
    is_prose = table.padded and table.delimiter != "\t"
    return not is_prose and 5 * alike >= 4 * total and alike > 2 * table.has_title


def _opening_rows(opening: Block, delimiter: str) -> list[Row]:
    return list(rows(["\n".join(opening.lines)], delimiter, opening.line))


def _filled(cells: Iterable[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)
