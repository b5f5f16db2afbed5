"""Loads the networks, and segments, tags and parses with them."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import ClassVar

import torch

from tensorvine.constraints import Masker
from tensorvine.errors import UserError
from tensorvine.parsers.base import Config, Request, State
from tensorvine.parsers.dependency.fitting import nearest_parse
from tensorvine.parsers.dependency.head_tagging import TaggerLearner
from tensorvine.parsers.network.encoder import restore, saved_encoder
from tensorvine.parsers.neural.boundaries import sentence_ends
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.learning import NeuralLearner
from tensorvine.parsers.neural.network import Network, Vocabularies
from tensorvine.parsers.neural.prediction import Predictor
from tensorvine.tokenizer import Tokenizer, segment
from tensorvine.treebank import Sentence, lift
from tensorvine.treebank.formats import Format
from tensorvine.treebank.text import Passage


class NeuralParser:
    config_class: ClassVar[type[Config]] = NeuralConfig
    reads: ClassVar[tuple[Format, ...]] = (
        Format.TEXT,
        Format.TOKENS,
        Format.CONLLU,
        Format.BRACKETS,
    )
    trees: ClassVar[Format] = Format.CONLLU

    def __init__(self, config: NeuralConfig, state: State, device: torch.device) -> None:
        self._config, self.single_root = config, config.single_root
        self.masker: Masker | None = None
        names = Vocabularies._make(state.vocabularies[name] for name in Vocabularies._fields)
        with torch.random.fork_rng([]):  # loading a model must not move the caller's seed
            self._network = Network(config, saved_encoder(config, state), names)
        restore(config, state.weights, device, network=self._network)
        predictor = Predictor(config, self._network, names, state.weights)
        self.answer, self.counts = predictor.answer, predictor.counts
        self._rules = state.vocabularies.get("tokenizer")
        self._tokenizer_weights = {
            name: part for name, part in state.weights.items() if name.startswith("tokenizer.")
        }

    @staticmethod
    def learner(config: NeuralConfig, device: torch.device) -> TaggerLearner:
        return TaggerLearner(NeuralLearner(config, device), config, device, NeuralParser)

    @cached_property
    def _tokenizer(self) -> Tokenizer:
        if self._rules is None:
            raise UserError("this model has no tokenizer for raw text; give it --from tokens")
        with torch.random.fork_rng([]):
            tokenizer = Tokenizer(self._rules, fast=self._config.fast)
        restore(self._config, self._tokenizer_weights, self._network.device, tokenizer=tokenizer)
        return tokenizer

    def segment(self, passages: Iterable[Passage], numbers: Iterator[int]) -> Iterator[Sentence]:
        choose = partial(sentence_ends, self._config, self._network)
        # A vine that never saw a paragraph knows nothing of where sentences end.
        alone = self._config.boundaries == "tagger" or not self._config.joined
        return segment(passages, self._tokenizer, None if alone else choose, numbers)

    def check(self, sentence: Sentence) -> None:
        self._config.check_length(sentence)

    def cost(self, words: int) -> int:
        return self._config.cost(words)

    def predict(self, sentences: list[Sentence]) -> list[Sentence]:
        return [best for (best,) in self.answer(sentences, Request())]

    def oracle(self, gold: Sentence) -> Sentence:
        lifted = lift(gold.known_heads())
        heads = nearest_parse(lifted, self._config.k, single_root=self.single_root)
        return gold.with_tree(heads, [word.deprel for word in gold.words])
