"""The training loop, for every kind of model. Only the first rank touches the model's folder."""

import hashlib
import json
import statistics
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch

from tensorvine.corpus.census import TreebankCensus
from tensorvine.corpus.inputs import Formats, input_files
from tensorvine.corpus.reader import RawText, Reader, read
from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.evaluation.scoring import score_model
from tensorvine.inference import folders, migrations
from tensorvine.inference.configs import overridden
from tensorvine.inference.locks import locked
from tensorvine.inference.model import read_model
from tensorvine.parsers import learner_class
from tensorvine.parsers.base import Learner, State
from tensorvine.parsers.config import Config
from tensorvine.parsers.network.objective import Objective
from tensorvine.training import checkpoints
from tensorvine.training.checkpoints import Checkpoint
from tensorvine.training.descent import Descent, seed_from
from tensorvine.training.ranks import ALONE, Ranks
from tensorvine.treebank import Sentence
from tensorvine.treebank.files import STANDARD_STREAM, StrPath, writing
from tensorvine.treebank.formats import Format
from tensorvine.treebank.text import Passage

LOG = "training-log.jsonl"
# What a checkpoint has digests of, so that a run resumes only on the same inputs.
_DIGESTED = {
    "training": "training sentences",
    "dev": "dev sentences",
    "text": "--text",
    "init": "weights from --init",
}


class TrainingInputs(NamedTuple):
    treebanks: Sequence[StrPath]
    dev: StrPath | None = None
    texts: Sequence[StrPath] = ()  # without annotation
    initial_model: StrPath | None = None


def train(
    config: Config,
    inputs: TrainingInputs,
    out: Path,
    device: torch.device,
    reader: Reader,
    *,
    resume: bool = False,
    overwrite: bool = False,
    ranks: Ranks = ALONE,
) -> None:
    """Run the `train` command, with the model's folder locked."""
    initial = None
    if inputs.initial_model is not None:
        config, initial = _initial_model(inputs.initial_model, config)
    ranks.check_alike({"config": config.model_dump(), "kind of device": device.type})
    with ExitStack() as held:
        ranks.from_first(lambda: held.enter_context(locked(out, "training")))
        if ranks.from_first(lambda: _must_train(out, config, resume=resume, overwrite=overwrite)):
            earlier = ranks.from_first(lambda: _unfinished(out, config) if resume else None)
            if earlier and (outdated := migrations.outdated_keys(earlier.config)):
                begun = migrations.migrated_config(earlier.config, out)
                config = overridden(config, {key: getattr(begun, key) for key in outdated})
            run = _Run(learner_class(config.model)(config, device), out, reader.reporter, ranks)
            if initial:
                run.start_from(initial)
            _train(run, inputs, reader, earlier)
        else:
            reader.reporter.say(f"the run in {out} has finished; --overwrite trains again")


def _initial_model(name: StrPath, config: Config) -> tuple[Config, State]:
    """Read the model to fine-tune, and give the config its sizes."""
    saved, state = read_model(name, None)
    if saved.model != config.model:
        raise UserError(
            f"this is a {saved.model} model, and the config trains {config.model}", name
        )
    inherited = {key: getattr(saved, key) for key in learner_class(config.model).inherited_keys}
    for key, value in inherited.items():
        if getattr(config, key) != value and not config.is_default(key):
            raise UserError(f"the model has {key}={value}, which fine-tuning cannot change", name)
    return overridden(config, inherited), state


def _train(run: "_Run", given: TrainingInputs, reader: Reader, earlier: Checkpoint | None) -> None:
    """Read the treebanks, train each network, tune, save the model, and score it."""
    learner, ranks, train_files, dev_file = run.learner, run.ranks, given.treebanks, given.dev
    inputs = [*train_files, *given.texts, *learner.find_other_inputs(train_files, dev_file)]
    inputs += [] if dev_file is None else [dev_file]
    input_files(inputs)
    if ranks.size > 1 and STANDARD_STREAM in inputs:
        raise UserError("every rank reads the treebank, so it cannot be standard input")
    reporter = reader.reporter
    if given.texts:
        learner.learn_text(run.digested_text(_passages(given.texts, reader)))

    sentences = chain.from_iterable(_training_trees(learner, path, reader) for path in train_files)
    totals = learner.fit(run.digested(sentences, "training"))
    run.record("train", {**totals, "skipped": reporter.skipped})

    dev: list[Sentence] = []
    if learner.uses_dev:
        # It is read now, so that a fault in the dev file does not cost the training.
        if dev_file is not None:
            dev = list(run.digested(learner.read_dev(dev_file, reader), "dev"))
            if not dev:
                raise UserError("no sentences to score", dev_file)
        run.descend(dev, earlier)
    if not ranks.first:
        return
    if learner.uses_dev and not dev:
        kept = "the last epoch is kept, and " if learner.objectives() else ""
        reporter.say(f"with no dev sentences, {kept}nothing is tuned")
    if dev and (tuned := learner.tune(dev)):
        run.record("tuned", tuned)

    state = learner.state()
    run.save_model(state)
    if dev_file is not None:
        parser = learner.parser_class(learner.config, state, learner.device)
        gold = reporter.valid(dev, parser.check) if dev else parser.read_gold(dev_file, reader)
        run.record("dev", score_model(parser, gold, dev_file), "dev, on gold tokens")
        run.save_log()


def _training_trees(learner: Learner, path: StrPath, reader: Reader) -> Iterator[Sentence]:
    """Stream one treebank, and then warn if it has little to learn from."""
    census = TreebankCensus()
    for sentence in learner.read_training(path, reader):
        census.add(sentence)
        yield sentence
    if not census.words:
        raise UserError("no sentences to train on", path)
    for warning in census.warnings():
        reader.reporter.say(f"warning: {path}: {warning}")


def _passages(paths: Sequence[StrPath], reader: Reader) -> Iterator[Passage]:
    formats = Formats([Format.TEXT], Format.TEXT)
    for part in chain.from_iterable(reader.sections(paths, "reading text", formats)):
        content = read(part, formats, reader.reporter)
        assert isinstance(content, RawText)
        yield from content.passages


class _Run:
    """One training run's folder, with its log and its checkpoint."""

    def __init__(self, learner: Learner, out: Path, reporter: Reporter, ranks: Ranks) -> None:
        self.learner, self._out, self._reporter, self.ranks = learner, out, reporter, ranks
        self._checkpoint = Checkpoint(learner.config.to_save(), {"training": "", "dev": ""})
        self._beside_older_model = (out / folders.MANIFEST).exists()

    def start_from(self, initial: State) -> None:
        self.learner.start_from(initial)
        self._checkpoint.data["init"] = hashlib.sha256(
            safetensors.torch.save(initial.weights)
        ).hexdigest()

    def digested(self, sentences: Iterable[Sentence], name: str) -> Iterator[Sentence]:
        """Pass sentences on, and hash what they say, so that their file may be moved or resaved."""
        digest = hashlib.sha256()
        for sentence in sentences:
            words = [
                (w.form, w.upos, w.xpos, w.feats, w.head, w.deprel, w.misc)
                for w in self.learner.words_read(sentence)
            ]
            digest.update(json.dumps([words, sentence.other_lines, sentence.phrases]).encode())
            yield sentence
        self._checkpoint.data[name] = digest.hexdigest()

    def digested_text(self, passages: Iterable[Passage]) -> Iterator[Passage]:
        digest = hashlib.sha256()
        for passage in passages:
            digest.update(passage.text.encode())
            yield passage
        self._checkpoint.data["text"] = digest.hexdigest()

    def record(self, event: str, figures: Mapping[str, float], title: str | None = None) -> None:
        self._reporter.say(f"{title or event}: {_listed(figures)}")
        self._checkpoint.log.append({"event": event, **figures})

    def descend(self, dev: list[Sentence], earlier: Checkpoint | None) -> None:
        """Train each of the learner's networks, from where an earlier run stopped."""
        run = self._checkpoint
        self.ranks.check_alike({_DIGESTED[name]: own for name, own in run.data.items()})
        if earlier:
            for name, what in _DIGESTED.items():
                if earlier.data.get(name) != run.data.get(name):
                    raise UserError(f"cannot resume: the run there had other {what}", self._out)
            run.log, run.stages = earlier.log, earlier.stages
        try:
            for name, build in self.learner.objectives().items():
                seed = self.learner.config.seed, name
                seed_from(*seed)
                self._follow(name, Descent(build(), seed, run.stages.get(name), self.ranks), dev)
        except KeyboardInterrupt:
            self._reporter.say("interrupted; the same command with --resume goes on")
            raise

    def _follow(self, name: str, descent: Descent, dev: list[Sentence]) -> None:
        """Run one network's descent, and save a checkpoint whenever it pauses."""
        epochs, run = descent.objective.schedule.epochs, self._checkpoint
        pauses = descent.run(dev, self._reporter.bar(name, epochs=epochs))
        if not self.ranks.first:
            deque(pauses, maxlen=0)
            return
        if not run.stages:  # from here on, --resume finds this run and not an older one
            checkpoints.save(self._out, run)
        self.save_log()
        started, times = time.perf_counter(), []
        for figures in pauses:
            if figures:
                times.append(time.perf_counter() - started)
                started += times[-1]
                self._reporter.say(f"{name}: {_epoch_line(figures, descent.objective, times)}")
                run.log.append(
                    {"event": "descent", "network": name, **figures, "seconds": times[-1]}
                )
            run.stages[name] = descent.snapshot()
            checkpoints.save(self._out, run)
            self.save_log()

    def save_model(self, state: State) -> None:
        folders.save(self._out, self.learner.config, state)
        self._beside_older_model = False
        self.save_log()
        checkpoints.remove(self._out)
        self._reporter.say(f"saved the model in {self._out}")

    def save_log(self) -> None:
        """While the folder holds an older model, that model's log stays."""
        if not self._beside_older_model:
            with writing(self._out / LOG) as stream:
                stream.writelines(json.dumps(own).encode() + b"\n" for own in self._checkpoint.log)


def _listed(figures: Mapping[str, float]) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {round(own, 3):,}" for name, own in figures.items())


def _epoch_line(figures: Mapping[str, float], objective: Objective, times: list[float]) -> str:
    """Say how an epoch went. `times` has its seconds last, after those of the epochs before it."""
    scores, epochs = dict(figures), objective.schedule.epochs
    epoch, loss, best = scores.pop("epoch"), scores.pop("loss"), scores.pop("best_epoch", None)
    parts = [f"epoch {epoch}/{epochs}, loss {loss:.3f}"]
    if scores:
        parts.append(f"dev, on {objective.scored_on}: {_listed(scores)}")
    pace = _duration(times[-1])
    if best:
        pace += f", keeping epoch {best}"
    elif epoch < epochs:
        pace += f", about {_duration((epochs - epoch) * statistics.median(times[-5:]))} left"
    return "; ".join([*parts, pace])


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{0 if seconds >= 10 else 1}f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _must_train(out: Path, config: Config, *, resume: bool, overwrite: bool) -> bool:
    """Return False for a finished run that is resumed, and refuse to replace work unasked."""
    if out.exists() and not out.is_dir():
        raise UserError("expected a folder, found a file", out)
    if (out / folders.CHECKPOINT).exists():
        if not (resume or overwrite):
            advice = "--resume goes on with it, and --overwrite starts again"
            raise UserError(f"there is an unfinished run here; {advice}", out)
        return True
    if not (out / folders.MANIFEST).exists() or (overwrite and folders.has_model_data(out)):
        return True
    folders.saved_config(out)  # raises if the file is someone else's
    if overwrite:
        return True
    if not resume:
        raise UserError("there is a model here already; --overwrite replaces it", out)
    _check_same_config(folders.saved_keys(out), out / folders.MANIFEST, config)
    return False


def _unfinished(out: Path, config: Config) -> Checkpoint | None:
    if not (out / folders.CHECKPOINT).exists():
        return None
    earlier = checkpoints.load(out)
    _check_same_config(earlier.config, out / folders.CHECKPOINT, config)
    return earlier


def _check_same_config(saved: Mapping[str, Any], path: Path, config: Config) -> None:
    free = migrations.outdated_keys(saved)
    for key, value in migrations.migrated_config(saved, path).to_save().items():
        if key not in free and getattr(config, key, None) != value:
            problem = f"cannot resume: the run there has another config, with {key}={value}"
            raise UserError(problem, path.parent)
