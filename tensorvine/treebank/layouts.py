"""The ways in which one file holds many raw texts, and how each is told from prose."""

import re
import warnings
from enum import StrEnum
from typing import NamedTuple

from tensorvine.errors import UserError
from tensorvine.treebank import headers, json_lines, tables
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.dialects import HEADER
from tensorvine.treebank.encodings import WrongKindError
from tensorvine.treebank.fields import Fields
from tensorvine.treebank.formats import Format, detect
from tensorvine.treebank.unsupported import table_problem

_TABLE_NAME = re.compile(r"(?i)\.[ct]sv(?:\.(?:gz|bz2|xz))?$")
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
    has_ids: bool = False  # whether any record may have one
    advice: str = ""  # for errors, if the layout was guessed


def detect_layout(opening: Block, fields: Fields, *, expected: bool = False) -> Layout | None:
    """Tell whether a file holds records. Unless they are `expected`, in doubt it does not."""
    rows = [line for line in opening.lines if line.strip()]
    if json_lines.looks_like_records(rows, fields):
        return Layout.JSONL
    if _JSONL_NAME.search(opening.source) and any(row.lstrip()[0] in "[{" for row in rows):
        return Layout.JSONL
    if expected:
        return Layout.JSONL if rows and rows[0].lstrip()[0] in "[{" else Layout.CSV
    return Layout.CSV if rows and _is_table(opening, fields) else None


def _is_table(opening: Block, fields: Fields) -> bool:
    if not _TABLE_NAME.search(opening.source):
        # Most files are spared the search for a header.
        may_be = fields.text_name in opening.lines[0].casefold()
        header = headers.find_header(opening, fields) if may_be else None
        return header is not None and headers.is_plain_table(header, opening, fields)
    if detect(opening, prose=True) == Format.TEXT and not table_problem(opening.lines):
        return True
    # Numbered rows look like a treebank's, but those have no header.
    header = headers.find_header(opening, fields)
    is_plus = any(map(HEADER.match, opening.lines))
    return bool(header and header.names_text and header.likeness and not is_plus)


def file_layout(layout: Layout, opening: Block, fields: Fields, *, guessed: bool) -> FileLayout:
    """Read what the opening says. A table that lacks a field is refused whole."""
    advice = f" (read as {layout}; --from text reads it as prose)" * guessed
    if layout != Layout.CSV or not "".join(opening.lines).strip(' \t,;"'):
        return FileLayout(layout, None, layout == Layout.JSONL, advice)
    if not (header := headers.find_header(opening, fields)):
        raise WrongKindError(f"expected a header that names the columns{advice}", opening.source)
    table = header.table
    try:
        _, id_place = fields.find(table.names)
    except UserError as error:
        opening.check()
        raise WrongKindError(f"{error}{advice}", opening.source, table.line) from None
    if titles := headers.doubtful_titles(table, opening, fields):
        problem = f"all above the header on line {table.line} is passed over as a title"
        warnings.warn(f"{opening.source}:{titles[0]}: {problem}", stacklevel=1)
    return FileLayout(layout, table, id_place is not None, advice)
