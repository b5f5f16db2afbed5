"""The one place that a command's messages, progress and skipped sentences go through."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Self, TypeVar

from tensorvine.errors import UserError

Item = TypeVar("Item")
Advance = Callable[[float], None]


class Reporter:
    """Raises the error of an invalid sentence, or counts it as skipped. It prints nothing."""

    def __init__(self, *, skip_invalid: bool = False) -> None:
        self.skip_invalid = skip_invalid
        self.skipped = self.kept = self.skipped_files = 0
        self.units: set[str] = set()  # what the files so far are made of: sentences or records

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.skipped:
            self.say(f"skipped {self.skipped} invalid {self._unit('s' * (self.skipped > 1))}")
        if self.skipped_files:
            self.say(f"skipped {self.skipped_files} file{'s' * (self.skipped_files > 1)}")

    def _unit(self, ending: str = "") -> str:
        return " or ".join(unit + ending for unit in sorted(self.units or ["sentence"]))

    def say(self, message: str) -> None:
        """Tell the user something."""

    def bar(self, task: str, total: float | None = 1, *, epochs: int = 0) -> Advance:
        """Start a progress bar in place of the last, and return the function that advances it."""
        return lambda _: None

    def skip(self, problem: str) -> None:
        self.skipped += 1
        self.say(f"skipped: {problem}")

    def skip_file(self, problem: str) -> None:
        self.skipped_files += 1
        self.say(f"skipped: {problem}")

    def say_fallbacks(self, counts: Mapping[str, int]) -> None:
        if any(counts.values()):
            self.say(", ".join(f"{name}: {count}" for name, count in counts.items()))

    @contextmanager
    def skipping(self) -> Iterator[None]:
        """Wrap the reading of one sentence, so that its error can skip it."""
        try:
            yield
        except UserError as error:
            if not self.skip_invalid:
                raise
            self.skip(str(error))

    def valid(self, items: Iterable[Item], check: Callable[[Item], object]) -> Iterator[Item]:
        """Yield the items for which `check` raises no error."""
        for item in items:
            try:
                check(item)
            except UserError as error:
                if not self.skip_invalid:
                    raise
                self.skip(str(error))
            else:
                yield item

    def keep(self, sentences: Iterable[Item], check: Callable[[Item], object]) -> Iterator[Item]:
        """Yield the sentences that pass their last check, and count them as kept."""
        for sentence in self.valid(sentences, check):
            self.kept += 1
            yield sentence

    @contextmanager
    def expecting_some(self, paths: Sequence[object]) -> Iterator[None]:
        """Wrap the reading of these files, and raise an error if every sentence is skipped."""
        skipped, kept = self.skipped, self.kept
        yield
        if self.skipped > skipped and self.kept == kept:
            raise UserError(f"every {self._unit()} is invalid", ", ".join(map(str, paths)))


class ConsoleReporter(Reporter):
    """Reports on standard error, with progress bars if that is a terminal."""

    def __init__(self, *, skip_invalid: bool = False, bars: bool = True) -> None:
        from rich import console, progress  # noqa: PLC0415  (the library does without it)

        super().__init__(skip_invalid=skip_invalid)
        self._console = console.Console(stderr=True, soft_wrap=True)
        self._progress = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("left:"),
            progress.TimeRemainingColumn(),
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
        super().__exit__()

    def say(self, message: str) -> None:
        self._console.print(message, markup=False, highlight=False, emoji=False)

    def bar(self, task: str, total: float | None = 1, *, epochs: int = 0) -> Advance:
        progress = self._progress
        for earlier in progress.task_ids:
            progress.update(earlier, visible=False)
        number = progress.add_task(task, total=total)
        bar = progress.tasks[-1]

        def advance(amount: float) -> None:
            progress.advance(number, amount)
            if bar.finished:
                progress.update(number, visible=False)
            elif epochs:
                epoch = min(epochs, 1 + int(bar.percentage / 100 * epochs + 1e-6))
                progress.update(number, description=f"{task}: epoch {epoch}/{epochs}")

        return advance
