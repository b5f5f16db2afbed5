"""A training run's folder: its log, its checkpoint, and whether it may be resumed or replaced."""

import hashlib
import json
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch

from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.inference import folders, migrations
from tensorvine.parsers.base import Learner, State
from tensorvine.parsers.config import Config
from tensorvine.training import checkpoints
from tensorvine.training.checkpoints import Checkpoint
from tensorvine.training.descent import Descent, seed_from
from tensorvine.training.progress import epoch_line, listed
from tensorvine.training.ranks import Ranks
from tensorvine.treebank import Sentence
from tensorvine.treebank.files import writing
from tensorvine.treebank.text import Passage

LOG = "training-log.jsonl"
# What a checkpoint has digests of, so that a run resumes only on the same inputs.
_DIGESTED = {
    "training": "training sentences",
    "dev": "dev sentences",
    "lemmas": "lemmas",
    "text": "raw text; give the same --text as before",
    "init": "initial weights; give the same --init as before",
}


class TrainingRun:
    """One training run's folder, with its log and its checkpoint."""

    def __init__(self, learner: Learner, out: Path, reporter: Reporter, ranks: Ranks) -> None:
        self.learner, self._out, self._reporter, self.ranks = learner, out, reporter, ranks
        self._checkpoint = Checkpoint(learner.config.to_save(), {"training": "", "dev": ""})
        self._beside_older_model = (out / folders.MANIFEST).exists()

    def start_from(self, initial: State) -> None:
        self.learner.start_from(initial)
        weights = safetensors.torch.save(initial.weights)
        self._checkpoint.data["init"] = hashlib.sha256(weights).hexdigest()

    def digested(self, sentences: Iterable[Sentence], name: str) -> Iterator[Sentence]:
        """Pass sentences on, and hash what they say, so that their file may be moved or resaved."""
        digest, lemmas = hashlib.sha256(), hashlib.sha256()
        for sentence in sentences:
            lemmas.update(json.dumps([word.lemma for word in sentence.words]).encode())
            words = [
                (w.form, w.upos, w.xpos, w.feats, w.head, w.deprel, w.misc)
                for w in self.learner.words_read(sentence)
            ]
            digest.update(json.dumps([words, sentence.other_lines, sentence.phrases]).encode())
            yield sentence
        self._checkpoint.data[name] = digest.hexdigest()
        if name == "training":
            self._checkpoint.data["lemmas"] = lemmas.hexdigest()

    def digested_text(self, passages: Iterable[Passage]) -> Iterator[Passage]:
        digest = hashlib.sha256()
        for passage in passages:
            digest.update(passage.text.encode())
            yield passage
        self._checkpoint.data["text"] = digest.hexdigest()

    def record(self, event: str, figures: Mapping[str, float], title: str | None = None) -> None:
        self._reporter.say(f"{title or event}: {listed(figures)}")
        self._checkpoint.log.append({"event": event, **figures})

    def descend(self, dev: list[Sentence], earlier: Checkpoint | None) -> None:
        """Train each of the learner's networks, from where an earlier run stopped."""
        run = self._checkpoint
        self.ranks.check_alike({_DIGESTED[name]: own for name, own in run.data.items()})
        if earlier:
            earlier.data.setdefault("lemmas", run.data["lemmas"])  # older runs learned none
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
                self._reporter.say(f"{name}: {epoch_line(figures, descent.objective, times)}")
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


def must_train(out: Path, config: Config, *, resume: bool, overwrite: bool) -> bool:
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


def unfinished(out: Path, config: Config) -> Checkpoint | None:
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
