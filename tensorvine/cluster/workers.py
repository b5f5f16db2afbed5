"""Parses one shard after another, with a model that it loads once."""

import warnings
from functools import cached_property
from itertools import count
from typing import NamedTuple

from tensorvine import __version__
from tensorvine.cluster.folders import DraftId, Receipt, ShardFolder
from tensorvine.cluster.plans import Shard
from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.inference.commands import ParseCommand, SectionParser
from tensorvine.inference.devices import find_device
from tensorvine.inference.model import Model
from tensorvine.parsers.base import State
from tensorvine.parsers.config import Config

# Ray would try for ever, even a shard that kills every worker that takes it.
MOST_TRIES = 8


class Job(NamedTuple):
    """All that a worker is sent. It needs the input files and the folder, but not the model's."""

    config: Config
    state: State
    lender: tuple[Config, State] | None  # the model that `--tokenizer` names
    command: ParseCommand
    skip_invalid: bool
    shards: list[Shard]
    folder: ShardFolder
    version: str = __version__


class Failure(NamedTuple):
    """A user's mistake. It is an answer like any other, as an earlier shard may have one too."""

    problem: str


Outcome = Receipt | Failure


class _DeferredReporter(Reporter):
    """Keeps its reports for the driver, which gives them in the input's order."""

    def __init__(self, *, skip_invalid: bool) -> None:
        super().__init__(skip_invalid=skip_invalid)
        self.problems: list[str] = []

    def skip(self, problem: str) -> None:
        self.problems.append(problem)


class Worker:
    def __init__(self, job: Job, device: str) -> None:
        self._job, self._device = job, device

    @cached_property
    def _model(self) -> Model:
        job, device = self._job, find_device(self._device)
        lender = Model(*job.lender, device) if job.lender else None
        return Model(job.config, job.state, device, lender)

    def outcome(self, index: int) -> Outcome:
        job = self._job
        try:
            if job.version != __version__:
                raise UserError(f"a worker has tensorvine {__version__}, and not {job.version}")
            job.folder.check_shared()
            # A worker may have died between its last write and its answer.
            if receipt := job.folder.receipt(index):
                return receipt
            if job.folder.count_try(index) > MOST_TRIES:
                start = job.shards[index][0].start
                problem = f"{MOST_TRIES} workers died on the shard that starts here"
                advice = "if memory is short, go on with fewer --workers"
                raise UserError(f"{problem}; {advice}", start.source, start.line)
            return self._parse(index)
        except UserError as error:
            return Failure(str(error))

    def _parse(self, index: int) -> Receipt:
        job, parser, numbers = self._job, self._model.parser, count(1)
        reporter, before = _DeferredReporter(skip_invalid=job.skip_invalid), parser.counts.copy()
        section = (extent.part() for extent in job.shards[index])
        ids = map(DraftId, numbers) if index else numbers
        parses = SectionParser(self._model, job.command, reporter, ids).parse(section)
        with warnings.catch_warnings(record=True) as caught:
            marked = job.folder.write_draft(index, parses)
        fallbacks = {name: total - before[name] for name, total in parser.counts.items()}
        warned = [str(warning.message) for warning in caught]
        receipt = Receipt(next(numbers) - 1, reporter.kept, reporter.problems, fallbacks, warned)
        job.folder.sign(index, receipt, marked=marked)
        return receipt
