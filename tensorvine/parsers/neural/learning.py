"""Gathers the examples, and builds the parser's and the tokenizer's objectives."""

from collections import Counter
from collections.abc import Callable, Mapping
from itertools import chain

import torch
from torch import nn

from tensorvine.corpus.batches import by_length
from tensorvine.metrics import AttachmentScores
from tensorvine.parsers.base import Objective, Request, State
from tensorvine.parsers.network.encoder import new_encoder, stored
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.examples import Examples
from tensorvine.parsers.neural.network import Network
from tensorvine.parsers.neural.objective import ParserObjective
from tensorvine.parsers.neural.prediction import Predictor
from tensorvine.tokenizer import Tokenizer, TokenizerExamples, TokenizerObjective
from tensorvine.treebank import Sentence


class NeuralLearner:
    def __init__(self, config: NeuralConfig, device: torch.device) -> None:
        self._config, self._device = config, device
        self._examples, self._texts = Examples(config), TokenizerExamples()
        self._modules: dict[str, nn.Module] = {}
        self._vocabularies: dict[str, list[str]] = {}

    def check(self, sentence: Sentence) -> None:
        self._config.check_length(sentence)

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        counts: Counter[str] = Counter()
        for sentence in sentences:
            counts.update(self._examples.add(sentence))
            self._texts.add(sentence)
        return counts

    def objectives(self) -> Mapping[str, Callable[[], Objective]]:
        if not self._config.tokenizer_epochs:
            return {"parser": self._parser_objective}
        return {"parser": self._parser_objective, "tokenizer": self._tokenizer_objective}

    def _parser_objective(self) -> ParserObjective:
        config, examples, names = self._config, self._examples, self._examples.vocabularies()
        encoder = new_encoder(config, Counter(chain.from_iterable(examples.forms)))
        network = self._modules["network"] = Network(config, encoder, names).to(self._device)
        self._vocabularies |= {**names._asdict(), "encoder": encoder.description()}
        self._predictor = Predictor(config, network, names)
        return ParserObjective(config, network, examples, self._validate).to(self._device)

    def _tokenizer_objective(self) -> TokenizerObjective:
        rules = self._vocabularies["tokenizer"] = self._texts.rules()
        tokenizer = self._modules["tokenizer"] = Tokenizer(rules, fast=self._config.fast)
        epochs = self._config.tokenizer_epochs
        return TokenizerObjective(tokenizer, self._texts, epochs).to(self._device)

    @torch.no_grad()
    def _validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        scores = AttachmentScores()
        for indices in by_length(dev, self._config.cost):
            batch = [dev[index] for index in indices]
            for gold, (found,) in zip(batch, self._predictor.answer(batch, Request()), strict=True):
                scores.add(gold, found)
        return {name: scores.percentages()[name] for name in ("upos", "uas", "las")}

    def tune(self, dev: list[Sentence]) -> Mapping[str, float]:
        return {}

    def state(self) -> State:
        return State(stored(self._config, **self._modules), self._vocabularies)
