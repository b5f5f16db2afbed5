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
TO_COMPLETE, DENSE, KINDS = 1, 2, 3  # kinds of rule, after those with an incomplete parent

# Unsigned, which spares numba its check for a negative index.
Table = NDArray[np.uint32]
# For an entry that is subtracted, or stored beside plain integers.
signed: Any = np.int64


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
    # By tile and kind: rules with an incomplete parent, those with a complete one, and dense ones.
    # A pair's dense rules are whole vectors of neighbouring parents, with the gaps padded.
    rules_from: Table
    rule_parent: Table  # with a vector of slack
    rule_pair: Table
    rule_row: Table  # in the grammar, or NONE for padding
    parent_rules_from: Table
    parent_rules: Table
    unaries_from: Table  # by child
    unary_parent: Table
    unary_child: Table
    unary_row: Table
    counting: Table  # 0, 1, 2, ...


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

    rules_from, rule_parent, rule_pair, rule_row = _rules(
        tile * LANES + lane, parent, len(tiles), complete
    )
    unary_row = unary_child.argsort(kind="stable")
    tables = (
        *(lane_of_symbol, symbol_of_lane, _ranges(tiles // blocks, symbols)),
        *(tiles // blocks, tiles % blocks, tile_lanes),
        *(rules_from, rule_parent, rule_pair, rule_row),
        *(_ranges(rule_parent[:-LANES], symbols), rule_parent[:-LANES].argsort(kind="stable")),
        *(_ranges(unary_child, first_incomplete), unary_parent[unary_row]),
        *(unary_child[unary_row], unary_row, np.arange(len(rule_row) + LANES)),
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
    pair: NDArray[np.int64], parent: NDArray[np.int64], tiles: int, complete: int
) -> tuple[Any, ...]:
    """`rules_from`, `rule_parent`, `rule_pair` and `rule_row`."""
    row = np.arange(len(pair))
    key = np.where(parent < complete, pair * complete + parent - parent % LANES, -1)
    vectors, vector, fill = np.unique(key, return_inverse=True, return_counts=True)
    # Half a vector of rules is faster as a whole one.
    is_dense = (vectors >= 0) & (2 * fill >= LANES)
    dense, sparse = is_dense[vector], ~is_dense[vector]
    dense_row = np.full((len(vectors), LANES), NONE)
    dense_row[vector[dense], parent[dense] % LANES] = row[dense]
    dense_pair, lowest = np.divmod(vectors[is_dense], complete)

    kind = np.append(parent[sparse] < complete, np.full(LANES * len(lowest), DENSE))
    pair = np.append(pair[sparse], dense_pair.repeat(LANES))
    parent = np.append(parent[sparse], lowest[:, None] + np.arange(LANES))
    row = np.append(row[sparse], dense_row[is_dense])
    group = pair // LANES * KINDS + kind
    order = group.argsort(kind="stable")
    return (
        _ranges(group, tiles * KINDS),
        np.append(parent[order], [0] * LANES),
        pair[order],
        row[order],
    )
