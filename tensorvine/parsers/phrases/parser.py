"""Loads the converter, and gives dependency parses their phrases."""

from functools import partial
from typing import ClassVar

import torch

from tensorvine.constraints import Masker
from tensorvine.parsers.base import Config, State
from tensorvine.parsers.network.weights import rebuilt
from tensorvine.parsers.phrases import mismatches, universal
from tensorvine.parsers.phrases.config import PhrasesConfig
from tensorvine.parsers.phrases.grammar import Tables
from tensorvine.parsers.phrases.inputs import (
    Vocabulary,
    check_parse,
    check_size,
    cost,
    may_be_too_big,
    tag_of,
)
from tensorvine.parsers.phrases.learning import PhrasesLearner, given_with
from tensorvine.parsers.phrases.network import Network
from tensorvine.parsers.phrases.search import Search
from tensorvine.treebank import Phrase, Sentence
from tensorvine.treebank.formats import Format
from tensorvine.treebank.heads import HeadRules


class PhrasesParser:
    config_class: ClassVar[type[Config]] = PhrasesConfig
    # Tokens are read only so that `check` can say what they lack.
    reads: ClassVar[tuple[Format, ...]] = (Format.CONLLU, Format.BRACKETS, Format.TOKENS)
    trees: ClassVar[Format] = Format.BRACKETS

    def __init__(self, config: PhrasesConfig, state: State, device: torch.device) -> None:
        names, tables = state.vocabularies, Tables(state)
        self.masker: Masker | None = None
        self.head_rules = HeadRules(names["head_rules"])
        self.trained_on_rules = names["heads"] == ["rules"]
        self._reheads = config.rehead and self.trained_on_rules
        vocabulary = Vocabulary(names["forms"], names["tags"], names["relations"])
        build = partial(Network, config, vocabulary.sizes, tables.grammar)
        network = rebuilt("network.", state.weights, build).to(device).requires_grad_(False)
        self._search = Search(config, vocabulary, tables, network)
        self.counts, self.work = self._search.counts, self._search.work
        self.counts.update(reheaded=0)
        self._mismatches = mismatches.Mismatches(vocabulary, self.counts)

    @staticmethod
    def learner(config: PhrasesConfig, device: torch.device) -> PhrasesLearner:
        return PhrasesLearner(config, device)

    def check(self, sentence: Sentence) -> None:
        given = given_with(sentence, self.head_rules) if _is_bare_tree(sentence) else sentence
        check_parse(given)
        if self._reheads and may_be_too_big(given) and universal.is_universal(given):
            check_size(given, universal.function_heads(given))

    def cost(self, words: int) -> int:
        return cost(words)

    def predict(self, sentences: list[Sentence]) -> list[Sentence]:
        given = list(map(self._given, sentences))
        self._mismatches.notice(given)
        found = self._search.parse(given, list(map(self._heads, given)))
        return list(map(_with_phrases, given, found))

    def oracle(self, gold: Sentence) -> Sentence:
        given = given_with(gold, self.head_rules)
        return _with_phrases(given, self._search.oracle(gold, given, self._heads(given)))

    def _given(self, sentence: Sentence) -> Sentence:
        if not _is_bare_tree(sentence):
            return sentence
        self._mismatches.warn(mismatches.DERIVED)
        return given_with(sentence, self.head_rules)

    def _heads(self, given: Sentence) -> list[int]:
        if self.trained_on_rules and universal.is_universal(given):
            self._mismatches.warn(mismatches.REHEADED if self._reheads else mismatches.NOT_REHEADED)
            if self._reheads:
                self.counts["reheaded"] += 1
                return universal.function_heads(given)
        return given.known_heads()


def _is_bare_tree(sentence: Sentence) -> bool:
    """As read from a bracket file."""
    return sentence.phrases is not None and all(word.head is None for word in sentence.words)


def _with_phrases(given: Sentence, phrases: list[Phrase]) -> Sentence:
    return given.with_phrases(map(tag_of, given.words), phrases)
