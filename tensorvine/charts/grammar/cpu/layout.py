"""How the CPU kernels lay out a grammar, a task, and each thread's chart.

The kernels see every grammar as left-binarised. So right children are complete symbols, of which
there are few, and a cell holds them as a dense row of *blocks*, each one vector wide. A *tile* is a
left child with a block in which it has a sibling, and a *pair* is one lane of a tile. A midpoint
then costs one vector operation for each live tile.

Incomplete symbols are renumbered to start after the complete ones' last vector.
"""

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float64, Int64, UInt8, UInt32
from numpy.typing import NDArray

from tensorvine.charts.grammar.indexes import Floats, Integers, Table, group_starts, left_binarised
from tensorvine.charts.grammar.problem import Cell
from tensorvine.charts.grammar.rules import Grammar
from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.sums import Cells
from tensorvine.kernels.cpu.vectors import view
from tensorvine.kernels.cpu.workspace import Workspace, own_copy, plan

LANES = 8
NONE = 2**32 - 1
TO_COMPLETE, DENSE, KINDS = 1, 2, 3  # kinds of rule, after those with an incomplete parent
CHUNK = 64  # how many entries of a list are tested at once
CLOSED, PARTIAL, OPEN = map(int, Cell)

# A cell's record. Its weights are a row of right children from RIGHT, and then its tiles. Those
# from TILES to NEAR can meet a phrase, and those from BOTH to END can meet the next word.
RIGHT, TILES, BOTH, NEAR, END, START, WIDER = range(7)
RECORD = 7
# A word's record: the first cell of the row that it starts, and the ends of the list of the right
# children that it ends, which WIDER links.
ROW, NARROWEST, WIDEST = range(3)
# What is counted for each sentence. KEPT is -1 if the chart did not fit.
VISITED, MIDPOINTS, KEPT = range(3)
# Whether a thread has cleared its chart, and whether the rule scores that it loaded are sound.
STARTED, SOUND = range(2)


class TiledRules(NamedTuple):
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


def make_tables(grammar: Grammar) -> TiledRules:
    complete, first_incomplete = grammar.complete, whole_vectors(grammar.complete)
    symbols = grammar.symbols + first_incomplete - complete
    binary = left_binarised(grammar)
    parent, left, right = binary + (binary >= complete) * (first_incomplete - complete)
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
        *(lane_of_symbol, symbol_of_lane, group_starts(tiles // blocks, symbols)),
        *(tiles // blocks, tiles % blocks, tile_lanes),
        *(rules_from, rule_parent, rule_pair, rule_row),
        *(group_starts(rule_parent[:-LANES], symbols), rule_parent[:-LANES].argsort(kind="stable")),
        *(group_starts(unary_child, first_incomplete), unary_parent[unary_row]),
        *(unary_child[unary_row], unary_row, np.arange(len(rule_row) + LANES)),
    )
    levels, mirrored = grammar.unary_depth + 1, int(grammar.binarisation == "right")
    sizes = complete, first_incomplete, levels, mirrored, phrase_lanes // LANES
    return TiledRules._make([*sizes, *(table.astype(np.uint32) for table in tables)])


def _lanes(right: Integers, parents: Integers) -> tuple[Integers, int]:
    """Return the right children in lane order, and how many lanes the phrases among them take.

    Phrases come before tags, and the commonest first, so that tiles are few.
    """
    symbols, counts = np.unique(right, return_counts=True)
    symbols = symbols[np.argsort(-counts, kind="stable")]
    phrases, tags = (
        np.pad(kind, (0, -len(kind) % LANES), constant_values=NONE)
        for kind in (symbols[np.isin(symbols, parents)], symbols[~np.isin(symbols, parents)])
    )
    return np.append(phrases, tags), len(phrases)


def _rules(pair: Integers, parent: Integers, tiles: int, complete: int) -> tuple[Any, ...]:
    """Return `rules_from`, `rule_parent`, `rule_pair` and `rule_row`."""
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
    padded_parent = np.append(parent[order], [0] * LANES)
    return group_starts(group, tiles * KINDS), padded_parent, pair[order], row[order]


class ScoreArrays(NamedTuple):
    """`GrammarScores`, or their marginals. Shared scores have one row, and absent ones none."""

    words: Floats = np.empty((0, 0, 0))
    binary: Floats = np.empty((0, 0))
    unary: Floats = np.empty((0, 0))
    root: Floats = np.empty((0, 0))
    nodes: Floats = np.empty((0, 0, 0, 0, 0))


class CykBatch(NamedTuple):
    scores: ScoreArrays
    lengths: Integers
    k: int
    # `starts` is the mask's `begin` and `stops` its `end`, or the reverse for a mirrored grammar.
    starts: NDArray[np.bool_]
    stops: NDArray[np.bool_]
    unaries: NDArray[np.bool_]
    cells: NDArray[np.int8]


class WeightOffsets(NamedTuple):
    """Where each kind of weight starts in a thread's planes. The first four hold one cell."""

    pairs: int
    bottom: int  # level 0, with the incomplete symbols. Higher levels go downwards from here
    scored: int  # the same for levels times their node scores, if there are any
    final: int  # the sum of the levels
    total: int
    spare: int
    binary: int
    unary: int
    root: int
    chart: int


class CykChart(NamedTuple):
    """One thread's memory. `open_chart` makes the first two fields, which are views of `planes`."""

    one: Any  # the weights as `Cells`, read one at a time
    many: Any  # the same, a vector at a time
    at: WeightOffsets
    planes: Float64[np.ndarray, " planes*weights"]
    tile_at: UInt32[np.ndarray, " weights"]  # the tile of each weight in the chart
    is_touched: UInt8[np.ndarray, " tiles+2*chunk"]
    touched_tiles: UInt32[np.ndarray, " list"]
    touched_symbols: UInt32[np.ndarray, " list"]  # the incomplete ones
    queue: UInt32[np.ndarray, " list"]  # the rules or tiles that a flat loop is about to take
    parents: UInt32[np.ndarray, " list"]  # the parents of those rules
    sorting: Int64[np.ndarray, "tiles//chunk+4 3"]  # those tiles as bits, by run of the record
    records: Int64[np.ndarray, "cells+2 record"]
    words: Int64[np.ndarray, "words+3 3"]  # the words' records
    # [word, 0 for itself or 1 for phrases from it, block]: a bit for each live right child.
    next_lanes: UInt8[np.ndarray, "words+1 2 blocks"]
    stack: Int64[np.ndarray, "words+3 3"]  # for the backtrace


class CykTask(NamedTuple):
    batch: CykBatch
    tables: TiledRules
    charts: Workspace
    progress: NDArray[np.bool_]  # [thread, STARTED or SOUND]
    rows: Integers  # the sentences to do, in order
    totals: Floats
    work: Integers  # [sentence, VISITED or MIDPOINTS or KEPT]
    # These are left empty where they are not wanted.
    marginals: ScoreArrays = ScoreArrays()
    seeds: Integers = np.empty((0, 0), np.int64)  # [draw, sentence]
    nodes: Integers = np.empty((0, 0, 0, 3), np.int64)


class CykSentence(NamedTuple):
    row: int
    length: int
    mirrored: bool


def make_offsets(grammar: Grammar, has_node_scores: bool) -> WeightOffsets:
    tables = grammar._index(make_tables)
    complete, incomplete = tables.first_incomplete, len(tables.tiles_from) - tables.first_incomplete
    levels = tables.levels * complete
    sizes = [LANES * len(tables.tile_block), levels, levels + incomplete + CHUNK, complete, 1, 1]
    sizes += [len(tables.rule_row), len(tables.unary_row), complete]
    pairs, scored, bottom, *rest = accumulate(map(whole_vectors, sizes), initial=0)
    scored, bottom = scored + levels - complete, bottom + levels - complete
    return WeightOffsets(pairs, bottom, scored if has_node_scores else bottom, *rest)


def plan_chart(tables: TiledRules, weights: int, **given: Any) -> CykChart:
    """`given` holds the field `at`, and the numbers of `words`, `cells` and `planes`."""
    # The lists have slack, as they are written a vector or a chunk at a time.
    given |= {"list": max(len(tables.counting), len(tables.tiles_from)) + CHUNK, "chunk": CHUNK}
    given |= {"tiles": len(tables.tile_block), "blocks": len(tables.symbol_of_lane) // LANES}
    return plan(CykChart, weights=whole_vectors(weights), record=RECORD, **given)


@inlined
def _cells(planes: Floats, plane: int, lanes: int, summing: bool) -> Cells:
    return Cells(
        view(planes, 0, lanes), view(planes, plane, lanes), view(planes, 2 * plane, lanes), summing
    )


@inlined
def open_chart(task: CykTask, thread: int, summing: bool) -> CykChart:
    own = own_copy(task.charts, thread)
    one = _cells(own.planes, len(own.tile_at), 1, summing)
    return CykChart(one, _cells(own.planes, len(own.tile_at), LANES, summing), *own[2:])


@inlined
def position(sentence: CykSentence, word: int) -> int:
    """Return where a word of the kernel's sentence stands in the caller's."""
    return sentence.length - 1 - word if sentence.mirrored else word


@inlined
def span(sentence: CykSentence, start: int, stop: int) -> tuple[int, int]:
    """Return a span's first and last word in the caller's order."""
    first, last = position(sentence, start), position(sentence, stop)
    return (last, first) if sentence.mirrored else (first, last)


@inlined
def row_length(batch: CykBatch, sentence: CykSentence, start: int) -> int:
    """Return how many cells start at this word. Row 0 is the spine."""
    if not batch.starts[sentence.row, position(sentence, start)]:
        return 1
    return min(batch.k, sentence.length - start) if start else sentence.length


@inlined
def cell_state(batch: CykBatch, sentence: CykSentence, start: int, stop: int) -> int:
    flags = batch.unaries if start == stop else batch.stops
    state = OPEN if flags[sentence.row, position(sentence, stop)] else PARTIAL
    if len(batch.cells):
        first, last = span(sentence, start, stop)
        return min(state, batch.cells[sentence.row, first, last])
    return state


@inlined
def place(batch: CykBatch, sentence: CykSentence, start: int, stop: int) -> tuple[int, int, int]:
    """Return a span's row, word and slot among the node scores, as `GrammarFrame.place` does."""
    if stop - start < batch.k:
        return sentence.row, span(sentence, start, stop)[0], stop - start
    return sentence.row, position(sentence, stop), batch.k


@inlined
def largest_cell(tables: TiledRules) -> int:
    """Return the most weights that one cell can store, with room to align them."""
    return len(tables.tile_block) + len(tables.symbol_of_lane) + 2 * LANES


@inlined
def level_at(tables: TiledRules, region: int, level: int) -> int:
    return region - level * tables.first_incomplete


@inlined
def left_children(chart: CykChart, record: int, next_is_word: bool) -> tuple[int, int]:
    """Return the range of a cell's tiles that can meet the next word, or a phrase from there."""
    own = chart.records[record]
    return (own[BOTH], own[END]) if next_is_word else (own[TILES], own[NEAR])
