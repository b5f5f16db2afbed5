"""Streams sentences from files, with progress, and deals with the invalid ones."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Self, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from tensorvine.errors import UserError
from tensorvine.treebank import Sentence, text
from tensorvine.treebank.files import (
    STANDARD_STREAM,
    Block,
    StrPath,
    as_lines,
    read_pieces,
    reported,
    source_name,
)
from tensorvine.treebank.formats import READINGS, Format, detect, peek

Item = TypeVar("Item")
Segment = Callable[[Iterable[text.Passage], Iterator[int]], Iterator[Sentence]]


class Reader:
    """How one command reads. It reports on standard error, with bars if that is a terminal."""

    def __init__(self, *, skip_invalid: bool, bars: bool = True) -> None:
        self.skipped = 0
        self._skip_invalid = skip_invalid
        self._console = Console(stderr=True, soft_wrap=True)
        self._progress = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            disable=not (bars and self._console.is_terminal),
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
            if not self._skip_invalid:
                raise
            self.skipped += 1
            self.say(f"skipped: {error}")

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
        """A file's format, and its sentences, not yet parsed."""
        found, pieces = self._detected(path, accepted, given, bar)
        return found, READINGS[found].split(as_lines(pieces), source_name(path))

    def _detected(
        self,
        path: StrPath,
        accepted: Sequence[Format],
        given: Format | None,
        bar: Callable[[float], None] | None,
    ) -> tuple[Format, Iterator[str]]:
        opening, pieces = peek(
            read_pieces(path, None if self._progress.disable else bar), source_name(path)
        )
        found = given or detect(opening, prose=Format.TEXT in accepted)
        tokens_only = Format.TOKENS in accepted and Format.TEXT not in accepted
        if given is None and found == Format.TEXT and tokens_only:
            found = Format.TOKENS
        # When asked to go on, a first sentence too damaged to recognise is just another to skip.
        if found not in accepted and (not opening.lines or (self._skip_invalid and not given)):
            found = accepted[0]
        if found not in accepted:
            opening.check_encoding()
            needed = "; or ".join(READINGS[each].description for each in accepted)
            problem = (
                f"the input {'is' if given else 'looks like'} {found}, but this needs {needed}"
            )
            raise UserError(problem, opening.source, opening.line)
        return found, pieces

    def sentences(
        self,
        paths: Sequence[StrPath],
        task: str,
        check: Callable[[Sentence], object],
        accepted: Sequence[Format],
        given: Format | None = None,
        segment: Segment | None = None,
    ) -> Iterator[Sentence]:
        """The sentences that are well formed and pass the check.

        With `segment`, raw text is read too, and sentences that lack an id or text get them.
        """
        check_inputs(paths)
        skipped_before, any_valid, bar = self.skipped, False, self.bar(paths, task)
        numbers = count(1)
        for path in paths:
            found, pieces = self._detected(path, accepted, given, bar)
            if segment and found == Format.TEXT:
                passages = text.from_pieces(pieces, source_name(path))
                read = segment(self.valid(passages, text.Passage.check_encoding), numbers)
                read = self.valid(read, check)
            else:
                guessed = not given and Format.TOKENS in accepted
                read = self._well_formed(found, pieces, source_name(path), guessed=guessed)
                read = self.valid(read, check)
                read = map(text.described, read, numbers) if segment else read
            for sentence in read:
                any_valid = True
                yield sentence
        if self.skipped > skipped_before and not any_valid:
            raise UserError("every sentence is invalid", ", ".join(map(str, paths)))

    def _well_formed(
        self, found: Format, pieces: Iterator[str], source: str, *, guessed: bool
    ) -> Iterator[Sentence]:
        for number, block in enumerate(READINGS[found].split(as_lines(pieces), source)):
            sentence = None
            with self.skipping():
                sentence = _parsed(block, found, guessed=guessed and not number)
            if sentence is not None:
                yield sentence


def _parsed(block: Block, found: Format, *, guessed: bool) -> Sentence:
    try:
        return READINGS[found].parse(block)
    except UserError as error:
        if guessed and found != Format.TOKENS:
            raise UserError(f"{error} (read as {found}; --from names another format)") from None
        raise


def check_inputs(paths: Sequence[StrPath]) -> None:
    """Report a missing file now, and not after the work on those before it."""
    if list(paths).count(STANDARD_STREAM) > 1:
        raise UserError("standard input can be read only once")
    for path in paths:
        if path != STANDARD_STREAM:
            with reported(path, "read"):
                Path(path).stat()


def _total_size(paths: Sequence[StrPath]) -> int | None:
    """None if one is a stream."""
    if STANDARD_STREAM in paths or not all(Path(path).is_file() for path in paths):
        return None
    return sum(Path(path).stat().st_size for path in paths)


def check_not_an_input(output: StrPath, inputs: Sequence[StrPath]) -> None:
    """For a run that may skip sentences, which writing over an input would lose for good."""
    files = [Path(path) for path in inputs if Path(path).is_file()]
    if Path(output).is_file() and any(path.samefile(output) for path in files):
        raise UserError(
            "--skip-invalid would drop sentences from this input; write elsewhere", output
        )
