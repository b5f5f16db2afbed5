"""The grammar that is read off a treebank, and the two ways to prune its chart."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Bool, Int

from tensorvine.charts.headed.rules import HEAD, LEFT, NEXT, RIGHT, Grid, grammar
from tensorvine.parsers.base import State
from tensorvine.parsers.phrases.binarising import BARE_WORD, Labels, Production

# Added to the count of each side, so that a context that was seen once decides nothing.
_SMOOTHING = 0.1


def grammar_state(
    productions: Sequence[Production],
    tags: int,
    uses: Int[np.ndarray, "uses 2"],
    sides: Counter[tuple[int, ...]],
) -> State:
    """`uses` pairs tags with the productions that they head.

    `sides` counts the tags of a head and of its next dependents, with the side that it took.
    """
    names = {name for production in productions for name in production[1:4]}
    symbols = [BARE_WORD, *sorted(names - {BARE_WORD})]
    number = {name: at for at, name in enumerate(symbols)}
    rules = [[own.kind, *(number[name] for name in own[1:4])] for own in productions]
    groups = torch.zeros(tags, len(rules), dtype=torch.bool)
    groups[0] = groups[uses[:, 0], uses[:, 1]] = True  # an unknown tag may head any rule
    contexts = sorted({key[:3] for key in sides})
    counts = [[*own, sides[*own, LEFT], sides[*own, RIGHT]] for own in contexts]
    tables = {"rules": rules, "sides": counts}
    weights = {name: torch.tensor(rows, dtype=torch.int32) for name, rows in tables.items()}
    brackets = [" ".join(own.brackets) for own in productions]
    return State(weights | {"groups": groups}, {"symbols": symbols, "brackets": brackets})


class PhraseRules:
    def __init__(self, state: State) -> None:
        groups = state.weights["groups"].numpy()
        self.grammar = grammar(state.weights["rules"].numpy(), groups)
        self.symbols = state.vocabularies["symbols"]
        self.brackets: list[Labels] = [
            tuple(filter(None, own.split(" "))) for own in state.vocabularies["brackets"]
        ]
        self.bracket_counts = np.array([len(own) for own in self.brackets])
        self.bracket_starts = np.cumsum(self.bracket_counts) - self.bracket_counts
        self.labels = np.array([label for own in self.brackets for label in own], dtype=object)

        self._tags = len(groups)
        sides = state.weights["sides"].numpy().astype(np.int64).reshape(-1, 5)
        # A last row of no counts stands for the contexts that were never seen.
        self._contexts = np.append(self._context(*sides[:, :3].T), self._tags**3)
        counts = np.vstack([sides[:, 3:], [0, 0]]) + _SMOOTHING
        self._chances = counts / counts.sum(1, keepdims=True)

    def _context(self, head: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (head * self._tags + left) * self._tags + right

    def open_sides(
        self, grid: Grid, tags: Int[np.ndarray, " words"], threshold: float
    ) -> Bool[np.ndarray, "cells 2"]:
        """A side is closed where p(the other side | the three tags) is above the threshold."""
        cells = grid.cells
        (choices,) = ((cells[:, NEXT + LEFT] >= 0) & (cells[:, NEXT + RIGHT] >= 0)).nonzero()
        contexts = self._context(*(tags[cells[choices, at]] for at in (HEAD, NEXT, NEXT + RIGHT)))
        rows = self._contexts.searchsorted(contexts)
        rows[self._contexts[rows] != contexts] = -1
        sides = np.ones((len(cells), 2), bool)
        sides[choices] = self._chances[rows, ::-1] <= threshold
        return sides
