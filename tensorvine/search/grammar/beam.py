"""CYK that keeps a few items in each cell: those of most merit, or those that a coarse pass allows.

Columns are filled from the left, so the right children of a cell are all in the current column.
They are kept as bit sets, and one AND finds a left child's siblings among them.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Float64, Int64, UInt32

from tensorvine.charts.grammar.indexes import Integers, Table
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.vectors import bit_count, lane_bits, lowest_lane, view
from tensorvine.search.grammar import Beam
from tensorvine.search.grammar.items import (
    CLOSED,
    FULL,
    NONE,
    OPEN,
    OWN,
    ItemStore,
    TagLattice,
    cell_number,
    cell_state,
    column_height,
    column_start,
    estimate_right,
    pack,
    put,
    unpack,
)
from tensorvine.search.grammar.tables import BITS, LANES, BoundaryModel, PairedRules, Singles


class BeamChart(NamedTuple):
    cells: Int64[np.ndarray, " cells"]  # the range of each cell's items, packed
    # The column's cells that hold a complete symbol: their starts, bit sets and items.
    column: Int64[np.ndarray, " k+1"]
    column_bits: Int64[np.ndarray, "k+1 chunks"]
    column_items: UInt32[np.ndarray, "k+1 complete"]
    # The current cell. `pairs` and `symbols` list what it has. Scores are -inf between cells.
    pairs: UInt32[np.ndarray, " pairs"]
    pair_score: Float64[np.ndarray, " pairs"]
    pair_children: Int64[np.ndarray, " pairs"]
    symbols: UInt32[np.ndarray, " padded"]
    score: Float64[np.ndarray, " padded"]
    children: Int64[np.ndarray, " padded"]
    merit: Float64[np.ndarray, " padded"]
    rising: UInt32[np.ndarray, " ring"]  # the symbols whose unary rules are still to be tried
    ranked: Float32[np.ndarray, " padded"]  # the merits of the listed symbols


class OutsideEstimate(NamedTuple):
    """An item's merit is its score + `scores[row + group[symbol]]` + the right estimate.

    The row is its start's, or with `rows` its cell's, which is negative if the cell is pruned.
    """

    scores: Singles
    group: Table
    rows: Integers


class BeamCell(NamedTuple):
    start: int
    stop: int
    state: int
    row: int  # of the outside estimate
    margin: float


@inlined
def _room(chart: BeamChart, items: ItemStore) -> int:
    """Return the last place at which the largest cell's items still fit."""
    return len(items.symbol) - len(chart.symbols)


@inlined
def _join(
    rules: PairedRules,
    sentence: TagLattice,
    chart: BeamChart,
    items: ItemStore,
    start: int,
    rights: int,
) -> int:
    """Find pair(B, C) = max over m of B(start, m - 1) + C(m, stop). Return the pairs' number."""
    listed = 0
    for index in range(rights):
        first, end = unpack(chart.cells[cell_number(sentence, start, chart.column[index] - 1)])
        for chunk in range(len(rules.siblings) if first < end else 0):
            present = chart.column_bits[index, chunk]
            for left in range(first, end if present else first):
                symbol = items.symbol[np.uint64(left)]
                siblings = rules.siblings[chunk, symbol]
                met = siblings & present
                while met:
                    lane = lowest_lane(met)
                    lower = bit_count(siblings & ((met & -met) - 1))
                    met &= met - 1
                    pair = np.uint64(rules.first_pair[chunk, symbol] + lower)
                    right = chart.column_items[index, np.uint64(BITS * chunk + lane)]
                    score = items.score[np.uint64(left)] + items.score[right]
                    best, children = chart.pair_score[pair], chart.pair_children[pair]
                    chart.pairs[np.uint64(listed)] = pair
                    listed += best == -math.inf
                    chart.pair_children[pair] = pack(left, right) if score > best else children
                    chart.pair_score[pair] = score if score > best else best
    return listed


@inlined
def _offer(
    chart: BeamChart, symbol: int, score: float, merit: float, children: int, listed: int
) -> int:
    """Record a score that beats the symbol's own. Return the number of symbols listed."""
    chart.symbols[np.uint64(listed)] = symbol
    listed += chart.score[symbol] == -math.inf
    chart.score[symbol], chart.merit[symbol], chart.children[symbol] = score, merit, children
    return listed


@inlined
def _merit(
    sentence: TagLattice, estimate: OutsideEstimate, row: int, symbol: int, score: float
) -> float:
    return score + estimate.scores[np.uint64(row + estimate.group[symbol])] + sentence.right[symbol]


@inlined
def _rank(chart: BeamChart, listed: int, floor: float, width: int) -> int:
    """Leave in `symbols` the best `width` of those that reach the floor, and any that tie."""
    kept = 0
    for index in range(listed):
        symbol = chart.symbols[index]
        merit = chart.merit[symbol]
        chart.symbols[np.uint64(kept)], chart.ranked[np.uint64(kept)] = symbol, merit
        chart.score[symbol] = chart.score[symbol] if merit >= floor else -math.inf
        kept += merit >= floor
    if kept <= width:
        return kept
    listed, kept, merits = kept, 0, view(chart.ranked, 0, LANES)
    merits[listed] = -math.inf
    for index in range(listed):
        symbol, better = chart.symbols[index], 0
        for block in range(0, listed, LANES):
            better += bit_count(lane_bits(merits[block] > chart.ranked[index]))
        chart.symbols[np.uint64(kept)] = symbol
        chart.score[symbol] = chart.score[symbol] if better < width else -math.inf
        kept += better < width
    return kept


@inlined
def _build(
    rules: PairedRules,
    sentence: TagLattice,
    chart: BeamChart,
    estimate: OutsideEstimate,
    cell: BeamCell,
    pairs: int,
) -> tuple[int, float]:
    """Score a word's tags, or the pairs' parents. Return their number and the merit needed."""
    listed, floor = 0, -math.inf
    if cell.start == cell.stop:
        for entry in range(sentence.tags_from[cell.stop + 1], sentence.tags_from[cell.stop + 2]):
            tag, score = sentence.tag[entry], sentence.tag_scores[entry, OWN]
            merit = _merit(sentence, estimate, cell.row, tag, score)
            if merit > floor:
                listed = _offer(chart, tag, score, merit, NONE, listed)
                floor = max(floor, merit - cell.margin)
    for index in range(pairs):
        pair = chart.pairs[index]
        joined, chart.pair_score[pair] = chart.pair_score[pair], -math.inf
        # The state is also the number of kinds of rule that the cell takes.
        first = rules.rules_from[np.uint64(2 * pair)]
        for rule in range(first, rules.rules_from[np.uint64(2 * pair + cell.state)]):
            parent, score = rules.rule_parent[rule], joined + rules.rule_score[rule]
            merit = _merit(sentence, estimate, cell.row, parent, score)
            if merit > floor and score > chart.score[parent]:
                listed = _offer(chart, parent, score, merit, chart.pair_children[pair], listed)
                floor = max(floor, merit - cell.margin)
    return listed, floor


@inlined
def _stack_unaries(
    rules: PairedRules,
    sentence: TagLattice,
    chart: BeamChart,
    items: ItemStore,
    estimate: OutsideEstimate,
    cell: BeamCell,
    so_far: tuple[int, float, int],
) -> tuple[int, float, int]:
    """Apply unary rules until none improves a symbol, and return `so_far` brought up to date.

    That is the result of `_build`, and the first unused item. A child gets an item of its own, as
    the beam may keep its parent alone.
    """
    listed, lowest, free = so_far
    ring, room, span = len(chart.rising) - 1, _room(chart, items), pack(cell.start, cell.stop)
    taken, queued, floor = 0, 0, lowest
    for index in range(listed):
        symbol = chart.rising[np.uint64(queued)] = chart.symbols[index]
        queued += (symbol < rules.complete) & (chart.merit[symbol] >= lowest)
    while taken < queued:
        child, below = chart.rising[taken & ring], NONE
        taken += 1
        for rule in range(rules.unaries_from[child], rules.unaries_from[child + 1]):
            parent, score = rules.unary_parent[rule], chart.score[child] + rules.unary_score[rule]
            merit = _merit(sentence, estimate, cell.row, parent, score)
            if merit > lowest and score > chart.score[parent]:
                if below == NONE:
                    below, free = free, min(free + 1, room)
                    put(items, below, child, chart.score[child], chart.children[child], span)
                listed = _offer(chart, parent, score, merit, pack(below, NONE), listed)
                floor = max(floor, merit - cell.margin)
                place = taken
                while place < queued and chart.rising[place & ring] != parent:
                    place += 1
                chart.rising[place & ring] = parent
                queued += place == queued
    return listed, floor, free


@inlined
def _store(
    rules: PairedRules,
    chart: BeamChart,
    items: ItemStore,
    cell: BeamCell,
    kept: int,
    free: int,
    rights: int,
) -> bool:
    """Make items of the kept symbols. Return whether any can be a right child."""
    chart.column[rights], span, is_right = cell.start, pack(cell.start, cell.stop), False
    for chunk in range(len(rules.siblings)):
        chart.column_bits[rights, chunk] = 0
    for index in range(kept):
        symbol = chart.symbols[index]
        put(items, free + index, symbol, chart.score[symbol], chart.children[symbol], span)
        chart.score[symbol] = -math.inf
        if symbol < rules.complete:
            chart.column_bits[rights, symbol >> 6] |= 1 << (symbol & 63)
            chart.column_items[rights, symbol], is_right = free + index, True
    return is_right


@routine
def fill(
    rules: PairedRules,
    boundaries: BoundaryModel,
    sentence: TagLattice,
    chart: BeamChart,
    items: ItemStore,
    estimate: OutsideEstimate,
    beam: Beam,
) -> tuple[int, int]:
    """Fill the chart. Return the top item, and the first unused one."""
    length, free = sentence.length, 1
    for stop in range(length):
        estimate_right(sentence, boundaries, stop, 0)
        rights = 0
        for height in range(column_height(sentence, stop)):
            start = column_start(sentence, stop, height)
            number, state = cell_number(sentence, start, stop), cell_state(sentence, start, stop)
            row = (
                estimate.rows[number] if len(estimate.rows) else start * boundaries.before.shape[1]
            )
            chart.cells[number] = 0
            if state == CLOSED or row < 0:
                continue
            # The top cell is not pruned, as its outside is known.
            is_top = stop - start == length - 1
            cell = BeamCell(start, stop, state, row, math.inf if is_top else beam.margin)
            pairs = _join(rules, sentence, chart, items, start, rights)
            listed, floor = _build(rules, sentence, chart, estimate, cell, pairs)
            if state == OPEN:
                so_far = listed, floor, free
                so_far = _stack_unaries(rules, sentence, chart, items, estimate, cell, so_far)
                listed, floor, free = so_far
            kept = _rank(chart, listed, floor, listed if is_top else int(beam.width))
            rights += _store(rules, chart, items, cell, kept, free, rights)
            chart.cells[number], free = pack(free, free + kept), free + kept
            if free >= _room(chart, items):
                return FULL, 0

    top, best = NONE, -math.inf
    first_item, end = unpack(chart.cells[length - 1])
    for item in range(first_item, end):
        symbol = items.symbol[item]
        if symbol < rules.complete and items.score[item] + rules.root[symbol] > best:
            top, best = item, items.score[item] + rules.root[symbol]
    return top, free
