"""The ways in which one file holds many raw texts, and how each is told from prose."""

import re
from enum import StrEnum
from typing import NamedTuple

from tensorvine.errors import UserError
from tensorvine.treebank import json_lines, tables
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.encodings import WrongKindError
from tensorvine.treebank.fields import Fields, places_of
from tensorvine.treebank.formats import Format, detect
from tensorvine.treebank.unsupported import table_problem

_TABLE_NAME = re.compile(r"(?i)\.[ct]sv(?:\.(?:gz|bz2|xz))?$")
_HEADER_CELL = re.compile(r'(?m)(?:text|id)(?<!\wtext)(?<!\wid)[" ]*+(?:[,;\t|]|$)')
_JSONL_NAME = re.compile(r"(?i)\.(?:jsonl|ndjson)(?:\.(?:gz|bz2|xz))?$")


class Layout(StrEnum):
    LINES = "lines"
    PARAGRAPHS = "paragraphs"
    JSONL = "jsonl"
    CSV = "csv"

    @property
    def has_fields(self) -> bool:
        return self in (Layout.JSONL, Layout.CSV)


class FileLayout(NamedTuple):
    """A layout, with all that a file's opening says about the records further on."""

    layout: Layout
    table: tables.Table | None = None
    has_ids: bool = False


def detect_layout(opening: Block, fields: Fields) -> Layout | None:
    """Tell whether a file holds records. In doubt it does not, unless the user named a field."""
    rows = [line for line in opening.lines if line.strip()]
    if json_lines.looks_like_records(rows, fields):
        return Layout.JSONL
    if _JSONL_NAME.search(opening.source) and any(row.lstrip()[0] in "[{" for row in rows):
        return Layout.JSONL
    if fields != Fields():
        return Layout.JSONL if rows and rows[0].lstrip()[0] in "[{" else Layout.CSV
    by_name = _TABLE_NAME.search(opening.source)
    # Most files have no cell that a header would, and are spared the search for one.
    start = "\n".join(rows).casefold()
    if not (by_name or _HEADER_CELL.search(start)):
        return None
    table = tables.find_table(opening, fields)
    if table is None or "global.columns" in start:
        return None
    if tables.is_sure(table, opening, fields):
        return Layout.CSV
    if not by_name or table_problem(opening.lines) or detect(opening, prose=True) != Format.TEXT:
        return None
    alike, total = table.fit(opening)
    is_table = len(table.names) > 1 and 2 * alike > total > 0 and not table.padded
    return Layout.CSV if is_table or places_of(fields.text_name, table.names) else None


def file_layout(layout: Layout, opening: Block, fields: Fields) -> FileLayout:
    """Read what the opening says. A table that lacks a field is refused whole."""
    if layout == Layout.JSONL and opening.lines:
        return FileLayout(layout, None, json_lines.has_field(opening.lines[0], fields.id_name))
    if layout != Layout.CSV or not "".join(opening.lines).strip(' \t,;"'):
        return FileLayout(layout)
    table = tables.find_table(opening, fields)
    if table is None:
        raise WrongKindError("expected a header that names the columns", opening.source)
    try:
        _, id_place = fields.find(table.names)
    except UserError as error:
        opening.check()
        raise WrongKindError(str(error), opening.source, table.line) from None
    return FileLayout(layout, table, id_place is not None)
