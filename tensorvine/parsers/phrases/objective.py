"""The likelihood of the gold derivation, among those that the given dependencies allow."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.headed.layout import TAKEN
from tensorvine.charts.headed.ops import Forest
from tensorvine.charts.headed.rules import RIGHT, HeadedGrammar
from tensorvine.parsers.network.objective import Objective, Schedule, enough_epochs
from tensorvine.parsers.phrases.config import PhrasesConfig
from tensorvine.parsers.phrases.inputs import UNKNOWN, Words, grid_of
from tensorvine.parsers.phrases.network import RuleNetwork
from tensorvine.treebank import Sentence

# The chances that a word's form, tag and relation are hidden from the network.
_HIDING = (0.1, 0.01, 0.02)
# The share of words that may head any rule. Without them, a rule would never be weighed under a tag
# that prunes it, and backing off would give poor trees.
_UNPRUNED = 0.1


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
        grammar: HeadedGrammar,
        examples: list[DerivationExample],
        validate: Callable[[list[Sentence]], Mapping[str, float]],
    ) -> None:
        super().__init__()
        self.network, self._grammar, self._examples = network, grammar, examples
        self._validate = validate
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

    def validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        return self._validate(dev)


def _hidden(numbers: Int[np.ndarray, " words"], chance: float) -> Int[np.ndarray, " words"]:
    return np.where(torch.rand(len(numbers)).numpy() < chance, UNKNOWN, numbers)
