"""The training loop, for every kind of model."""

import json
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from tensorvine.errors import UserError
from tensorvine.parsers import parser_class
from tensorvine.parsers.protocol import Config, Learner
from tensorvine.runs import folders
from tensorvine.runs.batching import windows
from tensorvine.runs.corpus import Reader
from tensorvine.runs.evaluation import gold_sentences, score_model
from tensorvine.runs.models import Model
from tensorvine.treebank import Sentence
from tensorvine.treebank.files import StrPath, writing

LOG = "log.jsonl"


def check_destination(out: Path, config: Config, *, resume: bool, overwrite: bool) -> None:
    """Refuse, before any work, to replace a model that was not meant to go."""
    if out.exists() and not out.is_dir():
        raise UserError("expected a folder, found a file", out)
    if not (out / folders.MANIFEST).exists():
        return
    saved = folders.saved_config(out)
    if resume and not overwrite and saved != config:
        raise UserError("cannot resume: the model there has another config", out)
    if not (resume or overwrite):
        raise UserError("there is a model here already; --overwrite replaces it", out)


def fit(learner: Learner, sentences: Iterable[Sentence]) -> Counter[str]:
    """One pass over checked sentences. Gives the counts for the log."""
    totals: Counter[str] = Counter()
    for batch in windows(sentences):
        totals.update(sentences=len(batch), words=sum(map(len, batch)))
        totals.update(learner.learn(batch))
    return totals


def train(
    config: Config,
    train_file: StrPath,
    dev_file: StrPath | None,
    out: Path,
    device: torch.device,
    reader: Reader,
) -> None:
    log: list[dict[str, Any]] = []

    def record(event: str, figures: dict[str, Any]) -> None:
        log.append({"event": event, **figures})
        shown = (f"{name.replace('_', ' ')} {round(value, 2):,}" for name, value in figures.items())
        reader.say(f"{event}: {', '.join(shown)}")

    learner = parser_class(config.model).learner(config, device)
    totals = fit(learner, reader.sentences([train_file], "training", learner.check))
    if not totals:
        raise UserError("no sentences to train on", train_file)
    record("train", {**totals, "skipped": reader.skipped})
    state = learner.state()
    if dev_file is not None:
        model = Model(config, state, device)
        record("dev", score_model(model, gold_sentences(model, dev_file, reader), dev_file))

    folders.save(out, config, state)
    with writing(out / LOG) as stream:
        stream.writelines(f"{json.dumps(entry)}\n".encode() for entry in log)
    reader.say(f"saved the model in {out}")
