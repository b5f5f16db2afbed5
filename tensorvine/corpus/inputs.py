"""Finds a command's input files, and tells which format each has."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.encodings import WrongKindError
from tensorvine.treebank.fields import Fields
from tensorvine.treebank.files import (
    STANDARD_STREAM,
    StrPath,
    files_of,
    reported,
    source_name,
    without_cr,
)
from tensorvine.treebank.formats import READINGS, Format, detect, peek
from tensorvine.treebank.headers import find_header, holds_header
from tensorvine.treebank.layouts import Layout, detect_layout, file_layout
from tensorvine.treebank.pauses import Paused, ends_sentence
from tensorvine.treebank.sections import Part, PartStart
from tensorvine.treebank.unsupported import markup_name, table_problem


class Formats(NamedTuple):
    """The formats that a command can use, and the one that `--from` names."""

    accepted: Sequence[Format]
    given: Format | None = None
    advice: str = ""  # on how the command could read raw text, if it does not accept it

    @property
    def guessed(self) -> bool:
        """Whether detection may take plain words for another format."""
        return not self.given and Format.TOKENS in self.accepted


class DocumentOptions(NamedTuple):
    """How `parse` finds and names documents. The defaults are for commands that know none."""

    layout: Layout | None = None  # if `--from` names one
    fields: Fields = Fields()
    detects: bool = False  # whether to look for records
    whole: bool = False  # whether the output has a line for each, so that none may be cut
    named: bool = False  # whether the input is several files or a folder
    expects: bool = False  # whether the user has said that there are records, as by naming a field

    def layout_of(self, opening: Block) -> Layout | None:
        if not self.detects:
            return self.layout
        return detect_layout(opening, self.fields, expected=self.expects)


NO_DOCUMENTS = DocumentOptions()


def input_files(paths: Sequence[StrPath]) -> list[StrPath]:
    """List the files at these paths. A missing one is an error now, before any work is done."""
    if list(paths).count(STANDARD_STREAM) > 1:
        raise UserError("standard input can be read only once")
    for path in paths:
        if path != STANDARD_STREAM:
            with reported(path, "read"):
                Path(path).stat()
    return [file for path in paths for file in files_of(path)]


def total_size(files: Sequence[StrPath]) -> int | None:
    """Return the files' size in bytes, or None if one of them is a stream."""
    if STANDARD_STREAM in files or not all(Path(file).is_file() for file in files):
        return None
    return sum(Path(file).stat().st_size for file in files)


def with_formats(
    files: Sequence[StrPath],
    read: Callable[[StrPath], Iterator[str]],
    formats: Formats,
    reporter: Reporter,
    documents: DocumentOptions = NO_DOCUMENTS,
    *,
    alike: bool = False,
) -> Iterator[Part]:
    """Open each file in turn, and detect its format, which must be an accepted one.

    If the reporter skips what is invalid, pictures and their like are left out, unless there is
    nothing else. With `alike`, every file must have the format of the first. `read` must keep
    CRLF, which only a table's pieces go on to hold, so that offsets fit a cell as it was given.
    """
    skipped, markups = 0, set[str]()
    for file in files:
        try:
            suffices = partial(_suffices, formats, documents)
            opening, pieces = peek(read(file), source_name(file), suffices)
            layout = documents.layout_of(opening)
            if layout and formats.given == Format.PARTIAL:
                problem = f"this looks like {layout}, but --keep-phrases reads bracketed lines"
                raise WrongKindError(f"{problem}; --from partial reads it so", opening.source)
            fields, guessed = documents.fields, documents.detects and not documents.expects
            records = file_layout(layout, opening, fields, guessed=guessed) if layout else None
            given = Format.TEXT if layout else formats.given
            found = given or _detected(opening, formats, reporter, markups)
        except WrongKindError as error:
            skipped += 1
            if not reporter.skip_invalid or skipped == len(files):
                raise
            reporter.skip_file(str(error))
            continue
        # A model that reads plain words as tokens may still take records, whose text is raw.
        if not (layout and documents.detects):
            found = _accepted(found, opening, formats, reporter)
        formats = Formats([found]) if alike else formats
        reporter.units.add("record" if layout and layout.has_fields else "sentence")
        pieces = pieces if records and records.table else without_cr(pieces)
        is_prose = found in (Format.TEXT, Format.TOKENS) and not layout
        if is_prose and documents.detects and holds_header(opening, documents.fields):
            reporter.say(
                f"warning: {opening.source} holds a table, and all of it is parsed as words; "
                f"--from csv reads its records, and --from {found} silences this"
            )
        if documents.whole and found == Format.TEXT and not (layout or formats.given):
            pieces = _noting_a_pause(pieces, reporter)
        yield PartStart(opening.source, found, layout=records), pieces


def _noting_a_pause(pieces: Iterator[str], reporter: Reporter) -> Iterator[str]:
    """Tell a client that waits for an answer why none comes."""
    for piece in pieces:
        if isinstance(piece, Paused):
            reporter.say(
                "note: with --to jsonl, running text is one document, and is answered at its end; "
                "--from lines or --from paragraphs answers each line"
            )
        yield piece
        if isinstance(piece, Paused):
            break
    yield from pieces


def _suffices(formats: Formats, documents: DocumentOptions, opening: Block) -> bool:
    """Return whether an input that has paused may want an answer, so that its format is due.

    Until then more lines are awaited, as they cost nothing and tell the format better.
    """
    layout, lines = documents.layout_of(opening), opening.lines
    if layout == Layout.CSV:
        # A row that lacks the field may be a title, until a line of several cells follows it.
        header = find_header(opening, documents.fields)
        if header is None or header.names_text:
            return header is not None
        table = header.table
        return any(table.delimiter in line for line in lines[table.line - opening.line + 1 :])
    if layout == Layout.JSONL:
        return bool(lines)
    if formats.given or not all(map(str.strip, lines)):
        return True
    if all(line.startswith("#") for line in lines):
        return False
    if Format.TEXT not in formats.accepted or ends_sentence(lines[-1] + "\n"):
        return True
    return detect(opening, prose=True) != Format.TEXT


def _detected(opening: Block, formats: Formats, reporter: Reporter, warned_of: set[str]) -> Format:
    """Detect a format, and see that no table or markup passes for plain words unremarked."""
    accepted = formats.accepted
    found = detect(opening, prose=Format.TEXT in accepted)
    if found != Format.TEXT:
        return found
    if Format.TOKENS in accepted and Format.TEXT not in accepted:
        found = Format.TOKENS
    if problem := table_problem(opening.lines):
        hint = f"; --from {found} reads it as it stands" * (found in accepted)
        raise WrongKindError(problem + hint, opening.source, opening.line)
    markup = markup_name(opening.lines)
    if markup and found not in accepted:
        problem = f"the input looks like text in {markup}, but this needs {_described(accepted)}"
        raise WrongKindError(problem + formats.advice, opening.source, opening.line)
    if markup and markup not in warned_of:
        warned_of.add(markup)
        reporter.say(
            f"warning: {opening.source} looks like {markup}, whose markup will be parsed as words; "
            f"extract its text first, or give --from {found} to silence this"
        )
    return found


def _accepted(found: Format, opening: Block, formats: Formats, reporter: Reporter) -> Format:
    accepted, given, advice = formats
    if found in accepted:
        return found
    if not opening.lines:
        return accepted[0]
    # When asked to go on, a first sentence too damaged to recognise is just another to skip.
    if reporter.skip_invalid and not given:
        reporter.say(f"{opening.source} looks like {found}, and is read as {accepted[0]}")
        return accepted[0]
    opening.check()
    problem = f"the input {'is' if given else 'looks like'} {found}"
    problem += f", but this needs {_described(accepted)}{advice * (found == Format.TEXT)}"
    raise UserError(problem, opening.source, opening.line)


def _described(accepted: Sequence[Format]) -> str:
    names = (READINGS[own].description if own in READINGS else "raw text" for own in accepted)
    return "; or ".join(names)
