"""Streams sentences from files, with progress, and deals with the invalid ones."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain, count, starmap, zip_longest
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from tensorvine.errors import UserError
from tensorvine.treebank import Sentence, text
from tensorvine.treebank.blocks import Block, as_lines
from tensorvine.treebank.encodings import checked_encoding
from tensorvine.treebank.files import (
    STANDARD_STREAM,
    StrPath,
    files_of,
    read_pieces,
    reported,
    source_name,
)
from tensorvine.treebank.formats import READINGS, Format, detect, peek
from tensorvine.treebank.sections import Part, Start, sections

Item = TypeVar("Item")
Segment = Callable[[Iterable[text.Passage], Iterator[int]], Iterator[Sentence]]


class Intake(NamedTuple):
    """How text becomes sentences."""

    check: Callable[[Sentence], object]
    accepted: Sequence[Format]
    given: Format | None = None
    # With it, raw text is read too, and sentences that lack an id or text get them.
    segment: Segment | None = None


class Reader:
    """How one command reads. It reports on standard error, with bars if that is a terminal."""

    def __init__(
        self,
        *,
        skip_invalid: bool,
        encoding: str | None = None,
        bars: bool = True,
        quiet: bool = False,
    ) -> None:
        self.skipped = self.kept = 0
        self.skip_invalid, self.encoding = skip_invalid, checked_encoding(encoding)
        self._console = Console(stderr=True, soft_wrap=True, quiet=quiet)
        self._progress = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            disable=quiet or not (bars and self._console.is_terminal),
        )

    def __enter__(self) -> Self:
        self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._progress.disable:
            self._progress.stop()
        if self.skipped:
            self.say(f"skipped {self.skipped} invalid sentence{'s' * (self.skipped > 1)}")

    def say(self, message: str) -> None:
        self._console.print(message, markup=False, highlight=False, emoji=False)

    @contextmanager
    def skipping(self) -> Iterator[None]:
        """Around the reading of one sentence."""
        try:
            yield
        except UserError as error:
            if not self.skip_invalid:
                raise
            self.skip(str(error))

    def skip(self, problem: str) -> None:
        self.skipped += 1
        self.say(f"skipped: {problem}")

    def say_fallbacks(self, counts: Mapping[str, int]) -> None:
        if any(counts.values()):
            self.say(", ".join(f"{name}: {count}" for name, count in counts.items()))

    def valid(self, items: Iterable[Item], check: Callable[[Item], object]) -> Iterator[Item]:
        """Those that pass the check."""
        for item in items:
            passed = False
            with self.skipping():
                check(item)
                passed = True
            if passed:
                yield item

    def bar(self, paths: Sequence[StrPath], task: str) -> Callable[[float], None]:
        """Gives the function that advances it, by bytes; or with no paths, by shares of 1."""
        bar = self._progress.add_task(task, total=_total_size(paths) if paths else 1)
        return partial(self._progress.advance, bar)

    def open(
        self,
        path: StrPath,
        accepted: Sequence[Format],
        given: Format | None = None,
        bar: Callable[[float], None] | None = None,
    ) -> tuple[Format, Iterator[Block]]:
        """The format of a file, or of all the files in a folder, and their unparsed sentences."""
        if not (files := files_of(path)):
            return accepted[0], iter(())
        first = self._opened(files[0], accepted, given, bar)
        found = first[0].format
        parts = chain([first], (self._opened(file, [found], given, bar) for file in files[1:]))
        return found, chain.from_iterable(starmap(_blocks, parts))

    def _opened(
        self,
        path: StrPath,
        accepted: Sequence[Format],
        given: Format | None,
        bar: Callable[[float], None] | None,
    ) -> Part:
        pieces = read_pieces(path, self.encoding, None if self._progress.disable else bar)
        return self.detected(pieces, source_name(path), accepted, given)

    def detected(
        self, pieces: Iterator[str], source: str, accepted: Sequence[Format], given: Format | None
    ) -> Part:
        """A whole file, in a format that is accepted."""
        opening, pieces = peek(pieces, source)
        found = given or detect(opening, prose=Format.TEXT in accepted)
        tokens_only = Format.TOKENS in accepted and Format.TEXT not in accepted
        if given is None and found == Format.TEXT and tokens_only:
            found = Format.TOKENS
        # When asked to go on, a first sentence too damaged to recognise is just another to skip.
        if found not in accepted and (not opening.lines or (self.skip_invalid and not given)):
            if opening.lines:
                self.say(f"{source} looks like {found}, and is read as {accepted[0]}")
            found = accepted[0]
        if found not in accepted:
            opening.check()
            needed = "; or ".join(READINGS[each].description for each in accepted)
            problem = (
                f"the input {'is' if given else 'looks like'} {found}, but this needs {needed}"
            )
            raise UserError(problem, opening.source, opening.line)
        return Start(source, found), pieces

    def sentences(
        self,
        paths: Sequence[StrPath],
        task: str,
        check: Callable[[Sentence], object],
        accepted: Sequence[Format],
    ) -> Iterator[Sentence]:
        """The sentences that are well formed and pass the check."""
        return chain.from_iterable(self.sections(paths, task, Intake(check, accepted)))

    def sections(
        self, paths: Sequence[StrPath], task: str, intake: Intake
    ) -> Iterator[Iterator[Sentence]]:
        """Each must be read before the next."""
        files = check_inputs(paths)
        bar, numbers = self.bar(files, task), count(1)
        opened = (self._opened(file, intake.accepted, intake.given, bar) for file in files)
        with self.expecting_some(paths):
            for parts in sections(opened):
                yield self.read(parts, intake, numbers)

    @contextmanager
    def expecting_some(self, paths: Sequence[StrPath]) -> Iterator[None]:
        """Around the reading of these files, of which not every sentence may be skipped."""
        skipped, kept = self.skipped, self.kept
        yield
        if self.skipped > skipped and self.kept == kept:
            raise UserError("every sentence is invalid", ", ".join(map(str, paths)))

    def read(
        self, parts: Iterable[Part], intake: Intake, numbers: Iterator[int]
    ) -> Iterator[Sentence]:
        check, accepted, given, segment = intake
        for start, pieces in parts:
            if segment and start.format == Format.TEXT:
                passages = text.from_pieces(pieces, start.source, start.line, start.offset)
                read = segment(self.valid(passages, text.Passage.check_encoding), numbers)
                read = self.valid(read, check)
            else:
                guessed = not given and Format.TOKENS in accepted and not start.offset
                read = self.valid(self._well_formed(start, pieces, guessed=guessed), check)
                read = map(text.described, read, numbers) if segment else read
            for sentence in read:
                self.kept += 1
                yield sentence

    def _well_formed(
        self, start: Start, pieces: Iterator[str], *, guessed: bool
    ) -> Iterator[Sentence]:
        for number, (lines, source, line) in enumerate(_blocks(start, pieces)):
            block, sentence = Block(lines, source, line + start.line - 1), None
            with self.skipping():
                sentence = _parsed(block, start.format, guessed=guessed and not number)
            if sentence is not None:
                yield sentence


def _blocks(start: Start, pieces: Iterable[str]) -> Iterator[Block]:
    return READINGS[start.format].split(as_lines(pieces), start.source)


def _parsed(block: Block, found: Format, *, guessed: bool) -> Sentence:
    if guessed:
        block.check()  # no other format would mend that
    try:
        return READINGS[found].parse(block)
    except UserError as error:
        if guessed and found != Format.TOKENS:
            raise UserError(f"{error} (read as {found}; --from names another format)") from None
        raise


def side_by_side(
    paths: Sequence[StrPath], files: Sequence[Iterable[Block]]
) -> Iterator[tuple[Block, ...]]:
    """The sentences of parallel files, which must have as many."""
    for blocks in zip_longest(*files):
        if None in blocks:
            extra, shorter = next(filter(None, blocks)), paths[blocks.index(None)]
            raise UserError(f"{shorter} ends before this sentence", extra.source, extra.line)
        yield blocks


def check_inputs(paths: Sequence[StrPath]) -> list[StrPath]:
    """The files at these paths. A missing one is reported now, not after the work on the others."""
    if list(paths).count(STANDARD_STREAM) > 1:
        raise UserError("standard input can be read only once")
    for path in paths:
        if path != STANDARD_STREAM:
            with reported(path, "read"):
                Path(path).stat()
    return [file for path in paths for file in files_of(path)]


def _total_size(paths: Sequence[StrPath]) -> int | None:
    """None if one is a stream."""
    files = [Path(file) for path in paths for file in files_of(path)]
    if STANDARD_STREAM in paths or not all(file.is_file() for file in files):
        return None
    return sum(file.stat().st_size for file in files)


def check_output(output: StrPath, inputs: Sequence[StrPath], *, skip_invalid: bool) -> None:
    """It may name an input file, unless that would lose sentences for good."""
    if output == STANDARD_STREAM or not os.path.isfile(output):  # noqa: PTH113 (it never raises)
        return
    for file in check_inputs(inputs):
        if file != STANDARD_STREAM and Path(file).samefile(output):
            if file not in inputs:
                raise UserError("this is one of the input folder's files; write elsewhere", output)
            if skip_invalid:
                problem = "--skip-invalid would drop sentences from this input; write elsewhere"
                raise UserError(problem, output)
