"""Streams the sentences of files, or the passages of raw text."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, starmap, zip_longest
from typing import NamedTuple

from tensorvine.corpus.inputs import (
    NO_DOCUMENTS,
    DocumentOptions,
    Formats,
    input_files,
    total_size,
    with_formats,
)
from tensorvine.corpus.reporting import Advance, Reporter
from tensorvine.errors import UserError
from tensorvine.treebank import Sentence, text
from tensorvine.treebank.blocks import Block, as_lines, paragraphs
from tensorvine.treebank.encodings import checked_encoding
from tensorvine.treebank.files import StrPath, files_of, read_pieces
from tensorvine.treebank.formats import READINGS, Format
from tensorvine.treebank.sections import Part, PartStart, sections


class RawText(NamedTuple):
    """Text that is still to be cut into sentences."""

    passages: Iterable[text.Passage]


# What one file, or one part of a file, holds.
Content = RawText | Iterator[Sentence]


class Reader:
    """Opens a command's files in its encoding, and tells the reporter of progress and faults."""

    def __init__(self, reporter: Reporter, encoding: str | None = None) -> None:
        self.reporter, self.encoding = reporter, checked_encoding(encoding)

    def sections(
        self,
        paths: Sequence[StrPath],
        task: str,
        formats: Formats,
        documents: DocumentOptions | None = None,
    ) -> Iterator[Iterator[Part]]:
        """Yield the sections of the files' text. Each must be read before the next.

        With `documents`, which only `parse` has, a section also ends where a pipe pauses.
        """
        files = input_files(paths)
        advance = self.reporter.bar(task, total_size(files))
        opener = partial(self._opener(advance), pausing=documents is not None)
        documents = documents or NO_DOCUMENTS
        with self.reporter.expecting_some(paths):
            parts = with_formats(files, opener, formats, self.reporter, documents)
            yield from sections(parts, whole_documents=documents.whole)

    def trees(
        self,
        paths: Sequence[StrPath],
        task: str,
        trees: Format,
        check: Callable[[Sentence], object],
    ) -> Iterator[Sentence]:
        """Yield the sentences of a treebank that are well formed and pass the check."""
        for part in chain.from_iterable(self.sections(paths, task, Formats([trees]))):
            yield from self.reporter.keep(_sentences(*part, self.reporter), check)

    def blocks(
        self, path: StrPath, accepted: Sequence[Format], task: str | None = None
    ) -> tuple[Format, Iterator[Block]]:
        """Return the format of a file or of a folder's files, and the lines of each sentence.

        With a `task`, a progress bar of that name follows the reading.
        """
        if not (files := files_of(path)):
            return accepted[0], iter(())
        advance = self.reporter.bar(task, total_size(files)) if task else None
        opener, formats = self._opener(advance), Formats(accepted)
        parts = with_formats(files, opener, formats, self.reporter, alike=True)
        first = next(parts)
        return first[0].format, chain.from_iterable(starmap(_blocks, chain([first], parts)))

    def _opener(self, advance: Advance | None) -> Callable[..., Iterator[str]]:
        return partial(read_pieces, encoding=self.encoding, advance=advance, keep_crlf=True)


def read(part: Part, formats: Formats, reporter: Reporter) -> Content:
    """Stream the well-formed sentences of a part of a file, or its raw text."""
    start, pieces = part
    if start.format != Format.TEXT:
        return _sentences(start, pieces, reporter, guessed=formats.guessed and not start.offset)
    passages = text.from_pieces(pieces, start.source, start.line, start.offset)
    return RawText(reporter.valid(passages, text.Passage.check_encoding))


def _sentences(
    start: PartStart, pieces: Iterator[str], reporter: Reporter, *, guessed: bool = False
) -> Iterator[Sentence]:
    for number, (lines, source, line, dialect) in enumerate(_blocks(start, pieces)):
        block, sentence = Block(lines, source, line + start.line - 1, dialect), None
        with reporter.skipping():
            sentence = _sentence(block, start.format, guessed=guessed and not number)
        if sentence is not None:
            yield sentence


def _blocks(start: PartStart, pieces: Iterable[str]) -> Iterator[Block]:
    if start.format == Format.CONLLU:
        return paragraphs(as_lines(pieces), start.source, start.dialect)
    return READINGS[start.format].split(as_lines(pieces), start.source)


def _sentence(block: Block, found: Format, *, guessed: bool) -> Sentence:
    """If the format was `guessed`, an error says so, as the guess may be the fault."""
    if guessed:
        block.check()  # no other format would mend a bad byte
    try:
        return READINGS[found].parse(block)
    except UserError as error:
        if guessed and found != Format.TOKENS:
            raise UserError(f"{error} (read as {found}; --from names another format)") from None
        raise


def side_by_side(
    paths: Sequence[StrPath], files: Sequence[Iterable[Block]]
) -> Iterator[tuple[Block, ...]]:
    """Zip the sentences of parallel files, which must have equally many."""
    for blocks in zip_longest(*files):
        if None in blocks:
            extra, shorter = next(filter(None, blocks)), paths[blocks.index(None)]
            raise UserError(f"{shorter} ends before this sentence", extra.source, extra.line)
        yield blocks
