"""Finds a command's input files, and tells which format each has."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.treebank.files import STANDARD_STREAM, StrPath, files_of, reported
from tensorvine.treebank.formats import READINGS, Format, detect, peek
from tensorvine.treebank.sections import Part, PartStart


class Formats(NamedTuple):
    """The formats that a command can use, and the one that `--from` names."""

    accepted: Sequence[Format]
    given: Format | None = None

    @property
    def guessed(self) -> bool:
        """Whether detection may take plain words for another format."""
        return not self.given and Format.TOKENS in self.accepted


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


def check_output(output: StrPath, inputs: Sequence[StrPath], *, skip_invalid: bool) -> None:
    """Let the output replace an input file, unless that would lose sentences for good."""
    if output == STANDARD_STREAM or not os.path.isfile(output):  # noqa: PTH113 (it never raises)
        return
    for file in input_files(inputs):
        if file != STANDARD_STREAM and Path(file).samefile(output):
            if file not in inputs:
                raise UserError("this is one of the input folder's files; write elsewhere", output)
            if skip_invalid:
                problem = "--skip-invalid would drop sentences from this input; write elsewhere"
                raise UserError(problem, output)


def with_format(pieces: Iterator[str], source: str, formats: Formats, reporter: Reporter) -> Part:
    """Detect the format of a file's text, and raise an error unless it is accepted."""
    accepted, given = formats
    opening, pieces = peek(pieces, source)
    found = given or detect(opening, prose=Format.TEXT in accepted)
    tokens_only = Format.TOKENS in accepted and Format.TEXT not in accepted
    if given is None and found == Format.TEXT and tokens_only:
        found = Format.TOKENS
    # When asked to go on, a first sentence too damaged to recognise is just another to skip.
    if found not in accepted and (not opening.lines or (reporter.skip_invalid and not given)):
        if opening.lines:
            reporter.say(f"{source} looks like {found}, and is read as {accepted[0]}")
        found = accepted[0]
    if found not in accepted:
        opening.check()
        needed = "; or ".join(READINGS[each].description for each in accepted)
        problem = f"the input {'is' if given else 'looks like'} {found}, but this needs {needed}"
        raise UserError(problem, opening.source, opening.line)
    return PartStart(source, found), pieces
