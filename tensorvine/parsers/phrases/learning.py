"""Reads the grammar and the pruning tables off the trees, and trains the scorer."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Int

from tensorvine.charts.headed.rules import LEFT, RIGHT
from tensorvine.corpus.batches import by_length
from tensorvine.corpus.reader import Reader
from tensorvine.errors import UserError
from tensorvine.metrics import BracketScores
from tensorvine.parsers.base import Learner, State
from tensorvine.parsers.network.weights import stored
from tensorvine.parsers.phrases.binarising import DerivationStep, Fitting, Production, glue
from tensorvine.parsers.phrases.config import PhrasesConfig
from tensorvine.parsers.phrases.grammar import PhraseRules, grammar_state
from tensorvine.parsers.phrases.inputs import Vocabulary, check_parse, cost, tag_of
from tensorvine.parsers.phrases.network import RuleNetwork
from tensorvine.parsers.phrases.objective import DerivationExample, PhrasesObjective
from tensorvine.parsers.phrases.pairs import given_with, heads_beside, read_pairs
from tensorvine.parsers.phrases.parser import PhrasesParser
from tensorvine.parsers.phrases.search import HeadedSearch
from tensorvine.treebank import Sentence
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.heads import HeadRules
from tensorvine.treebank.transforms import lift_at_once

_FEWEST_USES_OF_A_FORM = 3


class _Row(NamedTuple):
    given: Sentence
    heads: list[int]
    steps: Int[np.ndarray, "steps 4"]


class PhrasesLearner(Learner):
    parser_class = PhrasesParser
    config: PhrasesConfig

    def __init__(self, config: PhrasesConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.head_rules = HeadRules.read(config.head_rules)
        self._heads: dict[StrPath, StrPath] = {}  # for each file of training trees
        self._dev_heads: StrPath | None = config.dev_heads
        self._left_out: Counter[str] = Counter()  # the pairs whose words differ
        self._rows: list[_Row] = []
        self._productions: dict[Production, int] = {}
        self._tags: dict[str, int] = {}
        self._labels: Counter[str] = Counter()
        self._sides: Counter[tuple[int, ...]] = Counter()

    def find_other_inputs(self, train: Sequence[StrPath], dev: StrPath | None) -> list[StrPath]:
        """`heads` goes with the first treebank. Any other then takes the `.conllu` beside it."""
        if dev is None and self._dev_heads is not None:
            raise UserError("dev_heads needs --dev")
        if self.config.heads is not None:
            self._heads[train[0]] = self.config.heads
            for path in (own for own in train if own not in self._heads):
                self._heads[path] = heads_beside(path, "heads=FILE goes with the first --train")
            if dev is not None and self._dev_heads is None:
                self._dev_heads = heads_beside(dev, "name a file with --set dev_heads=FILE")
        return [*self._heads.values(), *filter(None, [self._dev_heads])]

    def read_training(self, path: StrPath, reader: Reader) -> Iterator[Sentence]:
        heads = self._heads.get(path, self.head_rules)
        return read_pairs(path, heads, "training", self.check, reader, self._left_out)

    def read_dev(self, path: StrPath, reader: Reader) -> Iterator[Sentence]:
        return read_pairs(path, self._dev_heads or self.head_rules, "reading", self.check, reader)

    def fit(self, sentences: Iterable[Sentence]) -> Counter[str]:
        totals = super().fit(sentences)
        totals.update(self._left_out)
        return totals

    def check(self, sentence: Sentence) -> None:
        check_parse(given_with(sentence, self.head_rules))

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        names = ("phrases", "lifted", "repaired", "left_out", "phrases_moved", "phrases_lost")
        counts = Counter(dict.fromkeys(names, 0))
        for tree in sentences:
            given, phrases = given_with(tree, self.head_rules), len(tree.known_phrases())
            heads = lift_at_once(given.known_heads())
            fitting = Fitting(tree, heads)
            counts["phrases"] += phrases
            if 2 * fitting.lost > phrases:
                counts["left_out"] += 1
                continue
            counts["lifted"] += heads != given.heads
            counts["repaired"] += fitting.moved + fitting.lost > 0
            counts.update(phrases_moved=fitting.moved, phrases_lost=fitting.lost)
            steps = list(fitting.steps())
            self._count(given, fitting, steps)
            numbers = self._productions
            rows = [
                (*step[:3], numbers.setdefault(step.production, len(numbers))) for step in steps
            ]
            self._rows.append(_Row(given, heads, np.array(rows)))
        return counts

    def _count(self, given: Sentence, fitting: Fitting, steps: list[DerivationStep]) -> None:
        tags = [self._tags.setdefault(tag_of(word), len(self._tags) + 1) for word in given.words]
        for head, left, right, production in steps:
            if (side := production.kind) in (LEFT, RIGHT):
                self._labels.update(production.brackets)
                left, right = left - (side == LEFT), right - (side == RIGHT)
                lefts, rights = fitting.lefts[head], fitting.rights[head]
                if left < len(lefts) and right < len(rights):
                    self._sides[tags[head], tags[lefts[-1 - left]], tags[rights[right]], side] += 1

    def objectives(self) -> Mapping[str, Callable[[], PhrasesObjective]]:
        if not self._rows:
            raise UserError("every tree disagrees with its dependencies", self.config.heads)
        return {"scorer": self._objective}

    def _objective(self) -> PhrasesObjective:
        words = [word for row in self._rows for word in row.given.words]
        forms = Counter(word.form.lower() for word in words)
        vocabulary = self._vocabulary = Vocabulary(
            [form for form, count in forms.items() if count >= _FEWEST_USES_OF_A_FORM],
            list(self._tags),
            sorted({word.deprel for word in words} - {"_"}),
        )
        examples = [
            DerivationExample(vocabulary.encode([row.given]), *row[1:]) for row in self._rows
        ]
        uses = [np.stack([own.words.tags[own.steps[:, 0]], own.steps[:, 3]], 1) for own in examples]
        commonest = max(self._labels, key=self._labels.__getitem__, default="X")
        productions = list(dict.fromkeys([*self._productions, *glue(commonest)]))
        tags = len(self._tags) + 1
        self._grammar = grammar_state(productions, tags, np.concatenate(uses), self._sides)
        self._tables = PhraseRules(self._grammar)
        grammar = self._tables.grammar
        self._network = RuleNetwork(self.config, vocabulary.sizes, grammar).to(self.device)
        return PhrasesObjective(self.config, self._network, grammar, examples, self._validate)

    @torch.no_grad()
    def _validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        search = HeadedSearch(self.config, self._vocabulary, self._tables, self._network)
        scores = BracketScores()
        for batch in by_length(dev, cost):
            given = [given_with(dev[at], self.head_rules) for at in batch]
            found = search.parse(given, [own.known_heads() for own in given])
            for at, phrases in zip(batch, found, strict=True):
                scores.add(dev[at], Sentence(dev[at].words, phrases=phrases))
        return {"f1": scores.percentages()["f1"]}

    def state(self) -> State:
        weights = stored("network", self._network)
        origin = {
            "head_rules": self.head_rules.lines,
            "heads": ["rules" if self.config.heads is None else "file"],
        }
        vocabularies = self._grammar.vocabularies | self._vocabulary.names | origin
        return State(self._grammar.weights | weights, vocabularies)


LEARNER = PhrasesLearner
