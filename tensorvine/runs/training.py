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
from tensorvine.runs.corpus import Reader, check_inputs
from tensorvine.runs.evaluation import gold_sentences, score_model
from tensorvine.runs.models import Model
from tensorvine.treebank import Sentence
from tensorvine.treebank.files import StrPath, writing

LOG = "training-log.jsonl"


def must_train(out: Path, config: Config, *, resume: bool, overwrite: bool) -> bool:
    """False for a finished run that is resumed. Refuses to replace what was not meant to go."""
    if out.exists() and not out.is_dir():
        raise UserError("expected a folder, found a file", out)
    if not (out / folders.MANIFEST).exists() or (overwrite and folders.has_model_data(out)):
        return True
    saved = folders.saved_config(out)  # raises if the file is someone else's
    if overwrite:
        return True
    if not resume:
        raise UserError("there is a model here already; --overwrite replaces it", out)
    if saved != config:
        raise UserError("cannot resume: the model there has another config", out)
    return False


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
    check_inputs([train_file] if dev_file is None else [train_file, dev_file])
    log: list[str] = []

    def record(event: str, figures: dict[str, Any]) -> None:
        shown = (f"{name.replace('_', ' ')} {round(value, 2):,}" for name, value in figures.items())
        reader.say(f"{event}: {', '.join(shown)}")
        log.append(json.dumps({"event": event, **figures}) + "\n")
        with writing(out / LOG) as stream:
            stream.write("".join(log).encode())

    learner = parser_class(config.model).learner(config, device)
    totals = fit(learner, reader.sentences([train_file], "training", learner.check))
    if not totals:
        raise UserError("no sentences to train on", train_file)
    state = learner.state()
    # Saved first, so that a fault in the dev file does not cost the training.
    folders.save(out, config, state)
    record("train", {**totals, "skipped": reader.skipped})
    reader.say(f"saved the model in {out}")
    if dev_file is not None:
        model = Model(config, state, device)
        record("dev", score_model(model, gold_sentences(model, dev_file, reader), dev_file))
