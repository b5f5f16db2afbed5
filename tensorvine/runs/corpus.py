"""Streams sentences from files, with progress, and deals with the invalid ones."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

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

    def __init__(self, *, skip_invalid: bool, bars: bool = True, quiet: bool = False) -> None:
        self.skipped = self.kept = 0
        self.skip_invalid = skip_invalid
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
        """A file's format, and its sentences, not yet parsed."""
        start, pieces = self._opened(path, accepted, given, bar)
        return start.format, READINGS[start.format].split(as_lines(pieces), start.source)

    def _opened(
        self,
        path: StrPath,
        accepted: Sequence[Format],
        given: Format | None,
        bar: Callable[[float], None] | None,
    ) -> Part:
        pieces = read_pieces(path, None if self._progress.disable else bar)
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
            found = accepted[0]
        if found not in accepted:
            opening.check_encoding()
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
        check_inputs(paths)
        bar, numbers = self.bar(paths, task), count(1)
        files = (self._opened(path, intake.accepted, intake.given, bar) for path in paths)
        with self.expecting_some(paths):
            for parts in sections(files):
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
        blocks = READINGS[start.format].split(as_lines(pieces), start.source)
        for number, (lines, source, line) in enumerate(blocks):
            block, sentence = Block(lines, source, line + start.line - 1), None
            with self.skipping():
                sentence = _parsed(block, start.format, guessed=guessed and not number)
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
