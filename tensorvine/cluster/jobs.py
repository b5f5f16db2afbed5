"""`parse` in shards: plans them, has the missing ones parsed, and reports as one process would."""

import hashlib
import json
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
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
from tensorvine.inference.commands import ParseCommand
from tensorvine.inference.locks import locked
from tensorvine.inference.model import Model
from tensorvine.parsers.base import State
from tensorvine.parsers.config import Config
from tensorvine.treebank.files import STANDARD_STREAM
from tensorvine.treebank.formats import Format
from tensorvine.treebank.layouts import Layout

_SUFFIXES = {Format.CONLLU: "conllu", Format.BRACKETS: "ptb", Layout.JSONL: "jsonl"}
# A job's record names any other option only if it is used, so that a new one spoils no old job.
_ALWAYS_RECORDED = ("probabilities", "k_best", "keep_heads", "skip_invalid")
_NAMES = "file names"

Saved = tuple[Config, State]


def parse(
    paths: Sequence[str],
    output: str,
    saved: Saved,
    lender: Saved | None,
    command_for: Callable[[Model], ParseCommand],
    reader: Reader,
    cluster: Cluster,
) -> None:
    if output == STANDARD_STREAM:
        raise UserError("--ray needs --output, the folder for the shards")
    job = _planned(paths, Path(output).absolute(), saved, lender, command_for, reader)
    with locked(job.folder.path, "writing shards"):
        _parse_missing(_as_begun(job, reader), paths, output, reader, cluster)


def _as_begun(job: Job, reader: Reader) -> Job:
    """A job that was begun before `parse` named its files must not name only the later ones."""
    origin = {name: value for name, value in job.folder.origin.items() if name != _NAMES}
    unnamed = replace(job.folder, origin=origin)
    if _NAMES not in job.folder.origin or not unnamed.is_begun():
        return job
    reader.reporter.say("this job was begun without a # newdoc for each file, and goes on so")
    documents = job.command.documents._replace(named=False)
    return job._replace(folder=unnamed, command=job.command._replace(documents=documents))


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
    saved: Saved,
    lender: Saved | None,
    command_for: Callable[[Model], ParseCommand],
    reader: Reader,
) -> Job:
    # Loaded here too, so that a faulty model or request is found before any worker starts.
    cpu = torch.device("cpu")
    model = Model(*saved, cpu, Model(*lender, cpu) if lender else None)
    command, skip_invalid = command_for(model), reader.reporter.skip_invalid
    documents, is_usual = command.documents, command.written == model.parser.trees
    shards = plans.plan(paths, command.formats, reader, documents)
    options = {
        **command.request._asdict(),
        "skip_invalid": skip_invalid,
        "text_field": documents.fields.text,
        "id_field": documents.fields.id,
        "to": None if is_usual else command.written,
        "tokenizer": lender and [_digest(lender[1]), lender[0].model_dump(mode="json")],
    }
    recorded = {name: own for name, own in options.items() if own or name in _ALWAYS_RECORDED}
    origin: dict[str, object] = {
        "version of tensorvine": __version__,
        "model": _digest(saved[1]),
        "config": saved[0].model_dump(mode="json"),
        "options": json.loads(json.dumps(recorded)),  # as it will be read back, without tuples
        "inputs": plans.fingerprint(shards),
    }
    if documents.whole or (documents.named and command.written == Format.CONLLU):
        origin[_NAMES] = [documents.named, plans.names_fingerprint(shards)]
    folder = ShardFolder(output, len(shards), _SUFFIXES[command.written], origin)
    return Job(*saved, lender, command, skip_invalid, shards, folder)


def _digest(state: State) -> str:
    learned = hashlib.sha256(safetensors.torch.save(state.weights))
    learned.update(json.dumps(state.vocabularies).encode())
    return learned.hexdigest()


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
