"""Scores a rule in a cell, as the product of a vector for each.

A cell's vector comes from a small network over the words around it, so the work for a cell is
constant, and each rule that pruning leaves there costs one short dot product.
"""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import dropout, embedding

from tensorvine.charts.headed.ops import Forest
from tensorvine.charts.headed.rules import (
    EDGE,
    HEAD,
    KINDS,
    LATEST,
    LEFT,
    NEXT,
    REMAINING,
    RIGHT,
    TAKEN,
    Grid,
    HeadedGrammar,
)
from tensorvine.parsers.phrases.config import PhrasesConfig
from tensorvine.parsers.phrases.inputs import Words

_WORD_SHAPES, _CELL_SHAPES = 3**3, 4**4
_WIDTHS = np.array([1, 2, 3, 4, 5, 7, 10, 15, 25])
_ROLES, _DROPOUT = 16, 0.2


def _word_features(grid: Grid, words: Words) -> list[Int[np.ndarray, " words"]]:
    """Add to each word's features its farthest dependents' tags, and the shape of its arcs."""
    whole, tags = grid.cells[grid.whole], np.append(words.tags + 1, 0)
    left, right = np.minimum(whole[:, TAKEN : TAKEN + 2], 2).T
    direction = (grid.heads >= 0) * (1 + (grid.heads > np.arange(len(whole))))
    farthest = (tags[whole[:, LATEST + side]] for side in (LEFT, RIGHT))
    return [*words, *farthest, (left * 3 + right) * 3 + direction]


def _roles(grid: Grid, used: Int[np.ndarray, " used"]) -> Int[np.ndarray, "used roles"]:
    """Index each cell's context in a table of the words, no word, cell shapes, and widths."""
    size, own = len(grid.heads), grid.cells[used].T
    before, after = np.arange(-1, size - 1), np.arange(1, size + 1)
    before[grid.word_starts[:-1]] = after[grid.word_starts[1:] - 1] = -1
    # Each dependent's neighbours among those on its side of the head.
    farther, nearer = np.empty(size + 1, np.int32), np.empty(size + 1, np.int32)
    latest, following = grid.cells[:, LATEST : LATEST + 2], grid.cells[:, NEXT : NEXT + 2]
    farther[latest], nearer[following] = following, latest
    farther[-1] = nearer[-1] = -1

    roles = np.empty((_ROLES, len(used)), np.int64)
    roles[0], roles[1] = own[HEAD], grid.heads[own[HEAD]]
    roles[2:4], roles[4], roles[5] = own[EDGE : EDGE + 2], before[own[EDGE]], after[own[EDGE + 1]]
    roles[6:8], roles[8:10] = own[LATEST : LATEST + 2], own[NEXT : NEXT + 2]
    roles[10:12], roles[12:14] = nearer[roles[6:8]], farther[roles[8:10]]
    roles[:14][roles[:14] < 0] = size
    counts = np.minimum(own[[TAKEN, TAKEN + 1, REMAINING, REMAINING + 1]], 3)
    roles[14] = size + 1 + ((counts[0] * 4 + counts[1]) * 4 + counts[2]) * 4 + counts[3]
    roles[15] = size + 1 + _CELL_SHAPES + _WIDTHS.searchsorted(own[EDGE + 1] - own[EDGE] + 1)
    return np.ascontiguousarray(roles.T)


class RuleNetwork(nn.Module):
    _parts: Int[Tensor, "rules parts"]

    def __init__(self, config: PhrasesConfig, sizes: list[int], grammar: HeadedGrammar) -> None:
        """`sizes` are those of the vocabularies of forms, tags and relations."""
        super().__init__()
        *self._starts, rows = np.cumsum([0, *sizes, sizes[1] + 1, sizes[1] + 1, _WORD_SHAPES])
        self.words = nn.EmbeddingBag(int(rows), config.embedding, mode="sum")
        self.others = nn.Parameter(torch.empty(_CELL_SHAPES + len(_WIDTHS) + 2, config.embedding))
        self.cells = nn.Sequential(
            nn.Linear(_ROLES * config.embedding, config.hidden),
            nn.ReLU(inplace=True),
            nn.Linear(config.hidden, config.rank),
        )
        # A rule's vector is its own, plus one for each symbol in its place, which rare rules share.
        rules, symbols = torch.from_numpy(grammar.rules).long(), grammar.symbols
        shared = (rules[:, :1] * 3 + torch.arange(3)) * symbols + rules[:, 1:]
        own = KINDS * 3 * symbols + torch.arange(len(rules))
        self.register_buffer("_parts", torch.column_stack([shared, own]), persistent=False)
        self.rules = nn.Parameter(torch.empty(KINDS * 3 * symbols + len(rules), config.rank))
        for table, deviation in ((self.words.weight, 0.2), (self.others, 0.3), (self.rules, 0.05)):
            nn.init.normal_(table, std=deviation)

    def rule_vectors(self) -> Float[Tensor, "rules rank"]:
        return embedding(self._parts, self.rules).sum(1)

    def forward(self, forest: Forest, words: Words) -> Float[Tensor, "used rank"]:
        features = np.stack(_word_features(forest.grid, words), 1) + self._starts
        roles, device = _roles(forest.grid, forest.used_cells), self.rules.device
        own = self.words(torch.from_numpy(features).to(device))
        table = torch.cat([dropout(own, _DROPOUT, self.training), self.others])
        around = table.index_select(0, torch.from_numpy(roles).flatten().to(device))
        return self.cells(around.view(len(roles), _ROLES * table.shape[1]))
