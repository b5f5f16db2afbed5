"""The training loop, for every kind of model."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import torch

from tensorvine.errors import UserError
from tensorvine.parsers import parser_class
from tensorvine.parsers.protocol import Config, Learner
from tensorvine.runs import folders
from tensorvine.runs.batching import windows
from tensorvine.runs.corpus import Reader, check_inputs
from tensorvine.runs.descent import descend
from tensorvine.runs.evaluation import gold_sentences, score_model
from tensorvine.runs.models import Model
from tensorvine.treebank import Sentence
from tensorvine.treebank.files import StrPath, writing

LOG = "training-log.jsonl"


class _Log:
    """It is written only beside the model that it tells of."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._lines: list[str] = []

    def record(self, event: str, figures: Mapping[str, float]) -> None:
        shown = (f"{name.replace('_', ' ')} {round(value, 3):,}" for name, value in figures.items())
        self._reader.say(f"{event}: {', '.join(shown)}")
        self._lines.append(json.dumps({"event": event, **figures}) + "\n")

    def save(self, out: Path) -> None:
        with writing(out / LOG) as stream:
            stream.write("".join(self._lines).encode())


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
    log = _Log(reader)
    kind = parser_class(config.model)
    learner = kind.learner(config, device)
    totals = fit(learner, reader.sentences([train_file], "training", learner.check, [kind.trees]))
    if not totals:
        raise UserError("no sentences to train on", train_file)
    log.record("train", {**totals, "skipped": reader.skipped})

    dev: list[Sentence] | None = None
    torch.manual_seed(getattr(config, "seed", 0))
    if objective := learner.objective():
        # Read now, so that a fault in the dev file does not cost the training.
        if dev_file is not None:
            dev = list(reader.sentences([dev_file], "reading", learner.check, [kind.trees]))
            if not dev:
                raise UserError("no sentences to score", dev_file)
        for figures in descend(objective, dev or [], reader.bar([], "descending")):
            log.record("descent", figures)
        if dev:
            log.record("tuned", learner.tune(dev))
        else:
            reader.say("with no dev sentences, settings that are auto keep their defaults")

    state = learner.state()
    folders.save(out, config, state)
    log.save(out)
    reader.say(f"saved the model in {out}")
    if dev_file is not None:
        model = Model(config, state, device)
        gold = (
            gold_sentences(model, dev_file, reader)
            if dev is None
            else _parsable(dev, model, reader)
        )
        log.record("dev", score_model(model, gold, dev_file))
        log.save(out)


def _parsable(dev: list[Sentence], model: Model, reader: Reader) -> Iterator[Sentence]:
    for sentence in dev:
        valid = False
        with reader.skipping():
            model.parser.check(sentence)
            valid = True
        if valid:
            yield sentence
