"""The `parse` command: what it was asked, and how each section of its input becomes output."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, count, groupby
from pathlib import Path
from typing import NamedTuple

from tensorvine.corpus.documents import as_records, documents_of
from tensorvine.corpus.inputs import DocumentOptions, Formats
from tensorvine.corpus.reader import Content, RawText, Reader, read
from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.inference import pipeline
from tensorvine.inference.borrowing import takes_bare_words
from tensorvine.inference.documents import Parsed, parse_records
from tensorvine.inference.model import Model
from tensorvine.parsers.base import Request
from tensorvine.treebank import Document, Sentence, headings, json_lines
from tensorvine.treebank.encodings import COMPRESSIONS
from tensorvine.treebank.fields import Fields
from tensorvine.treebank.files import StrPath, is_folder, writing_text
from tensorvine.treebank.formats import WRITERS, Format
from tensorvine.treebank.layouts import Layout
from tensorvine.treebank.records import Record
from tensorvine.treebank.sections import Part
from tensorvine.treebank.surface import described

_MOST_NAMED = 3


class ParseCommand(NamedTuple):
    """All that decides how the input is read and its parses are written."""

    request: Request
    formats: Formats
    documents: DocumentOptions
    written: Format | Layout


def checked_command(
    model: Model,
    paths: Sequence[StrPath],
    request: Request,
    given: Format | Layout | None,
    fields: Fields,
    to: Format | Layout | None,
) -> ParseCommand:
    layout = given if isinstance(given, Layout) else None
    if fields != Fields() and given and not (layout and layout.has_fields):
        raise UserError(f"--text-field and --id-field are for jsonl and csv, not --from {given}")
    model.check_request(request)
    found = Format.TEXT if isinstance(given, Layout) else given
    accepted = (Format.TEXT,) if found == Format.TEXT and model.takes_text else model.reads
    if not (found or Format.TEXT in accepted or takes_bare_words(model.parser)):
        accepted = tuple(own for own in accepted if own != Format.TOKENS)
    detects, has_fields = model.takes_text and not found, fields != Fields()
    if request.keep_phrases:
        if found not in (None, Format.PARTIAL, Format.BRACKETS) or has_fields:
            raise UserError("--keep-phrases reads partly bracketed lines, and no other format")
        found, accepted = Format.PARTIAL, (Format.PARTIAL,)
    elif found == Format.PARTIAL:
        raise UserError("--from partial needs --keep-phrases, and a spans or pcfg model")
    advice = "; --tokenizer en has the English model tokenize and tag raw text and records"
    formats = Formats(
        accepted, found, "; --from text reads raw text" if model.takes_text else advice
    )
    named = len(paths) > 1 or any(map(is_folder, paths))
    documents = DocumentOptions(layout, fields, detects, to == Layout.JSONL, named, has_fields)
    return ParseCommand(request, formats, documents, to or model.parser.trees)


def parse_files(
    model: Model, paths: Sequence[StrPath], output: StrPath, command: ParseCommand, reader: Reader
) -> None:
    """Run the command in this process, a section at a time."""
    reporter, ids = reader.reporter, count(1)
    with writing_text(output) as stream:
        for section in reader.sections(paths, "parsing", command.formats, command.documents):
            parses = SectionParser(model, command, reporter, ids).parse(section)
            stream.writelines(map(str.encode, parses))
            # A section ends where the input pauses. Flushing would change a compressed file.
            if Path(output).suffix not in COMPRESSIONS:
                stream.flush()
    reporter.say_fallbacks(model.parser.counts)
    for name, figure in pipeline.work_per_word(model.parser.work).items():
        reporter.say(f"{name.replace('_', ' ')}: {figure:,.2f}")


class SectionParser(NamedTuple):
    model: Model
    command: ParseCommand
    reporter: Reporter
    ids: Iterator[int]

    def parse(self, section: Iterable[Part]) -> Iterator[str]:
        """Turn a section of the input into the text of its parses."""
        for by_document, parts in groupby(section, self._is_by_document):
            yield from (self._documents if by_document else self._sentences)(parts)

    def _is_by_document(self, part: Part) -> bool:
        """Return whether documents are held whole. Otherwise sentences stream through."""
        found = part[0].layout
        return self.command.documents.whole or (found is not None and found.layout.has_fields)

    def _sentences(self, parts: Iterable[Part]) -> Iterator[str]:
        sentences = chain.from_iterable(map(self._segmented, parts))
        return map(
            self._written, pipeline.parse(self.model.parser, sentences, self.command.request)
        )

    def _segmented(self, part: Part) -> Iterator[Sentence]:
        model, command, reporter, ids = self
        start, pieces = part
        goes_on = False
        if start.in_paragraph:
            piece = next(filter(None, pieces), "")
            goes_on, pieces = bool(piece.partition("\n")[0].strip()), chain([piece], pieces)
        content: Content = read((start, pieces), command.formats, reporter)
        if start.layout:
            lines = documents_of(part, command.documents, reporter)
            content = RawText(chain.from_iterable(map(Record.passages, lines)))
        sentences = pipeline.segment(
            model.parser, [content], command.request, reporter, ids, model.segment
        )
        if command.documents.named and not start.offset and (first := next(sentences, None)):
            return chain([headings.opening_file(first, start.source)], sentences)
        if goes_on and (first := next(sentences, None)):
            return chain([headings.inside_paragraph(first)], sentences)
        return sentences

    def _documents(self, parts: Iterable[Part]) -> Iterator[str]:
        model, command, reporter, ids = self
        records = chain.from_iterable(map(self._records, parts))
        parsed = parse_records(model.parser, model.segment, records, command.request, reporter, ids)
        return map(self._as_json, parsed) if command.documents.whole else self._as_trees(parsed)

    def _records(self, part: Part) -> Iterator[Record]:
        model, command, reporter, _ = self
        content = read(part, command.formats, reporter)
        if isinstance(content, RawText):
            return documents_of(part, command.documents, reporter)
        valid = reporter.valid(content, partial(model.parser.check, request=command.request))
        records = as_records(valid, part[0], command.documents)
        return (
            own._replace(sentences=list(map(described, own.sentences or (), self.ids)))
            for own in records
        )

    def _as_json(self, parsed: Parsed) -> str:
        record, sentences = parsed
        self.reporter.kept += not (sentences or record.error)
        document = Document(record.id, record.text, sentences).to_json()
        more = {"file": record.file, "error": record.error}
        return json_lines.written(document | {key: _safe(own) for key, own in more.items() if own})

    def _as_trees(self, parsed: Iterable[Parsed]) -> Iterator[str]:
        empty, places = 0, []
        for record, sentences in parsed:
            if sentences:
                sentences[0] = headings.opening_record(sentences[0], record.id, record.file)
                yield from map(self._written, sentences)
            elif not any(record.passages()):
                empty += 1
                places += [record.source] * (empty <= _MOST_NAMED)
        self.reporter.kept += empty
        if empty:
            more = f" and {empty - len(places):,} more" * (empty > len(places))
            problem = "a record with no text has no sentence to write; --to jsonl keeps it"
            warnings.warn(f"{', '.join(places)}{more}: {problem}", stacklevel=1)

    def _written(self, sentence: Sentence) -> str:
        trees = self.model.parser.trees
        if self.command.written == trees:
            return WRITERS[trees](sentence)
        sentence = sentence if sentence.id else described(sentence, next(self.ids))
        return headings.with_constituency(sentence).to_conllu()


def _safe(name: str) -> str:
    """Escape the bytes of a file's name that are not UTF-8."""
    return name.encode(errors="backslashreplace").decode()
