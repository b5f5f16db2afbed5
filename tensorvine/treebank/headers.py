"""Finds a table's delimiter and header, and tells a table from prose that holds one."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from tensorvine.treebank import tables
from tensorvine.treebank.blocks import LONG_LINE, Block
from tensorvine.treebank.fields import Fields, places_of
from tensorvine.treebank.tables import Row, Table

_MOST_TITLES = 20
# A name is not a comment, holds no number, and does not end as a sentence or a caption does.
_NOT_A_NAME = re.compile(r"^# |(?:^|\s)-?\d[\d.,:/-]*(?:\s|$)|[.!?:]$|^_$")
_TIGHT_CELL = re.compile(r'(?i)[,;]"?(?:text|id)\b')


class PossibleHeader(NamedTuple):
    """One of a file's first rows, as one delimiter cuts it, and how like a header it is."""

    table: Table
    names_text: bool
    likeness: int  # 0 for a title or data, 1 for names, 2 for names that are surely the header

    def outranks(self, lower: "PossibleHeader") -> bool:
        """Return whether a row further down is rather one of this row's records."""
        return self.could_be_in(lower.table) and self.likeness >= lower.likeness

    def could_be_in(self, lower: Table) -> bool:
        own = self.table
        is_above = own.delimiter == lower.delimiter and own.line < lower.line
        return is_above and own.width >= lower.width


def find_header(opening: Block, fields: Fields) -> PossibleHeader | None:
    """Find the first row that names the text field, and that no row above it outranks.

    If there is none, return the first row of several cells, for an error to list its names.
    """
    rows = list(_candidates(opening, fields))
    named = [own for own in rows if own.names_text and not any(row.outranks(own) for row in rows)]
    if named:
        return max(named, key=lambda own: (own.likeness == 2, own.table.width > 1, -own.table.line))
    others = (own for own in rows if not own.names_text)
    return max(others, key=lambda own: _preference(own.table), default=None)


def _preference(table: Table) -> tuple[bool, int, int]:
    return table.width > 1 and not table.padded, -table.line, table.width


def doubtful_titles(table: Table, opening: Block, fields: Fields) -> list[int]:
    """Return the lines above a header that are wide enough to be records."""
    above = (own.table for own in _candidates(opening, fields) if own.could_be_in(table))
    return [own.line for own in above if not own.names[0].startswith(("# ", "sep="))]


def is_plain_table(header: PossibleHeader, opening: Block, fields: Fields) -> bool:
    """Return whether a file is a table and nothing else, so that no prose is lost by reading it so.

    Its first line must be a header that names the text field, and no row may be a line of prose.
    """
    table = header.table
    if not (header.names_text and header.likeness and table.line == opening.line):
        return False
    is_markdown = table.delimiter == "|" and (table.padded or not table.names[0])
    if table.width < 2 or is_markdown:
        return False
    place, texts, after_gap = places_of(fields.text_name, table.names)[0], [], False
    for row in _rows(opening, table.delimiter)[1:]:
        if row.fault or LONG_LINE in row.text:  # The opening may end inside a quoted cell.
            break
        if not tables.width(cells := row.cells(table.delimiter)):
            after_gap = True
        elif len(cells) < table.width or (after_gap and _is_padded(row, table) > table.padded):
            return False
        else:
            texts.append(cells[place])
    if header.likeness == 2:
        return bool(texts) or not table.padded
    # One word a line, with its tag after a tab, may start with the word "Text".
    return any(" " in text.strip() or table.delimiter != "\t" for text in texts)


def holds_header(opening: Block, fields: Fields) -> bool:
    """Return whether some line is a header as only CSV has it, such as `id,text`."""
    if not _TIGHT_CELL.search("\n".join(opening.lines)):
        return False
    header = find_header(opening, fields)
    return bool(header and header.likeness == 2 and header.table.delimiter in ",;")


def _candidates(opening: Block, fields: Fields) -> Iterator[PossibleHeader]:
    for delimiter in tables.DELIMITERS:
        for row in _rows(opening, delimiter)[:_MOST_TITLES]:
            table = Table(delimiter, tuple(row.cells(delimiter)), row.line, padded=False)
            if not row.fault and table.width:
                yield _judged(row, table, fields)


def _judged(row: Row, table: Table, fields: Fields) -> PossibleHeader:
    padded, wanted = _is_padded(row, table), (fields.text_name, fields.id_name)
    names = row.cells(table.delimiter, padded=padded)
    # NumPy writes a header as a comment.
    if names[0].startswith("# ") and places_of(names[0][2:], wanted):
        names[0] = names[0][2:]
    has_text, has_id = (bool(places_of(name, names)) for name in wanted)
    has_text &= not (padded and names[0].startswith("# "))
    filled = [name.strip() for name in names if name.strip()]
    are_names = not (padded or any(map(_NOT_A_NAME.search, filled)))
    are_names &= any(" " not in name for name in filled)
    is_sure = has_text and (has_id or (are_names and fields.text is not None))
    table = table._replace(names=tuple(names), padded=padded)
    return PossibleHeader(table, has_text, 2 if is_sure else int(are_names))


def _is_padded(row: Row, table: Table) -> bool:
    """Return whether a space follows each delimiter, as in prose."""
    return row.text.count(f"{table.delimiter} ") >= table.width - 1 > 0


def _rows(opening: Block, delimiter: str) -> list[Row]:
    return list(tables.rows(["\n".join(opening.lines)], delimiter, opening.line))
