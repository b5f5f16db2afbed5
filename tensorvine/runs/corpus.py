"""Streams sentences from files, with progress, and deals with the invalid ones."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from tensorvine.errors import UserError
from tensorvine.treebank import Sentence
from tensorvine.treebank.conllu import parse_block
from tensorvine.treebank.files import STANDARD_STREAM, Block, StrPath, read_blocks, reported
from tensorvine.treebank.formats import Format, detect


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

    def blocks(
        self, paths: Sequence[StrPath], task: str, given: Format | None = None
    ) -> Iterator[Block]:
        """The sentences of CoNLL-U files, not yet parsed."""
        check_inputs(paths)
        bar = self._progress.add_task(task, total=_total_size(paths))
        advance = None if self._progress.disable else partial(self._progress.advance, bar)
        for path in paths:
            for number, block in enumerate(read_blocks(path, advance)):
                if number == 0:
                    self._check_format(block, given)
                yield block

    def sentences(
        self,
        paths: Sequence[StrPath],
        task: str,
        check: Callable[[Sentence], None],
        given: Format | None = None,
    ) -> Iterator[Sentence]:
        """The sentences that are well formed and pass the check."""
        skipped_before, any_valid = self.skipped, False
        for block in self.blocks(paths, task, given):
            valid = None
            with self.skipping():
                sentence = parse_block(block)
                check(sentence)
                valid = sentence
            if valid is not None:
                any_valid = True
                yield valid
        if self.skipped > skipped_before and not any_valid:
            raise UserError("every sentence is invalid", ", ".join(map(str, paths)))

    def _check_format(self, first: Block, given: Format | None) -> None:
        # When asked to go on, a first sentence too damaged to recognise is just another to skip.
        found = given or (Format.CONLLU if self._skip_invalid else detect(first))
        if found != Format.CONLLU:
            first.check_encoding()
            raise UserError(
                f"the input {'is' if given else 'looks like'} {found}, but this needs CoNLL-U or "
                "CoNLL-X, with tags",
                first.source,
                first.line,
            )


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
