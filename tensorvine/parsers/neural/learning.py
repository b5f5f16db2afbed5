"""Gathers the examples, and builds the parser's and the tokenizer's objectives."""

from collections import Counter
from collections.abc import Callable, Mapping
from itertools import chain

import torch
from torch import Tensor, nn

from tensorvine.parsers.base import State
from tensorvine.parsers.dependency.learning import DependencyLearner
from tensorvine.parsers.network.encoder import new_encoder
from tensorvine.parsers.network.objective import Objective
from tensorvine.parsers.network.tokenizer_objective import TokenizerObjective
from tensorvine.parsers.network.weights import stored
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.examples import NeuralExamples
from tensorvine.parsers.neural.network import DependencyNetwork
from tensorvine.parsers.neural.objective import DependencyObjective
from tensorvine.parsers.neural.parser import NeuralParser
from tensorvine.tokenizer import Tokenizer, TokenizerExamples
from tensorvine.treebank import Sentence


class NeuralLearner(DependencyLearner):
    parser_class = NeuralParser
    config: NeuralConfig

    def __init__(self, config: NeuralConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self._examples, self._texts = NeuralExamples(config), TokenizerExamples()
        self._networks: dict[str, nn.Module] = {}
        self._vocabularies: dict[str, list[str]] = {}

    def check(self, sentence: Sentence) -> None:
        self.config.check_length(sentence)

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        counts: Counter[str] = Counter()
        for sentence in sentences:
            counts.update(self._examples.add(sentence))
            self._texts.add(sentence)
        return {**counts, **super().learn(sentences)}

    def objectives(self) -> Mapping[str, Callable[[], Objective]]:
        tokenizer = {"tokenizer": self._tokenizer_objective} if self.config.tokenizer_epochs else {}
        return {"parser": self._parser_objective, **tokenizer, **super().objectives()}

    def _parser_objective(self) -> Objective:
        config, examples, names = self.config, self._examples, self._examples.vocabularies()
        encoder = new_encoder(config, Counter(chain.from_iterable(examples.forms)))
        network = self._networks["network"] = DependencyNetwork(config, encoder, names)
        self._vocabularies |= {**names._asdict(), "encoder": encoder.description()}
        return DependencyObjective(config, network, examples).to(self.device)

    def _tokenizer_objective(self) -> Objective:
        rules = self._vocabularies["tokenizer"] = self._texts.rules()
        tokenizer = self._networks["tokenizer"] = Tokenizer(rules, fast=self.config.fast)
        epochs = self.config.tokenizer_epochs
        return TokenizerObjective(tokenizer, self._texts, epochs).to(self.device)

    def state_without_tagger(self) -> State:
        weights: dict[str, Tensor] = {}
        for name, network in self._networks.items():
            weights |= stored(name, network, self.config.storage)
        return State(weights, self._vocabularies)


LEARNER = NeuralLearner
