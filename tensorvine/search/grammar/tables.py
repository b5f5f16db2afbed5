"""A PCFG, laid out for the pruned searches.

They see every grammar as left-binarised, and read the sentence backwards if it is not. A *pair* is
two symbols that are the children of some rule.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.charts.grammar.rules import Grammar

LANES = 32
BITS = 64

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
# Unsigned, which spares numba its check for a negative index.
Table = NDArray[np.uint32]
# For an entry that is stored beside plain integers.
signed: Any = np.int64


class CountedGrammar(NamedTuple):
    """A grammar whose rules have their relative frequency. Its first symbols are the tags."""

    grammar: Grammar
    tags: int
    binary: Floats  # log probabilities
    unary: Floats
    root: Floats
    counts: Floats  # how often each symbol occurs in a sentence, on average
    owner: Integers  # the complete symbol that each symbol is, or is a part of
    coarse: Integers  # each symbol's number in a smaller grammar, which has the same tags

    @property
    def mirrored(self) -> bool:
        return self.grammar.binarisation == "right"

    def binary_columns(self) -> Integers:
        """Parents, left children and right children, as the searches see them."""
        return self.grammar._binary.T[[0, 2, 1] if self.mirrored else [0, 1, 2]]


class Rules(NamedTuple):
    """Each `*_from` gives a range: `x_from[i]` up to `x_from[i + 1]`."""

    tags: int
    complete: int
    mirrored: int
    # Both by a chunk of `BITS` right children, and a left child. A pair's number is `first_pair`
    # plus the number of lower bits.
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


def ranges(keys: Integers, size: int) -> Table:
    return np.append(0, np.bincount(keys, minlength=size).cumsum()).astype(np.uint32)


def make_rules(pcfg: CountedGrammar) -> Rules:
    symbols, complete = pcfg.grammar.symbols, pcfg.grammar.complete
    parent, left, right = pcfg.binary_columns()
    chunks = -(-complete // BITS)
    pairs, pair = np.unique(left * chunks * BITS + right, return_inverse=True)
    siblings = np.zeros(symbols * chunks, np.int64)
    np.bitwise_or.at(siblings, pairs // BITS, 1 << pairs % BITS)
    first_pair = ranges(pairs // BITS, len(siblings))[:-1]
    group = 2 * pair + (parent < complete)
    # The likeliest first, so that a cell's floor rises early.
    order = np.lexsort((-pcfg.binary - np.log(pcfg.counts[parent]), group))
    unary_parent, unary_child = pcfg.grammar._unary.T
    by_child = unary_child.argsort(kind="stable")
    return Rules(
        pcfg.tags,
        complete,
        int(pcfg.mirrored),
        siblings.reshape(symbols, chunks).T.copy(),
        first_pair.reshape(symbols, chunks).T.copy(),
        ranges(group, 2 * len(pairs)),
        parent[order].astype(np.uint32),
        pcfg.binary[order],
        ranges(unary_child, complete),
        unary_parent[by_child].astype(np.uint32),
        pcfg.unary[by_child],
        pcfg.root,
    )
