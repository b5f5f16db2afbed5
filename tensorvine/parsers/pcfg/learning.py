"""Counts the grammar, trains the tagger, and tunes the policies."""

from collections.abc import Callable, Mapping

import torch

from tensorvine.constraints import BoundaryTagger
from tensorvine.errors import UserError
from tensorvine.parsers.base import State
from tensorvine.parsers.network.weights import prefixed
from tensorvine.parsers.pcfg import tuning
from tensorvine.parsers.pcfg.config import PcfgConfig
from tensorvine.parsers.pcfg.counting import Counts
from tensorvine.parsers.pcfg.objective import Examples, TaggerObjective
from tensorvine.parsers.pcfg.search import Search
from tensorvine.parsers.phrase import masking
from tensorvine.treebank import Sentence


def new_tagger(config: PcfgConfig) -> BoundaryTagger:
    return BoundaryTagger(
        order=config.tagger_order,
        hidden=config.hidden,
        layers=config.layers,
        buckets=config.buckets,
        fast=config.precision != "float32",
    )


def check_has_tagger(config: PcfgConfig) -> None:
    if config.constraints != "none" and not config.epochs:
        raise UserError("with epochs=0 there is no tagger, so constraints must be none")


class PcfgLearner:
    def __init__(self, config: PcfgConfig, device: torch.device) -> None:
        check_has_tagger(config)
        self._config, self._device = config, device
        self._counts = Counts()
        self._examples = Examples()
        self._tagger: BoundaryTagger | None = None
        self._tuned = masking.UNTUNED

    def check(self, sentence: Sentence) -> None:
        sentence.known_phrases()

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        for tree in sentences:
            self._counts.add(tree)
            if self._config.epochs:
                self._examples.add(tree)
        return {"phrases": sum(len(tree.known_phrases()) for tree in sentences)}

    def objectives(self) -> Mapping[str, Callable[[], TaggerObjective]]:
        return {"tagger": self._tagger_objective} if self._config.epochs else {}

    def _tagger_objective(self) -> TaggerObjective:
        self._tagger = new_tagger(self._config)
        return TaggerObjective(self._config, self._tagger, self._examples).to(self._device)

    def tune(self, dev: list[Sentence]) -> Mapping[str, float]:
        assert self._tagger is not None
        self._tuned = tuning.tune(Search(self._config, self._counts.state()), self._tagger, dev)
        return self._tuned

    def state(self) -> State:
        weights, vocabularies = self._counts.state()
        if self._tagger is not None:
            weights |= prefixed("tagger.", self._tagger)
        return State(weights | masking.as_weights(self._tuned), vocabularies)
