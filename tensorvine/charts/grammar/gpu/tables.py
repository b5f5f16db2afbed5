"""A grammar, laid out for the Triton kernels.

The kernels see every grammar as left-binarised, and read the sentence backwards if it is not. So a
rule's children are its *stem*, which may be incomplete, and the complete *sibling* after it.

A cell is computed in numbered *slots*, each of which is written once:

    whole weights, by symbol | unary levels, by complete symbol | inputs | partial sums

The inputs are a word's tags, or the pairs of children summed over midpoints. Every other slot is a
sum of earlier slots times rule scores, which one lane gathers, so nothing needs an atomic. A *tile*
is one such sum for each lane, and a *plan* is the run of tiles for one kind of cell.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from tensorvine.charts.grammar.indexes import Integers, group_starts, left_binarised
from tensorvine.charts.grammar.rules import Grammar

# Treebanks give a few parents a thousand rules, and most one. Longer sums than this become trees.
_MOST_TERMS = 8


class GatherPlans(NamedTuple):
    """Each `*_from` gives a range: `x_from[i]` up to `x_from[i + 1]`. Slots of -1 are padding."""

    # For an open word, a partial word, an open phrase and a partial phrase.
    tiles_from: Int[Tensor, " 5"]
    terms_from: Int[Tensor, " tiles+1"]
    targets: Int[Tensor, "tiles lanes"]
    sources: Int[Tensor, "terms lanes"]
    # Rules are numbered with the unary after the binary ones, and then one more that scores 0.
    term_rules: Int[Tensor, "terms lanes"]


class GatherTables(NamedTuple):
    plans: GatherPlans
    pair_symbols: Int[Tensor, "2 pairs"]  # stems and siblings, padded to whole tiles
    phrase_pairs: int  # the pairs after these have a sibling that covers one word only
    first_input: int
    slots: int


class Expansions(NamedTuple):
    """Rules by parent, for the backtrace. A symbol's unary rules are under `symbols + symbol`."""

    rules_from: Int[Tensor, " parents+1"]
    rules: Int[Tensor, "rules 3"]  # the number, the stem or only child, and the sibling


class _Terms(NamedTuple):
    """Each term adds a source slot times a rule's score to a target slot."""

    target: Integers
    source: Integers
    rule: Integers


def make_tables(grammar: Grammar, lanes: int, device: torch.device) -> GatherTables:
    symbols, complete, levels = grammar.symbols, grammar.complete, grammar.unary_depth + 1
    parent, stem, sibling = left_binarised(grammar)
    unary_parent, unary_child = grammar._unary.T
    word_only = ~np.isin(sibling, np.append(parent, unary_parent))
    pairs, pair = np.unique((word_only * symbols + stem) * complete + sibling, return_inverse=True)
    phrase_pairs = int((pairs < symbols * complete).sum())
    pairs = np.pad(pairs % (symbols * complete), (0, -len(pairs) % lanes))

    whole, incomplete = np.arange(complete), np.arange(complete, symbols)
    level = symbols + np.arange(levels * complete).reshape(levels, complete)
    first_input = symbols + level.size
    unary_rule = len(parent) + np.arange(len(unary_parent))
    planner = _Planner(
        lanes, first_input + max(len(pairs), complete), len(parent) + len(unary_rule)
    )
    tags = planner.unscored(level[0], first_input + whole)
    target = np.where(parent < complete, symbols + parent, parent)
    binary = _Terms(target, first_input + pair, np.arange(len(parent)))

    def add_open_cell(bottom: _Terms) -> None:
        planner.add(np.append(incomplete, level[0]), bottom)
        for below, above in pairwise(level):
            planner.add(above, _Terms(above[unary_parent], below[unary_child], unary_rule))
        planner.add(whole, planner.unscored(np.tile(whole, levels), level.ravel()))
        planner.end_plan()

    add_open_cell(tags)
    planner.add(np.append(incomplete, level), tags)
    planner.add(whole, planner.unscored(whole, level[0]))
    planner.end_plan()
    add_open_cell(binary)
    planner.add(np.arange(symbols), _Terms(*(part[parent >= complete] for part in binary)))
    planner.end_plan()

    pair_symbols = _table(np.stack(np.divmod(pairs, complete)), device)
    return GatherTables(
        planner.plans(device), pair_symbols, phrase_pairs, first_input, planner.slots
    )


def make_expansions(grammar: Grammar, device: torch.device) -> Expansions:
    unary = np.pad(grammar._unary + np.array([grammar.symbols, 0]), ((0, 0), (0, 1)))
    parent, stem, sibling = np.concatenate([left_binarised(grammar).T, unary]).T
    rules = np.stack([np.arange(len(parent)), stem, sibling], 1)[parent.argsort(kind="stable")]
    rules_from = group_starts(parent, grammar.symbols + grammar.complete).astype(np.int64)
    return Expansions(_table(rules_from, device), _table(rules, device))


class _Planner:
    """Deals sums out to tiles, in the order in which they are added."""

    def __init__(self, lanes: int, slots: int, no_rule: int) -> None:
        self.slots, self._lanes, self._no_rule = slots, lanes, no_rule
        self._tiles, self._tiles_from = 0, [0]
        self._stages: list[tuple[Integers, ...]] = []

    def unscored(self, target: Integers, source: Integers) -> _Terms:
        return _Terms(target, source, np.full_like(source, self._no_rule))

    def add(self, targets: Integers, terms: _Terms) -> None:
        """Plan the sums for these targets, in rising order. One with no term gets no weight."""
        while len(targets):
            terms = _Terms(*(part[terms.target.argsort(kind="stable")] for part in terms))
            owner = targets.searchsorted(terms.target)
            sizes = np.bincount(owner, minlength=len(targets))
            piece, depth = np.divmod(np.arange(len(owner)) - _ranges(sizes)[owner], _MOST_TERMS)
            pieces = np.maximum(1, -(-sizes // _MOST_TERMS))
            slots, is_partial = targets.repeat(pieces), (pieces > 1).repeat(pieces)
            rest = self.unscored(slots[is_partial], self.slots + np.arange(is_partial.sum()))
            slots[is_partial] = rest.source
            self.slots += len(rest.source)
            self._add_stage(slots, _ranges(pieces)[owner] + piece, depth, terms)
            targets, terms = targets[pieces > 1], rest

    def _add_stage(self, slots: Integers, owner: Integers, depth: Integers, terms: _Terms) -> None:
        """Add sums that do not read one another. Those of like length share a tile."""
        sizes = np.bincount(owner, minlength=len(slots))
        order = (-sizes).argsort(kind="stable")
        tile, lane = np.divmod(order.argsort()[owner], self._lanes)
        depths = sizes[order[:: self._lanes]]
        sources = np.full((depths.sum(), self._lanes), -1)
        rules = np.full_like(sources, self._no_rule)
        at = _ranges(depths)[tile] + depth, lane
        sources[at], rules[at] = terms.source, terms.rule
        targets = np.pad(slots[order], (0, -len(slots) % self._lanes), constant_values=-1)
        self._stages.append((depths, targets.reshape(-1, self._lanes), sources, rules))
        self._tiles += len(depths)

    def end_plan(self) -> None:
        self._tiles_from.append(self._tiles)

    def plans(self, device: torch.device) -> GatherPlans:
        depths, *others = map(np.concatenate, zip(*self._stages, strict=True))
        tables = self._tiles_from, _ranges(depths), *others
        return GatherPlans._make(_table(table, device) for table in tables)


def _ranges(sizes: Integers) -> Integers:
    return np.append(0, sizes.cumsum())


def _table(values: Any, device: torch.device) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values), dtype=torch.int32, device=device)
