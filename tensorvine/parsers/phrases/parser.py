"""Loads the converter, and gives dependency parses their phrases."""

from collections.abc import Iterator
from functools import partial

import torch

from tensorvine.corpus.reader import Reader
from tensorvine.errors import UserError
from tensorvine.parsers.base import BEST_TREE, Request, State
from tensorvine.parsers.network.weights import restored
from tensorvine.parsers.phrase.base import PhraseParser
from tensorvine.parsers.phrases import universal
from tensorvine.parsers.phrases.config import PhrasesConfig
from tensorvine.parsers.phrases.grammar import PhraseRules
from tensorvine.parsers.phrases.inputs import (
    DERIVED,
    NOT_REHEADED,
    REHEADED,
    Mismatches,
    Vocabulary,
    check_parse,
    check_size,
    cost,
    may_be_too_big,
    tag_of,
)
from tensorvine.parsers.phrases.network import RuleNetwork
from tensorvine.parsers.phrases.pairs import given_with, read_pairs
from tensorvine.parsers.phrases.search import HeadedSearch
from tensorvine.treebank import Phrase, Sentence
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.formats import Format
from tensorvine.treebank.heads import HeadRules


class PhrasesParser(PhraseParser):
    config_class = PhrasesConfig
    config: PhrasesConfig
    # Tokens are read only so that `check` can say what they lack.
    reads = (Format.CONLLU, Format.BRACKETS, Format.TOKENS)

    def __init__(self, config: PhrasesConfig, state: State, device: torch.device) -> None:
        super().__init__(config, state, device)
        names, tables = state.vocabularies, PhraseRules(state)
        self.head_rules = HeadRules(names["head_rules"])
        self.trained_on_rules = names["heads"] == ["rules"]
        self._reheads = config.rehead and self.trained_on_rules
        vocabulary = Vocabulary(names["forms"], names["tags"], names["relations"])
        build = partial(RuleNetwork, config, vocabulary.sizes, tables.grammar)
        network = restored("network", state.weights, build, device).requires_grad_(False)
        self._search = HeadedSearch(config, vocabulary, tables, network)
        self.counts, self.work = self._search.counts, self._search.work
        self.counts.update(reheaded=0)
        self._mismatches = Mismatches(vocabulary, self.counts)

    def check_request(self, request: Request) -> None:
        for name in self.config.keys_where("saved", False):
            if not self.config.is_default(name):
                raise UserError(
                    f"{name} goes with gold trees; to parse that file, give it as input"
                )
        super().check_request(request)

    def check(self, sentence: Sentence, request: Request = BEST_TREE) -> None:
        given = given_with(sentence, self.head_rules) if _is_bare_tree(sentence) else sentence
        check_parse(given)
        if self._reheads and may_be_too_big(given) and universal.is_universal(given):
            check_size(given, universal.function_heads(given))

    def cost(self, words: int) -> int:
        return cost(words)

    def parse(self, batch: list[Sentence], request: Request) -> list[list[Sentence]]:
        given = list(map(self._given, batch))
        self._mismatches.notice(given)
        found = self._search.parse(given, list(map(self._heads, given)))
        return [[tree] for tree in map(_with_phrases, given, found)]

    def read_gold(self, path: StrPath, reader: Reader) -> Iterator[Sentence]:
        if self.config.dev_heads is not None:
            raise UserError("dev_heads is for train; here, use --set heads=FILE")
        if self.config.heads is None and not self.trained_on_rules:
            advice = "so it needs --set heads=FILE"
            reader.reporter.say(f"warning: this model learned from a file's heads, {advice}")
        heads = self.config.heads or self.head_rules
        return read_pairs(path, heads, "evaluating", self.check, reader)

    def without_answers(self, gold: Sentence) -> Sentence:
        return given_with(gold, self.head_rules)

    def oracle(self, gold: Sentence) -> Sentence:
        given = given_with(gold, self.head_rules)
        return _with_phrases(given, self._search.oracle(gold, given, self._heads(given)))

    def _given(self, sentence: Sentence) -> Sentence:
        if not _is_bare_tree(sentence):
            return sentence
        self._mismatches.warn(DERIVED)
        return given_with(sentence, self.head_rules)

    def _heads(self, given: Sentence) -> list[int]:
        if self.trained_on_rules and universal.is_universal(given):
            self._mismatches.warn(REHEADED if self._reheads else NOT_REHEADED)
            if self._reheads:
                self.counts["reheaded"] += 1
                return universal.function_heads(given)
        return given.known_heads()


def _is_bare_tree(sentence: Sentence) -> bool:
    """Tell whether a sentence has phrases and no heads, as one from a bracket file does."""
    return sentence.phrases is not None and all(word.head is None for word in sentence.words)


def _with_phrases(given: Sentence, phrases: list[Phrase]) -> Sentence:
    return given.with_phrases(map(tag_of, given.words), phrases)


PARSER = PhrasesParser
