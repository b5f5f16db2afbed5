"""The training loop, for every kind of model. Only the first rank touches the model's folder."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import torch

from tensorvine.corpus.census import TreebankCensus
from tensorvine.corpus.inputs import Formats, input_files
from tensorvine.corpus.reader import RawText, Reader, read
from tensorvine.errors import UserError
from tensorvine.evaluation.scoring import score_model
from tensorvine.inference import migrations
from tensorvine.inference.configs import overridden
from tensorvine.inference.locks import locked
from tensorvine.inference.model import read_model
from tensorvine.parsers import learner_class
from tensorvine.parsers.base import Learner, State
from tensorvine.parsers.config import Config
from tensorvine.training.checkpoints import Checkpoint
from tensorvine.training.ranks import ALONE, Ranks
from tensorvine.training.runs import TrainingRun, must_train, unfinished
from tensorvine.treebank import Sentence
from tensorvine.treebank.files import STANDARD_STREAM, StrPath
from tensorvine.treebank.formats import Format
from tensorvine.treebank.text import Passage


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
        if ranks.from_first(lambda: must_train(out, config, resume=resume, overwrite=overwrite)):
            earlier = ranks.from_first(lambda: unfinished(out, config) if resume else None)
            if earlier and (outdated := migrations.outdated_keys(earlier.config)):
                begun = migrations.migrated_config(earlier.config, out)
                config = overridden(config, {key: getattr(begun, key) for key in outdated})
            run = TrainingRun(
                learner_class(config.model)(config, device), out, reader.reporter, ranks
            )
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


def _train(
    run: TrainingRun, given: TrainingInputs, reader: Reader, earlier: Checkpoint | None
) -> None:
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
    formats = Formats([Format.TEXT, Format.CONLLU, Format.BRACKETS])
    for part in chain.from_iterable(reader.sections(paths, "reading text", formats)):
        content = read(part, formats, reader.reporter)
        if not isinstance(content, RawText):
            raise UserError("--text takes raw text; a treebank goes after --train", part[0].source)
        yield from content.passages
