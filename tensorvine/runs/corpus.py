"""Streams sentences from files, with progress, and deals with the invalid ones."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from tensorvine.errors import UserError
from tensorvine.treebank import Sentence
from tensorvine.treebank.conllu import parse_block
from tensorvine.treebank.files import Block, StrPath, read_blocks, reported
from tensorvine.treebank.formats import Format, detect


class Reader:
    """How one command reads. It reports on standard error, with bars if that is a terminal."""

    def __init__(self, *, skip_invalid: bool = False, quiet: bool = False) -> None:
        self.skipped = 0
        self._skip_invalid = skip_invalid
        self._console = Console(stderr=True, quiet=quiet, soft_wrap=True)

    def say(self, message: str) -> None:
        self._console.print(message, markup=False, highlight=False, emoji=False)

    def report_skipped(self) -> None:
        if self.skipped:
            self.say(f"skipped {self.skipped} invalid sentence{'s' * (self.skipped > 1)}")

    @contextmanager
    def skipping(self) -> Iterator[None]:
        """Around the handling of one sentence."""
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
        columns = TextColumn(task), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        hidden = not self._console.is_terminal
        with Progress(
            *columns, console=self._console, transient=True, disable=hidden, redirect_stdout=False
        ) as progress:
            bar = progress.add_task(task, total=_total_size(paths))
            for path in paths:
                blocks = read_blocks(
                    path, None if hidden else lambda size: progress.advance(bar, size)
                )
                for number, block in enumerate(blocks):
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
        for block in self.blocks(paths, task, given):
            valid = None
            with self.skipping():
                sentence = parse_block(block)
                check(sentence)
                valid = sentence
            if valid is not None:
                yield valid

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


def _total_size(paths: Sequence[StrPath]) -> int | None:
    """None for a stream. A missing file is reported now, not after those before it."""
    sizes = []
    for path in paths:
        with reported(path, "read"):
            sizes.append(0 if path == "-" else Path(path).stat().st_size)
    return sum(sizes) if all(sizes) else None
