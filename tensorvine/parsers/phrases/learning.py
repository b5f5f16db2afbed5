"""Reads the grammar and the pruning tables off the trees, and trains the scorer.

The loss is the likelihood of the gold derivation, among those that the given dependencies allow.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.headed.ops import Forest
from tensorvine.charts.headed.rules import LEFT, RIGHT, TAKEN
from tensorvine.corpus.batches import in_batches
from tensorvine.corpus.reader import Reader
from tensorvine.errors import UserError
from tensorvine.parsers.base import Learner, State
from tensorvine.parsers.network.objective import Objective, Schedule, enough_epochs
from tensorvine.parsers.network.weights import stored
from tensorvine.parsers.phrase.masking import bracket_f1
from tensorvine.parsers.phrases.binarising import DerivationStep, Fitting, Production, glue
from tensorvine.parsers.phrases.config import PhrasesConfig
from tensorvine.parsers.phrases.grammar import PhraseRules, grammar_state
from tensorvine.parsers.phrases.inputs import (
    UNKNOWN,
    Vocabulary,
    Words,
    check_parse,
    cost,
    grid_of,
    tag_of,
)
from tensorvine.parsers.phrases.network import RuleNetwork
from tensorvine.parsers.phrases.pairs import given_with, heads_beside, read_pairs
from tensorvine.parsers.phrases.parser import PhrasesParser
from tensorvine.parsers.phrases.search import HeadedSearch
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.heads import HeadRules, TreeWithHeads
from tensorvine.treebank.transforms import lift_at_once

# The chances that a word's form, tag and relation are hidden from the network.
_HIDING = (0.1, 0.01, 0.02)
# The share of words that may head any rule. Without them, a rule would never be weighed under a tag
# that prunes it, and backing off would give poor trees.
_UNPRUNED = 0.1
_FEWEST_USES_OF_A_FORM = 3


class DerivationExample(NamedTuple):
    words: Words
    heads: list[int]
    steps: Int[np.ndarray, "steps 4"]  # the head, its dependents on each side, and the rule


class PhrasesObjective(Objective):
    headline = "f1"

    def __init__(
        self,
        config: PhrasesConfig,
        network: RuleNetwork,
        vocabulary: Vocabulary,
        rules: PhraseRules,
        examples: list[DerivationExample],
    ) -> None:
        super().__init__()
        self.network, self._grammar, self._examples = network, rules.grammar, examples
        self._search = partial(HeadedSearch, config, vocabulary, rules)
        usual = enough_epochs(sum(self.draw_epoch()), to_read=1_000_000, fewest=8, most=60)
        epochs = usual if config.epochs == "auto" else config.epochs
        self.schedule = Schedule(
            epochs, 0.005, warmup=0.02, fast=False, own_rates={"network.words": 0.02}
        )

    def draw_epoch(self) -> list[int]:
        return [len(example.heads) for example in self._examples]

    def forward(self, batch: list[int]) -> Float[Tensor, ""]:
        own_words, trees, own_steps = zip(*(self._examples[index] for index in batch), strict=True)
        grid, words = grid_of(trees), Words(*map(np.concatenate, zip(*own_words, strict=True)))
        forest = Forest(grid, self._grammar, _hidden(words.tags, _UNPRUNED))
        of_cells = self.network(forest, Words(*map(_hidden, words, _HIDING)))
        of_rules = self.network.rule_vectors()
        total = forest.log_partition(forest.products(of_cells, of_rules)).sum()

        heads, left, right, rules = np.concatenate(own_steps).T
        whole = grid.whole[heads + np.repeat(grid.word_starts[:-1], list(map(len, own_steps)))]
        lefts, rights = grid.cells[whole, TAKEN], grid.cells[whole, TAKEN + RIGHT]
        cells = forest.used_cells.searchsorted(
            whole - (lefts - left) * (rights + 1) - (rights - right)
        )
        rows = (torch.from_numpy(own).to(of_cells.device) for own in (cells, rules))
        gold = of_cells.index_select(0, next(rows)) * of_rules.index_select(0, next(rows))
        return (total.to(gold.device) - gold.sum()) / len(grid.heads)

    @torch.no_grad()
    def validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        search = self._search(self.network)

        def parse(batch: list[TreeWithHeads]) -> Iterator[Sentence]:
            given = [tree.dependencies for tree in batch]
            found = search.parse(given, [own.known_heads() for own in given])
            return (
                Sentence(tree.words, phrases=own) for tree, own in zip(batch, found, strict=True)
            )

        return {"f1": bracket_f1(dev, in_batches(parse, cast(list[TreeWithHeads], dev), cost))}


def _hidden(numbers: Int[np.ndarray, " words"], chance: float) -> Int[np.ndarray, " words"]:
    return np.where(torch.rand(len(numbers)).numpy() < chance, UNKNOWN, numbers)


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

    def words_read(self, gold: Sentence) -> list[Word]:
        return gold.words + given_with(gold, self.head_rules).words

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
        rules = PhraseRules(self._grammar)
        self._network = RuleNetwork(self.config, vocabulary.sizes, rules.grammar).to(self.device)
        return PhrasesObjective(self.config, self._network, vocabulary, rules, examples)

    def state(self) -> State:
        weights = stored("network", self._network)
        origin = {
            "head_rules": self.head_rules.lines,
            "heads": ["rules" if self.config.heads is None else "file"],
        }
        vocabularies = self._grammar.vocabularies | self._vocabulary.names | origin
        return State(self._grammar.weights | weights, vocabularies)


LEARNER = PhrasesLearner
