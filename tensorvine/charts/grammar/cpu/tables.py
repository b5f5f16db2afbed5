"""A grammar, laid out for the kernels.

The kernels see every grammar as left-binarised, and read the sentence backwards if it is not. So
right children are complete symbols, of which there are few, and a cell holds them as a dense row
of *blocks*, each one vector wide. A *tile* is a left child with a block in which it has a sibling,
and a *pair* is one lane of a tile. A midpoint then costs one vector operation for each live tile.

Incomplete symbols are renumbered to start after the complete ones' last vector.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.charts.grammar.rules import Grammar

LANES = 8
NONE = 2**32 - 1

# Unsigned, which spares numba its check for a negative index.
Table = NDArray[np.uint32]


class Tables(NamedTuple):
    """Each `*_from` gives a range: `x_from[i]` up to `x_from[i + 1]`."""

    complete: int
    first_incomplete: int
    levels: int
    mirrored: int
    phrase_blocks: int  # the blocks after these hold symbols that cover one word only
    lane_of_symbol: Table
    symbol_of_lane: Table
    tiles_from: Table  # by left child
    tile_symbol: Table
    tile_block: Table
    tile_lanes: Table  # a bit for each pair that has a rule
    rules_from: Table  # by pair
    pair_is_dense: Table  # its rules are whole vectors of neighbouring parents, with gaps padded
    rule_parent: Table
    rule_pair: Table
    rule_row: Table  # in the grammar, or NONE for padding
    parent_rules_from: Table
    parent_rules: Table
    unaries_from: Table  # by child
    unary_parent: Table
    unary_child: Table
    unary_row: Table


def whole_vectors(size: Any) -> Any:
    return -(-size // LANES) * LANES


def make_tables(grammar: Grammar) -> Tables:
    complete, mirrored = grammar.complete, grammar.binarisation == "right"
    first_incomplete = whole_vectors(complete)
    symbols = grammar.symbols + first_incomplete - complete
    binary = grammar._binary + (grammar._binary >= complete) * (first_incomplete - complete)
    parent, left, right = binary.T[[0, 2, 1] if mirrored else [0, 1, 2]]
    unary_parent, unary_child = grammar._unary.T

    symbol_of_lane, phrase_lanes = _lanes(right, np.append(parent, unary_parent))
    lane_of_symbol = np.full(first_incomplete, NONE)
    lane_of_symbol[symbol_of_lane[symbol_of_lane != NONE]] = np.flatnonzero(symbol_of_lane != NONE)
    block, lane = np.divmod(lane_of_symbol[right], LANES)
    blocks = max(1, len(symbol_of_lane) // LANES)
    tiles, tile = np.unique(left * blocks + block, return_inverse=True)
    tile_lanes = np.zeros(len(tiles), np.int64)
    np.bitwise_or.at(tile_lanes, tile, 1 << lane)

    rules_from, is_dense, rule_parent, rule_row = _rules(
        tile * LANES + lane, parent, len(tiles) * LANES, complete
    )
    unary_row = unary_child.argsort(kind="stable")
    tables = (
        *(lane_of_symbol, symbol_of_lane, _ranges(tiles // blocks, symbols)),
        *(tiles // blocks, tiles % blocks, tile_lanes, rules_from, is_dense, rule_parent),
        *(np.arange(len(is_dense)).repeat(np.diff(rules_from)), rule_row),
        *(_ranges(rule_parent, symbols), rule_parent.argsort(kind="stable")),
        *(_ranges(unary_child, first_incomplete), unary_parent[unary_row]),
        *(unary_child[unary_row], unary_row),
    )
    sizes = (
        complete,
        first_incomplete,
        grammar.unary_depth + 1,
        int(mirrored),
        phrase_lanes // LANES,
    )
    return Tables._make([*sizes, *(table.astype(np.uint32) for table in tables)])


def _ranges(keys: NDArray[np.int64], size: int) -> NDArray[np.int64]:
    return np.append(0, np.bincount(keys, minlength=size).cumsum())


def _lanes(right: NDArray[np.int64], parents: NDArray[np.int64]) -> tuple[NDArray[np.int64], int]:
    """Right children, phrases before tags and the commonest first, so that tiles are few."""
    symbols, counts = np.unique(right, return_counts=True)
    symbols = symbols[np.argsort(-counts, kind="stable")]
    phrases, tags = (
        np.pad(kind, (0, -len(kind) % LANES), constant_values=NONE)
        for kind in (symbols[np.isin(symbols, parents)], symbols[~np.isin(symbols, parents)])
    )
    return np.append(phrases, tags), len(phrases)


def _rules(
    pair: NDArray[np.int64], parent: NDArray[np.int64], pairs: int, complete: int
) -> tuple[Any, ...]:
    """`rules_from`, `pair_is_dense`, `rule_parent` and `rule_row`."""
    counts = np.bincount(pair, minlength=pairs)
    lowest, highest = np.full(pairs, NONE), np.zeros(pairs, np.int64)
    np.minimum.at(lowest, pair, parent - parent % LANES)
    np.maximum.at(highest, pair, parent)
    extent = whole_vectors(highest + 1 - lowest)
    is_dense = (counts > 0) & (highest < complete) & (3 * extent <= LANES * counts)
    sizes = np.where(is_dense, extent, counts)
    rules_from = np.append(0, sizes.cumsum())

    rank = pair.argsort(kind="stable").argsort() - _ranges(pair, pairs)[pair]
    place = rules_from[pair] + np.where(is_dense[pair], parent - lowest[pair], rank)
    rule_parent = np.arange(rules_from[-1]) + (lowest - rules_from[:-1]).repeat(sizes)
    rule_row = np.full(rules_from[-1], NONE)
    rule_parent[place], rule_row[place] = parent, np.arange(len(pair))
    return rules_from, is_dense, rule_parent, rule_row
