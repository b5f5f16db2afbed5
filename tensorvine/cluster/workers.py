"""Parses one shard after another, with a model that it loads once."""

import warnings
from functools import cached_property
from itertools import count
from typing import NamedTuple

from tensorvine import __version__
from tensorvine.cluster.folders import DraftId, Receipt, ShardFolder
from tensorvine.cluster.plans import Shard
from tensorvine.corpus.inputs import Formats
from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.inference.devices import find_device
from tensorvine.inference.model import Model
from tensorvine.inference.pipeline import parse_section
from tensorvine.parsers.base import Parser, Request, State
from tensorvine.parsers.config import Config

# Ray would try for ever, even a shard that kills every worker that takes it.
MOST_TRIES = 8


class Job(NamedTuple):
    """All that a worker is sent. It needs the input files and the folder, but not the model's."""

    config: Config
    state: State
    request: Request
    formats: Formats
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
    def _parser(self) -> Parser:
        return Model(self._job.config, self._job.state, find_device(self._device)).parser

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
        job, parser, numbers = self._job, self._parser, count(1)
        reporter, before = _DeferredReporter(skip_invalid=job.skip_invalid), parser.counts.copy()
        section = (extent.part() for extent in job.shards[index])
        ids = map(DraftId, numbers) if index else numbers
        parses = parse_section(parser, section, job.formats, job.request, reporter, ids)
        with warnings.catch_warnings(record=True) as caught:
            marked = job.folder.write_draft(index, parses)
        fallbacks = {name: total - before[name] for name, total in parser.counts.items()}
        warned = [str(warning.message) for warning in caught]
        receipt = Receipt(next(numbers) - 1, reporter.kept, reporter.problems, fallbacks, warned)
        job.folder.sign(index, receipt, marked=marked)
        return receipt
