"""The coarse grammar: a PCFG's counts, added up over the symbols that it no longer tells apart."""

from typing import NamedTuple

import numpy as np

from tensorvine.search.grammar.tables import (
    CountedGrammar,
    Singles,
    Table,
    ranges,
    whole_vectors,
)


class Coarse(NamedTuple):
    """A cell is a dense row of probabilities: phrases, incomplete phrases, and then tags."""

    phrases: int
    first_tag: int
    lane: Table  # of each fine symbol
    # The rules with no tag as a child, then those of each tag as the right child, and then the
    # rest of each tag as the left child.
    rules_from: Table
    rules: Table  # rows of parent, left and right
    chance: Singles
    # The sum over chains of one or more unary rules, by child and parent, and its transpose.
    upward: Singles
    downward: Singles
    root: Singles


def make_coarse(pcfg: CountedGrammar) -> Coarse:
    tags, coarse = pcfg.tags, pcfg.coarse
    symbols, complete = int(coarse.max()) + 1, int(coarse[: len(pcfg.root)].max()) + 1
    lane, first_tag, size = (coarse - tags) % symbols, symbols - tags, whole_vectors(symbols)
    # Each fine symbol's share of its coarse one.
    share = pcfg.counts / np.bincount(lane, pcfg.counts)[lane]

    fine = pcfg.binary_columns()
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
    return Coarse(
        complete - tags,
        first_tag,
        lane.astype(np.uint32),
        ranges(group, 1 + 2 * tags),
        np.stack([parent, left, right], 1)[order].astype(np.uint32),
        *(np.ascontiguousarray(x, np.float32) for x in (chance[order], chains, chains.T, root)),
    )
