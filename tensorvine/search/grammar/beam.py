"""CYK that keeps a few items in each cell: those of most merit, or those that a coarse pass allows.

Columns are filled from the left, so the right children of a cell are all in the column in hand.
They are kept as bit sets, and one AND finds a left child's siblings among them.
"""

import math
from typing import NamedTuple

import numpy as np

from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.vectors import lane_bits, lowest_lane, view
from tensorvine.search.grammar.boundaries import Boundaries
from tensorvine.search.grammar.items import FULL, NONE, Items, apart, both, count_bits, put
from tensorvine.search.grammar.sentence import (
    CLOSED,
    OPEN,
    OWN,
    Sentence,
    cell_number,
    cell_state,
    column_height,
    column_start,
    estimate_right,
)
from tensorvine.search.grammar.tables import (
    BITS,
    LANES,
    Floats,
    Integers,
    Rules,
    Singles,
    Table,
)


class Chart(NamedTuple):
    cells: Integers  # the range of each one's items
    # The column's cells that hold a complete symbol: their starts, bit sets and items.
    column: Integers
    column_bits: Integers
    column_items: Table
    # The cell in hand. Scores are -inf between cells.
    pairs: Table
    pair_score: Floats
    pair_children: Integers
    symbols: Table
    score: Floats
    children: Integers
    merit: Floats
    rising: Table  # a ring of the symbols whose unary rules are still to be tried
    ranked: Singles


class Outlook(NamedTuple):
    """An item's merit is its score + `scores[row + group[symbol]]` + the right estimate.

    The row is its start's, or with `rows` its cell's, which is negative if the cell is pruned.
    """

    scores: Singles
    group: Table
    rows: Integers


class InHand(NamedTuple):
    start: int
    stop: int
    state: int
    row: int  # of the outlook
    margin: float


@inlined
def _room(chart: Chart, items: Items) -> int:
    """The last place at which the largest cell still fits."""
    return len(items.symbol) - len(chart.symbols)


@inlined
def _join(
    rules: Rules, sentence: Sentence, chart: Chart, items: Items, start: int, rights: int
) -> int:
    """pair(B, C) = max over m of B(start, m - 1) + C(m, stop). Gives the number of pairs."""
    listed = 0
    for index in range(rights):
        first, end = apart(chart.cells[cell_number(sentence, start, chart.column[index] - 1)])
        for chunk in range(len(rules.siblings) if first < end else 0):
            present = chart.column_bits[index, chunk]
            for left in range(first, end if present else first):
                symbol = items.symbol[np.uint64(left)]
                siblings = rules.siblings[chunk, symbol]
                met = siblings & present
                while met:
                    lane = lowest_lane(met)
                    lower = count_bits(siblings & ((met & -met) - 1))
                    met &= met - 1
                    pair = np.uint64(rules.first_pair[chunk, symbol] + lower)
                    right = chart.column_items[index, np.uint64(BITS * chunk + lane)]
                    score = items.score[np.uint64(left)] + items.score[right]
                    best, children = chart.pair_score[pair], chart.pair_children[pair]
                    chart.pairs[np.uint64(listed)] = pair
                    listed += best == -math.inf
                    chart.pair_children[pair] = both(left, right) if score > best else children
                    chart.pair_score[pair] = score if score > best else best
    return listed


@inlined
def _offer(
    chart: Chart, symbol: int, score: float, merit: float, children: int, listed: int
) -> int:
    """For a score that beats the symbol's own. Gives the number of symbols listed."""
    chart.symbols[np.uint64(listed)] = symbol
    listed += chart.score[symbol] == -math.inf
    chart.score[symbol], chart.merit[symbol], chart.children[symbol] = score, merit, children
    return listed


@inlined
def _merit(sentence: Sentence, outlook: Outlook, row: int, symbol: int, score: float) -> float:
    return score + outlook.scores[np.uint64(row + outlook.group[symbol])] + sentence.right[symbol]


@inlined
def _rank(chart: Chart, listed: int, floor: float, width: int) -> int:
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
            better += count_bits(lane_bits(merits[block] > chart.ranked[index]))
        chart.symbols[np.uint64(kept)] = symbol
        chart.score[symbol] = chart.score[symbol] if better < width else -math.inf
        kept += better < width
    return kept


@inlined
def _build(
    rules: Rules, sentence: Sentence, chart: Chart, outlook: Outlook, cell: InHand, pairs: int
) -> tuple[int, float]:
    """From a word's tags, or the pairs. Gives how many symbols, and the merit that they need."""
    listed, floor = 0, -math.inf
    if cell.start == cell.stop:
        for entry in range(sentence.tags_from[cell.stop + 1], sentence.tags_from[cell.stop + 2]):
            tag, score = sentence.tag[entry], sentence.tag_scores[entry, OWN]
            merit = _merit(sentence, outlook, cell.row, tag, score)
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
            merit = _merit(sentence, outlook, cell.row, parent, score)
            if merit > floor and score > chart.score[parent]:
                listed = _offer(chart, parent, score, merit, chart.pair_children[pair], listed)
                floor = max(floor, merit - cell.margin)
    return listed, floor


@inlined
def _stack_unaries(
    rules: Rules,
    sentence: Sentence,
    chart: Chart,
    items: Items,
    outlook: Outlook,
    cell: InHand,
    so_far: tuple[int, float, int],
) -> tuple[int, float, int]:
    """Until none improves a symbol. Takes and gives what `_build` does, and the first free item.

    A child gets an item of its own, as the beam may keep its parent alone.
    """
    listed, lowest, free = so_far
    ring, room, span = len(chart.rising) - 1, _room(chart, items), both(cell.start, cell.stop)
    taken, queued, floor = 0, 0, lowest
    for index in range(listed):
        symbol = chart.rising[np.uint64(queued)] = chart.symbols[index]
        queued += (symbol < rules.complete) & (chart.merit[symbol] >= lowest)
    while taken < queued:
        child, below = chart.rising[taken & ring], NONE
        taken += 1
        for rule in range(rules.unaries_from[child], rules.unaries_from[child + 1]):
            parent, score = rules.unary_parent[rule], chart.score[child] + rules.unary_score[rule]
            merit = _merit(sentence, outlook, cell.row, parent, score)
            if merit > lowest and score > chart.score[parent]:
                if below == NONE:
                    below, free = free, min(free + 1, room)
                    put(items, below, child, chart.score[child], chart.children[child], span)
                listed = _offer(chart, parent, score, merit, both(below, NONE), listed)
                floor = max(floor, merit - cell.margin)
                place = taken
                while place < queued and chart.rising[place & ring] != parent:
                    place += 1
                chart.rising[place & ring] = parent
                queued += place == queued
    return listed, floor, free


@inlined
def _store(
    rules: Rules, chart: Chart, items: Items, cell: InHand, kept: int, free: int, rights: int
) -> bool:
    """Make items of the kept symbols. Gives whether any can be a right child."""
    chart.column[rights], span, is_right = cell.start, both(cell.start, cell.stop), False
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
    rules: Rules,
    boundaries: Boundaries,
    sentence: Sentence,
    chart: Chart,
    items: Items,
    outlook: Outlook,
    width: int,
    margin: float,
) -> tuple[int, int]:
    """Gives the top item, and the first free one."""
    length, free = sentence.length, 1
    for stop in range(length):
        estimate_right(sentence, boundaries, stop, 0)
        rights = 0
        for height in range(column_height(sentence, stop)):
            start = column_start(sentence, stop, height)
            number, state = cell_number(sentence, start, stop), cell_state(sentence, start, stop)
            row = outlook.rows[number] if len(outlook.rows) else start * boundaries.before.shape[1]
            chart.cells[number] = 0
            if state == CLOSED or row < 0:
                continue
            # The top cell is not pruned, as its outside is known.
            is_top = stop - start == length - 1
            cell = InHand(start, stop, state, row, math.inf if is_top else margin)
            pairs = _join(rules, sentence, chart, items, start, rights)
            listed, floor = _build(rules, sentence, chart, outlook, cell, pairs)
            if state == OPEN:
                so_far = listed, floor, free
                so_far = _stack_unaries(rules, sentence, chart, items, outlook, cell, so_far)
                listed, floor, free = so_far
            kept = _rank(chart, listed, floor, listed if is_top else width)
            rights += _store(rules, chart, items, cell, kept, free, rights)
            chart.cells[number], free = both(free, free + kept), free + kept
            if free >= _room(chart, items):
                return FULL, 0

    top, best = NONE, -math.inf
    first_item, end = apart(chart.cells[length - 1])
    for item in range(first_item, end):
        symbol = items.symbol[item]
        if symbol < rules.complete and items.score[item] + rules.root[symbol] > best:
            top, best = item, items.score[item] + rules.root[symbol]
    return top, free
