"""Loads the network, and parses with it."""

from collections import Counter
from typing import ClassVar

import torch

from tensorvine.constraints import Masker
from tensorvine.distributions import Cell
from tensorvine.parsers.base import Config, State
from tensorvine.parsers.network.encoder import restore, saved_encoder
from tensorvine.parsers.spans.config import SpansConfig
from tensorvine.parsers.spans.learning import LONGEST, SpansLearner, check_length, cost
from tensorvine.parsers.spans.network import Network, Vocabularies
from tensorvine.parsers.spans.search import Search
from tensorvine.treebank import Sentence
from tensorvine.treebank.formats import Format


class SpansParser:
    config_class: ClassVar[type[Config]] = SpansConfig
    reads: ClassVar[tuple[Format, ...]] = (Format.TOKENS, Format.BRACKETS, Format.CONLLU)
    trees: ClassVar[Format] = Format.BRACKETS

    def __init__(self, config: SpansConfig, state: State, device: torch.device) -> None:
        self.counts: Counter[str] = Counter()
        self.masker: Masker | None = None
        self._policies = config.policies(state.weights)
        names = Vocabularies._make(state.vocabularies[name] for name in Vocabularies._fields)
        with torch.random.fork_rng([]):  # loading a model must not move the caller's seed
            network = Network(config, saved_encoder(config, state), names)
        restore(config, state.weights, device, network=network)
        self.search = Search(network, names)

    @staticmethod
    def learner(config: SpansConfig, device: torch.device) -> SpansLearner:
        return SpansLearner(config, device)

    def check(self, sentence: Sentence) -> None:
        check_length(sentence, LONGEST)

    def cost(self, words: int) -> int:
        return cost(words)

    def predict(self, sentences: list[Sentence]) -> list[Sentence]:
        encoded = self.search.network([sentence.forms for sentence in sentences])
        return self.search.parse(sentences, encoded, self._policies)

    def oracle(self, gold: Sentence) -> Sentence:
        """The gold phrases whose cells the mask leaves open."""
        states = self.search.cells(self.search.network([gold.forms]), self._policies)[0].tolist()
        kept = [own for own in gold.known_phrases() if states[own.first][own.last] == Cell.OPEN]
        return gold.with_phrases([word.xpos for word in gold.words], kept)
