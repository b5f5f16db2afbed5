"""Streams the documents of a part of a file: its records, its lines, or all of it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from tensorvine.corpus.inputs import DocumentOptions
from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.treebank import Sentence, blocks, json_lines, tables
from tensorvine.treebank.blocks import LONG_LINE, Block
from tensorvine.treebank.documents import NEW_DOCUMENT, read_id
from tensorvine.treebank.encodings import BYTE_ORDER_MARK, WrongKindError
from tensorvine.treebank.layouts import Layout
from tensorvine.treebank.records import Record
from tensorvine.treebank.sections import Part, PartStart


def documents_of(part: Part, options: DocumentOptions, reporter: Reporter) -> Iterator[Record]:
    """Stream the valid documents of raw text."""
    start, pieces = part
    if start.layout is None:
        return _whole_file(start, pieces, options, reporter)
    read = {Layout.JSONL: _of_json, Layout.CSV: _of_table}.get(start.layout.layout, _of_lines)
    return read(start, pieces, options, reporter)


def _whole_file(
    start: PartStart, pieces: Iterable[str], options: DocumentOptions, reporter: Reporter
) -> Iterator[Record]:
    held, size = [], 0
    with reporter.skipping():
        for piece in pieces:
            held.append(piece)
            if (size := size + len(piece)) > blocks.LONGEST_LINE:
                problem = f"a document may have at most {blocks.LONGEST_LINE:,} characters"
                advice = "write CoNLL-U, or make each line a document with --from paragraphs"
                raise UserError(f"{problem}; {advice}", start.source)
        text = "".join(held)
        Block([text], start.source, start.line).check()
        if text or options.named:
            yield Record(start.source, text, start.source)


def _of_lines(
    start: PartStart, pieces: Iterable[str], options: DocumentOptions, reporter: Reporter
) -> Iterator[Record]:
    one_sentence = start.layout is not None and start.layout.layout == Layout.LINES
    for text, line, offset in _lines(start, pieces):
        record = _record(None, text, start, line, options)._replace(
            offset=0 if options.whole else offset, one_sentence=one_sentence
        )
        try:
            Block([text], start.source, line).check()
        except UserError as error:
            record = _skipped(record, error, start, reporter)
        yield record


def _of_json(
    start: PartStart, pieces: Iterable[str], options: DocumentOptions, reporter: Reporter
) -> Iterator[Record]:
    for marked, line, _ in _lines(start, pieces):
        if (text := marked.lstrip(BYTE_ORDER_MARK)).strip():
            try:
                Block([text], start.source, line).check()
                try:
                    found = json_lines.read_record(text, options.fields)
                except UserError as error:
                    raise UserError(str(error), start.source, line) from None
            except UserError as error:
                bad = _record(json_lines.id_of(text, options.fields), None, start, line, options)
                yield from [_skipped(bad, error, start, reporter)] * options.whole
            else:
                yield _record(*found, start, line, options)


def _of_table(
    start: PartStart, pieces: Iterable[str], options: DocumentOptions, reporter: Reporter
) -> Iterator[Record]:
    table = start.layout and start.layout.table
    if not table:
        if any(piece.strip(' \t\r\n,;"') for piece in pieces):
            raise UserError("expected a header in the first 40 rows", start.source)
        return
    text_place, id_place = options.fields.find(table.names)
    for row in tables.rows(pieces, table.delimiter, start.line):
        try:
            if (cells := table.cells(row, start.source)) is None:
                continue
            if len(cells) <= text_place:
                problem = f"the row ends before the column {table.names[text_place]!r}"
                raise UserError(problem, start.source, row.line)
        except WrongKindError:
            raise  # All the rows after it would be misread.
        except UserError as error:
            bad = _record(None, None, start, row.line, options)
            yield from [_skipped(bad, error, start, reporter)] * options.whole
        else:
            record_id = cells[id_place] if id_place is not None and id_place < len(cells) else None
            yield _record(record_id or None, cells[text_place], start, row.line, options)


def _skipped(record: Record, error: UserError, start: PartStart, reporter: Reporter) -> Record:
    """Raise a record's error, or return what holds its place, so that no client waits in vain."""
    with reporter.skipping():
        raise UserError(f"{error}{start.layout.advice if start.layout else ''}") from None
    return record._replace(text=None, sentences=[], error=str(error))


def _lines(start: PartStart, pieces: Iterable[str]) -> Iterator[tuple[str, int, int]]:
    """Yield each line with its number and offset. One that is too long is `LONG_LINE`."""
    held: list[str] = []
    line, offset, size = start.line, start.offset, 0
    for piece in pieces:
        for at, text in enumerate(piece.split("\n")):
            if at:
                if size <= blocks.LONGEST_LINE:
                    yield "".join(held), line, offset
                held, line, offset, size = [], line + 1, offset + size + 1, 0
            if size <= blocks.LONGEST_LINE < size + len(text):
                yield LONG_LINE, line, offset
            size += len(text)
            if size <= blocks.LONGEST_LINE:
                held.append(text)
    if 0 < size <= blocks.LONGEST_LINE:
        yield "".join(held), line, offset


def _record(
    given_id: object, text: str | None, start: PartStart, line: int, options: DocumentOptions
) -> Record:
    """A record without an id is known by its line, in a form that the others' ids will not have."""
    source, has_ids = f"{start.source}:{line}", start.layout and start.layout.has_ids
    if given_id is None:
        given_id = source if options.named else f"line {line}" if has_ids else line
    return Record(given_id, text, source, file=start.source if options.named else None)


def as_records(
    sentences: Iterable[Sentence], start: PartStart, options: DocumentOptions
) -> Iterator[Record]:
    """Gather sentences under their `# newdoc`. Each one before the first of those stands alone."""
    record, words = None, 0
    for sentence in sentences:
        marks = (NEW_DOCUMENT.match(line) for _, line in sentence.other_lines)
        mark = next(filter(None, marks), None)
        if record and mark:
            yield record
        if mark or not record:
            given_id = read_id(mark[1]) if mark else sentence.id
            record = _record(given_id, None, start, sentence.line or 1, options)
            record, words = record._replace(sentences=[]), 0
        assert record.sentences is not None
        record.sentences.append(replace(sentence, source=record.source, line=None))
        if not mark and not words:
            yield record
            record = None
        elif (words := words + len(sentence)) > blocks.MOST_WORDS:
            problem = f"the document has more than {blocks.MOST_WORDS:,} words; write CoNLL-U"
            raise UserError(problem, record.source)
    if record:
        yield record
