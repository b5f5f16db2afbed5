"""The training loop, for every kind of model. Only the first rank touches the model's folder."""

import hashlib
import json
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from tensorvine.corpus.batches import windows
from tensorvine.corpus.pairs import heads_for_dev, read_pairs
from tensorvine.corpus.reader import Reader, check_inputs
from tensorvine.errors import UserError
from tensorvine.evaluation.scoring import TREE_KINDS, gold_sentences, score_model
from tensorvine.inference import folders
from tensorvine.inference.configs import make_config
from tensorvine.inference.model import Model
from tensorvine.parsers import parser_class
from tensorvine.parsers.base import Config, Converter, ConverterConfig, Learner
from tensorvine.training import checkpoints
from tensorvine.training.checkpoints import Checkpoint
from tensorvine.training.descent import Descent, seed_from
from tensorvine.training.ranks import ALONE, Ranks
from tensorvine.treebank import Sentence
from tensorvine.treebank.files import STANDARD_STREAM, StrPath, writing
from tensorvine.treebank.heads import Pair

LOG = "training-log.jsonl"


class _Log:
    """While the folder holds an older model, that model's log stays."""

    def __init__(self, out: Path, reader: Reader, entries: list[dict[str, Any]]) -> None:
        self._out, self._reader, self.entries = out, reader, entries
        self.beside_older_model = (out / folders.MANIFEST).exists()

    def record(self, event: str, figures: Mapping[str, float], network: str | None = None) -> None:
        shown = (f"{name.replace('_', ' ')} {round(value, 3):,}" for name, value in figures.items())
        self._reader.say(f"{network or event}: {', '.join(shown)}")
        self.entries.append(
            {"event": event, **({"network": network} if network else {}), **figures}
        )

    def save(self) -> None:
        if not self.beside_older_model:
            with writing(self._out / LOG) as stream:
                stream.write("".join(json.dumps(entry) + "\n" for entry in self.entries).encode())


def must_train(out: Path, config: Config, *, resume: bool, overwrite: bool) -> bool:
    """False for a finished run that is resumed. Refuses to replace what was not meant to go."""
    if out.exists() and not out.is_dir():
        raise UserError("expected a folder, found a file", out)
    if (out / folders.CHECKPOINT).exists():
        if not (resume or overwrite):
            advice = "--resume goes on with it, and --overwrite starts again"
            raise UserError(f"there is an unfinished run here; {advice}", out)
        return True
    if not (out / folders.MANIFEST).exists() or (overwrite and folders.has_model_data(out)):
        return True
    saved = folders.saved_config(out)  # raises if the file is someone else's
    if overwrite:
        return True
    if not resume:
        raise UserError("there is a model here already; --overwrite replaces it", out)
    _check_same_config(saved, config, out)
    return False


def _check_same_config(saved: Config, config: Config, out: Path) -> None:
    free = (*saved.unsaved, *saved.superseded())
    for key, value in saved:
        if key not in free and getattr(config, key, None) != value:
            problem = f"cannot resume: the run there has another config, with {key}={value}"
            raise UserError(problem, out)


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
    *,
    resume: bool = False,
    ranks: Ranks = ALONE,
) -> None:
    inputs = [train_file] if dev_file is None else [train_file, dev_file]
    heads = dev_heads = None
    if isinstance(config, ConverterConfig):
        heads, dev_heads = config.heads, heads_for_dev(config.heads, config.dev_heads, dev_file)
    inputs += filter(None, [heads, dev_heads])
    check_inputs(inputs)
    if ranks.size > 1 and STANDARD_STREAM in inputs:
        raise UserError("every rank reads the treebank, so it cannot be standard input")
    earlier = ranks.from_first(lambda: _unfinished(out, config) if resume else None)
    kind = parser_class(config.model)
    learner = kind.learner(config, device)
    run = Checkpoint(config.lasting(), {"training": "", "dev": ""})

    def read(
        path: StrPath,
        heads: str | None,
        task: str,
        check: Callable[[Sentence], object],
        left_out: Counter[str] | None = None,
    ) -> Iterator[Sentence]:
        if isinstance(learner, Converter):
            return read_pairs(path, heads or learner.head_rules, task, check, reader, left_out)
        return reader.sentences([path], task, check, [kind.trees])

    left_out: Counter[str] = Counter()
    sentences = read(train_file, heads, "training", learner.check, left_out)
    totals = fit(learner, _digested(sentences, run.data, "training"))
    if not totals:
        raise UserError("no sentences to train on", train_file)
    totals.update(left_out)
    log = _Log(out, reader, run.log)
    log.record("train", {**totals, "skipped": reader.skipped})

    dev: list[Sentence] = []
    tunes = bool(learner.objectives()) or getattr(learner, "tunes", False)
    if tunes:
        # Read now, so that a fault in the dev file does not cost the training.
        if dev_file is not None:
            whole = TREE_KINDS[kind.trees].require
            sentences = reader.valid(read(dev_file, dev_heads, "reading", whole), learner.check)
            dev = list(_digested(sentences, run.data, "dev"))
            if not dev:
                raise UserError("no sentences to score", dev_file)
        ranks.check_alike({f"{name} sentences": digest for name, digest in run.data.items()})
        if earlier:
            _take_over(earlier, run, out)
        try:
            _descend(learner, dev, run, config.training_seed, out, log, reader, ranks)
        except KeyboardInterrupt:
            reader.say("interrupted; the same command with --resume goes on")
            raise
    if not ranks.first:
        return
    if tunes:
        if not dev:
            kept = "the last epoch is kept, and " if learner.objectives() else ""
            reader.say(f"with no dev sentences, {kept}nothing is tuned")
        elif tuned := learner.tune(dev):
            log.record("tuned", tuned)

    state = learner.state()
    folders.save(out, config, state)
    log.beside_older_model = False
    log.save()
    checkpoints.remove(out)
    reader.say(f"saved the model in {out}")
    if dev_file is not None:
        model = Model(config, state, device)
        gold = (
            reader.valid(dev, model.parser.check)
            if dev
            else gold_sentences(model, dev_file, reader)
        )
        log.record("dev", score_model(model, gold, dev_file))
        log.save()


def _unfinished(out: Path, config: Config) -> Checkpoint | None:
    if not (out / folders.CHECKPOINT).exists():
        return None
    earlier = checkpoints.load(out)
    _check_same_config(make_config(earlier.config, out / folders.CHECKPOINT), config, out)
    return earlier


def _digested(
    sentences: Iterable[Sentence], digests: dict[str, str], name: str
) -> Iterator[Sentence]:
    """Of what the file says, so that it may be moved, or saved with other line ends."""
    digest = hashlib.sha256()
    for sentence in sentences:
        given = sentence.dependencies.words if isinstance(sentence, Pair) else []
        words = [
            (w.form, w.upos, w.xpos, w.feats, w.head, w.deprel, w.misc)
            for w in sentence.words + given
        ]
        digest.update(json.dumps([words, sentence.other_lines, sentence.phrases]).encode())
        yield sentence
    digests[name] = digest.hexdigest()


def _take_over(earlier: Checkpoint, run: Checkpoint, out: Path) -> None:
    for name, digest in run.data.items():
        if earlier.data[name] != digest:
            raise UserError(f"cannot resume: the run there had other {name} sentences", out)
    run.log[:], run.stages = earlier.log, earlier.stages


def _descend(
    learner: Learner,
    dev: list[Sentence],
    run: Checkpoint,
    seed: int,
    out: Path,
    log: _Log,
    reader: Reader,
    ranks: Ranks,
) -> None:
    for name, build in learner.objectives().items():
        seed_from(seed, name)
        descent = Descent(build(), (seed, name), run.stages.get(name), ranks)
        pauses = descent.run(dev, reader.bar([], name))
        if not ranks.first:
            deque(pauses, maxlen=0)
            continue
        if not run.stages:  # from here on, --resume finds this run and not an older one
            checkpoints.save(out, run)
        log.save()
        started = time.perf_counter()
        for figures in pauses:
            if figures:
                log.record("descent", {**figures, "seconds": time.perf_counter() - started}, name)
                started = time.perf_counter()
            run.stages[name] = descent.snapshot()
            checkpoints.save(out, run)
            log.save()
