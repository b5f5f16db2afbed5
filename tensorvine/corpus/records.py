"""Reads a file of records for a Python program, as `parse` reads it."""

import json
from collections.abc import Iterator
from typing import Any

from tensorvine.corpus.documents import documents_of
from tensorvine.corpus.inputs import DocumentOptions, Formats
from tensorvine.corpus.reader import Reader
from tensorvine.corpus.reporting import Reporter
from tensorvine.treebank.fields import Fields
from tensorvine.treebank.files import StrPath, is_folder
from tensorvine.treebank.formats import Format
from tensorvine.treebank.json_lines import RawJson


def read_records(
    path: StrPath,
    *,
    text_field: str | None = None,
    id_field: str | None = None,
    encoding: str | None = None,
) -> Iterator[tuple[Any, str]]:
    """Stream the `(id, text)` pairs of JSON Lines or CSV, as a parser's `pipe` takes them.

    Args:
        path: A file, which may be compressed; a folder of files; or "-" for standard input.
        text_field: The name of the text's field, in any letter case. The default is `text`.
        id_field: The name of the id's field. The default is `id`, or else the record's line.
        encoding: The code page of files that are not Unicode, such as "cp1252".

    Example:
        >>> [type(part) for part in next(read_records("examples/records.jsonl"))]
        [<class 'str'>, <class 'str'>]
    """
    fields, reader = Fields(text_field, id_field), Reader(Reporter(), encoding)
    options = DocumentOptions(None, fields, detects=True, named=is_folder(path), expects=True)
    for section in reader.sections([path], "reading", Formats([Format.TEXT]), options):
        for part in section:
            for record in documents_of(part, options, reader.reporter):
                is_json = isinstance(record.id, RawJson)
                yield json.loads(record.id) if is_json else record.id, record.text or ""
