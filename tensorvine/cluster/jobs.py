"""`parse` in shards: plans them, has the missing ones parsed, and reports as one process would."""

import hashlib
import json
import warnings
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from pathlib import Path

import safetensors.torch
import torch

from tensorvine import __version__
from tensorvine.cluster import plans
from tensorvine.cluster.folders import Receipt, ShardFolder
from tensorvine.cluster.ray_pool import Cluster
from tensorvine.cluster.workers import Failure, Job, Outcome
from tensorvine.corpus.reader import Reader
from tensorvine.errors import UserError
from tensorvine.inference.locks import locked
from tensorvine.parsers import parser_class
from tensorvine.parsers.base import Request, State
from tensorvine.parsers.config import Config
from tensorvine.treebank.files import STANDARD_STREAM
from tensorvine.treebank.formats import Format

_SUFFIXES = {Format.CONLLU: "conllu", Format.BRACKETS: "ptb"}


def parse(
    paths: Sequence[str],
    output: str,
    saved: tuple[Config, State],
    request: Request,
    given: Format | None,
    reader: Reader,
    cluster: Cluster,
) -> None:
    if output == STANDARD_STREAM:
        raise UserError("--ray needs --output, the folder for the shards")
    job = _planned(paths, Path(output).absolute(), *saved, request, given, reader)
    with locked(job.folder.path, "writing shards"):
        _parse_missing(job, paths, output, reader, cluster)


def _parse_missing(
    job: Job, paths: Sequence[str], output: str, reader: Reader, cluster: Cluster
) -> None:
    folder = job.folder
    folder.claim()
    missing = [index for index in range(folder.shards) if folder.receipt(index) is None]
    fallbacks: Counter[str] = Counter()
    ids_before = [0]
    with cluster:
        with reader.reporter.expecting_some(paths):
            for receipt in _receipts(job, missing, cluster, reader):
                ids_before.append(ids_before[-1] + receipt.ids)
                fallbacks.update(receipt.fallbacks)
                reader.reporter.kept += receipt.kept
                for problem in receipt.skipped:
                    reader.reporter.skip(problem)
                for warning in receipt.warnings:
                    warnings.warn(warning, stacklevel=1)
        drafts = [index for index in range(folder.shards) if not folder.shard(index).exists()]
        if drafts:
            cluster.settle(folder, {index: ids_before[index] for index in drafts})
    folder.tidy()
    reader.reporter.say(f"parsed {len(missing):,} of the {folder.shards:,} shards in {output}")
    reader.reporter.say_fallbacks(fallbacks)


def _planned(
    paths: Sequence[str],
    output: Path,
    config: Config,
    state: State,
    request: Request,
    given: Format | None,
    reader: Reader,
) -> Job:
    # Loaded here too, so that a faulty model or request is found before any worker starts.
    parser = parser_class(config.model)(config, state, torch.device("cpu"))
    formats = parser.formats(given)
    parser.check_request(request)
    shards = plans.plan(paths, formats, reader)
    learned = hashlib.sha256(safetensors.torch.save(state.weights))
    learned.update(json.dumps(state.vocabularies).encode())
    origin = {
        "version of tensorvine": __version__,
        "model": learned.hexdigest(),
        "config": config.model_dump(mode="json"),
        "options": {**request._asdict(), "skip_invalid": reader.reporter.skip_invalid},
        "inputs": plans.fingerprint(shards),
    }
    folder = ShardFolder(output, len(shards), _SUFFIXES[parser.trees], origin)
    return Job(config, state, request, formats, reader.reporter.skip_invalid, shards, folder)


def _receipts(job: Job, missing: list[int], cluster: Cluster, reader: Reader) -> Iterator[Receipt]:
    """Yield every shard's receipt in order, and raise the input's first mistake."""
    advance, awaited = reader.reporter.bar("parsing"), set(missing)
    arriving = cluster.parse(job, missing) if missing else iter(())
    arrived: dict[int, Outcome] = {}
    for index in range(job.folder.shards):
        while index in awaited and index not in arrived:
            arrived.update([next(arriving)])
            advance(1 / len(missing))
        outcome = arrived.pop(index, None) or job.folder.receipt(index)
        if outcome is None:
            raise UserError("it was removed while the job ran", job.folder.shard(index))
        if isinstance(outcome, Failure):
            raise UserError(outcome.problem)
        yield outcome
    deque(arriving, maxlen=0)  # lets the workers go
