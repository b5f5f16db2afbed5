"""A PCFG, laid out for the pruned searches: its rules, figure of merit and coarse projection.

The searches see every grammar as left-binarised. A *pair* is two symbols that are the children of
some rule. This module needs no numba.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from tensorvine.charts.grammar.indexes import Floats, Integers, Table, group_starts, left_binarised
from tensorvine.charts.grammar.rules import Grammar

LANES = 32
BITS = 64
_TOLERANCE = 1e-2
_TINY = 1e-100

Singles = NDArray[np.float32]


class CountedGrammar(NamedTuple):
    """A grammar whose rules are scored by relative frequency. Its first symbols are the tags."""

    grammar: Grammar
    tags: int
    binary: Floats  # log probabilities
    unary: Floats
    root: Floats
    counts: Floats  # how often each symbol occurs in a sentence, on average
    owner: Integers  # the complete symbol that each symbol is, or is a part of
    coarse: Integers  # each symbol's number in a smaller grammar, which has the same tags


class PairedRules(NamedTuple):
    """The binary rules grouped by their pair of children, and the unary rules by their child."""

    tags: int
    complete: int
    mirrored: int
    # These two are indexed by a chunk of `BITS` right children, and a left child. A pair has a bit
    # in `siblings`, and its number is `first_pair` plus the number of lower bits that are set.
    siblings: Integers
    first_pair: Table
    rules_from: Table  # two for each pair: to incomplete parents, then to complete ones
    rule_parent: Table
    rule_score: Floats
    unaries_from: Table  # by child
    unary_parent: Table
    unary_score: Floats
    root: Floats


def whole_vectors(size: Any) -> Any:
    return -(-size // LANES) * LANES


def make_rules(pcfg: CountedGrammar) -> PairedRules:
    symbols, complete = pcfg.grammar.symbols, pcfg.grammar.complete
    parent, left, right = left_binarised(pcfg.grammar)
    chunks = -(-complete // BITS)
    pairs, pair = np.unique(left * chunks * BITS + right, return_inverse=True)
    siblings = np.zeros(symbols * chunks, np.int64)
    np.bitwise_or.at(siblings, pairs // BITS, 1 << pairs % BITS)
    first_pair = group_starts(pairs // BITS, len(siblings))[:-1]
    group = 2 * pair + (parent < complete)
    # The likeliest rules come first, so that a cell's pruning threshold rises early.
    order = np.lexsort((-pcfg.binary - np.log(pcfg.counts[parent]), group))
    unary_parent, unary_child = pcfg.grammar._unary.T
    by_child = unary_child.argsort(kind="stable")
    return PairedRules(
        pcfg.tags,
        complete,
        int(pcfg.grammar.binarisation == "right"),
        siblings.reshape(symbols, chunks).T.copy(),
        first_pair.reshape(symbols, chunks).T.copy(),
        group_starts(group, 2 * len(pairs)),
        parent[order].astype(np.uint32),
        pcfg.binary[order],
        group_starts(unary_child, complete),
        unary_parent[by_child].astype(np.uint32),
        pcfg.unary[by_child],
        pcfg.root,
    )


class BoundaryModel(NamedTuple):
    """The statistics of the boundary figure of merit: which tags precede and follow each symbol.

    They are expectations under the grammar, so no treebank is needed, and a neighbour that has no
    probability occurs in no derivation. Each table holds logarithms, with a row for each tag and a
    last one for the sentence's edge.
    """

    before: Singles  # how many of each complete symbol begin after the tag
    # The chance that the tag follows a symbol, times how many of the symbol its owner has.
    after: Singles
    after_bare: Singles  # the same, for a tag that begins no phrase
    bigram: Floats
    owner: Table


def _spread(seed: Floats, target: Integers, source: Integers, weight: Floats) -> Floats:
    """Return the least x with x[target] = seed[target] + the sum of weight * x[source]."""
    edges, size = torch.from_numpy(np.stack([target, source])), (len(seed), len(seed))
    step = torch.sparse_coo_tensor(
        edges, torch.from_numpy(weight), size, device="cpu", check_invariants=False
    ).coalesce()
    total, term, reached = seed.copy(), torch.from_numpy(seed), -1
    while True:
        term = step @ term
        total += term.numpy()
        before, reached = reached, int(np.count_nonzero(total))
        if reached == before and (term.numpy().sum(1) <= _TOLERANCE * total.sum(1)).all():
            return total


def _neighbours(
    pcfg: CountedGrammar, near: Integers, far: Integers, *, bare: bool = False
) -> Floats:
    """Return how often each tag is next to each symbol, on the side where `far` children stand.

    With `bare`, count a tag only where it is such a child itself, and not a part of one.
    """
    symbols, edge = pcfg.grammar.symbols, pcfg.tags
    parent, (above, below) = pcfg.grammar._binary[:, 0], pcfg.grammar._unary.T
    parents, chance = np.append(parent, above), np.exp(np.append(pcfg.binary, pcfg.unary))
    tags = np.eye(symbols, edge + 1)
    tags[edge:] = 0
    nearest_tag = tags if bare else _spread(tags, parents, np.append(near, below), chance)
    met = np.zeros_like(tags)
    np.add.at(met, near, (pcfg.counts[parent] * np.exp(pcfg.binary))[:, None] * nearest_tag[far])
    met[: len(pcfg.root), edge] = np.exp(pcfg.root)
    # A child on that side has its parent's neighbour.
    return _spread(met, np.append(far, below), parents, chance)


def _logarithm(chances: Floats) -> Floats:
    return np.where(chances > 0, np.log(chances.clip(_TINY)), -np.inf)


def _padded(table: Floats) -> Singles:
    padded = np.full((len(table), whole_vectors(table.shape[1])), -np.inf, np.float32)
    padded[:, : table.shape[1]] = table
    return padded


def make_boundaries(pcfg: CountedGrammar) -> BoundaryModel:
    _, left, right = left_binarised(pcfg.grammar)
    tags, complete = pcfg.tags, pcfg.grammar.complete
    tag_counts = np.append(pcfg.counts[:tags], 1)
    before = _logarithm(_neighbours(pcfg, right, left)[:complete] / tag_counts).T
    after, after_bare = (
        _logarithm(_neighbours(pcfg, left, right, bare=bare) / pcfg.counts[pcfg.owner, None]).T
        for bare in (False, True)
    )
    bigram = np.column_stack([before[:, :tags], np.append(after[tags, :tags], -np.inf)])
    sides = _padded(before), _padded(after), _padded(after_bare)
    return BoundaryModel(*sides, bigram.copy(), pcfg.owner.astype(np.uint32))


class CoarseGrammar(NamedTuple):
    """A PCFG projected onto fewer symbols, by adding up the counts of those that it merges.

    A cell is a dense row of probabilities: phrases, incomplete phrases, and then tags.
    """

    phrases: int
    first_tag: int
    lane: Table  # each fine symbol's place in the row
    # The rules with no tag as a child, then those of each tag as the right child, and then the
    # rest of each tag as the left child.
    rules_from: Table
    rules: Table  # rows of parent, left and right
    chance: Singles
    # The sum over chains of one or more unary rules, by child and parent, and its transpose.
    upward: Singles
    downward: Singles
    root: Singles


def make_coarse(pcfg: CountedGrammar) -> CoarseGrammar:
    tags, coarse = pcfg.tags, pcfg.coarse
    symbols, complete = int(coarse.max()) + 1, int(coarse[: len(pcfg.root)].max()) + 1
    lane, first_tag, size = (coarse - tags) % symbols, symbols - tags, whole_vectors(symbols)
    # Each fine symbol's share of its coarse one.
    share = pcfg.counts / np.bincount(lane, pcfg.counts)[lane]

    fine = left_binarised(pcfg.grammar)
    keys, rule = np.unique(np.ravel_multi_index(lane[fine[::-1]], (size,) * 3), return_inverse=True)
    chance = np.bincount(rule, share[fine[0]] * np.exp(pcfg.binary))
    right, left, parent = np.unravel_index(keys, (size,) * 3)
    by_left = np.where(left >= first_tag, 1 + tags + left - first_tag, 0)
    group = np.where(right >= first_tag, 1 + right - first_tag, by_left)
    order = group.argsort(kind="stable")

    above, below = pcfg.grammar._unary.T
    step = np.zeros((size, size))
    np.add.at(step, (lane[below], lane[above]), share[above] * np.exp(pcfg.unary))
    chains = step
    for _ in range(16):  # each doubles the longest chain, and an inverse would lose the zeros
        chains, step = chains + step @ chains, step @ step
    root = np.bincount(lane[: len(pcfg.root)], np.exp(pcfg.root), size)
    return CoarseGrammar(
        complete - tags,
        first_tag,
        lane.astype(np.uint32),
        group_starts(group, 1 + 2 * tags),
        np.stack([parent, left, right], 1)[order].astype(np.uint32),
        *(np.ascontiguousarray(x, np.float32) for x in (chance[order], chains, chains.T, root)),
    )
