"""Works out one cell from the chart, in scratch that is left clean for the next.

The chart keeps only a cell's result. The outside pass and the backtrace work the cell out again,
and the outside pass then runs the same steps `outward`, last first.
"""

from typing import NamedTuple

import numpy as np

from tensorvine.charts.grammar.cpu.lists import append_range, chunk_bit, list_flagged, list_live
from tensorvine.charts.grammar.cpu.tables import DENSE, KINDS, LANES, TO_COMPLETE, Tables
from tensorvine.charts.grammar.cpu.task import (
    NARROWEST,
    OPEN,
    RIGHT,
    ROW,
    START,
    WIDER,
    Batch,
    Chart,
    Sentence,
    cell_state,
    left_children,
    level_at,
    place,
    position,
)
from tensorvine.charts.grammar.cpu.weights import (
    clear,
    live_lanes,
    normalise,
    product,
    set_score,
    term,
)
from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.vectors import lane_bits, lowest_lane

# Each level can multiply a mantissa by the number of symbols. This many cannot overflow it.
_LEVELS_IN_RANGE = 16


class InHand(NamedTuple):
    """How much of the scratch a cell has used."""

    midpoints: int
    tiles: int
    symbols: int  # incomplete ones
    levels: int


@inlined
def join(tables: Tables, chart: Chart, start: int, stop: int, outward: bool) -> tuple[int, int]:
    """pair(B, C) = sum over m of B(start, m) * C(m + 1, stop). Counts the midpoints and tiles."""
    records, row = chart.records, chart.words[start, ROW] - start - 1
    midpoints = terms = 0
    right = chart.words[stop, NARROWEST]
    while right >= 0 and records[right, START] > start:
        split, siblings = records[right, START], records[right, RIGHT]
        first, end = left_children(chart, row + split, split == stop)
        for entry in range(first, end):
            tile = chart.tile_at[np.uint64(entry)]
            pairs, block = chart.at.pairs + LANES * tile, LANES * tables.tile_block[tile]
            product(chart.many, pairs, siblings + block, chart.one, entry, outward)
            chart.is_touched[tile] = 1
        midpoints, terms = midpoints + 1, terms + end - first
        right = records[right, WIDER]
    flags = len(tables.tile_block) if terms else 0
    return midpoints, list_flagged(chart.is_touched, flags, chart.touched_tiles)


@inlined
def rule_kinds(to_incomplete: bool, to_complete: bool) -> tuple[int, int]:
    """A range of the kinds in `rules_from`."""
    return 0 if to_incomplete else TO_COMPLETE, KINDS if to_complete else TO_COMPLETE


@inlined
def apply_rules(
    tables: Tables, chart: Chart, tiles: int, kinds: tuple[int, int], outward: bool
) -> int:
    """A = sum over rules of rule(A -> B C) * pair(B, C). Gives the `chunk_bit`s of the parents."""
    one, at = chart.one, chart.at
    queued = chunks = 0
    for index in range(tiles):
        own = KINDS * chart.touched_tiles[index]
        first, end = (
            tables.rules_from[own + kinds[0]],
            tables.rules_from[own + min(kinds[1], DENSE)],
        )
        append_range(chart.parents, queued, tables.rule_parent, first, end)
        queued = append_range(chart.queue, queued, tables.counting, first, end)
        for rule in range(end, tables.rules_from[own + kinds[1]], LANES):
            parents, pair = at.bottom + tables.rule_parent[rule], at.pairs + tables.rule_pair[rule]
            product(chart.many, parents, at.binary + rule, one, pair, outward)
    for index in range(queued):
        rule, parent = chart.queue[index], chart.parents[index]
        pair = at.pairs + tables.rule_pair[rule]
        product(one, at.bottom + parent, at.binary + rule, one, pair, outward)
        chunks |= chunk_bit(parent - tables.first_incomplete)
    return chunks


@inlined
def apply_unaries(
    tables: Tables, chart: Chart, level: int, block: int, lanes: int, outward: bool
) -> None:
    """From some symbols of a level to the next."""
    one, at = chart.one, chart.at
    children, parents = level_at(tables, at.scored, level), level_at(tables, at.bottom, level + 1)
    while lanes:
        child = block + lowest_lane(lanes)
        lanes &= lanes - 1
        for rule in range(tables.unaries_from[child], tables.unaries_from[child + 1]):
            parent = parents + tables.unary_parent[rule]
            product(one, parent, at.unary + rule, one, children + child, outward)


@inlined
def _stack_unaries(
    batch: Batch, tables: Tables, chart: Chart, sentence: Sentence, start: int, stop: int, most: int
) -> int:
    """Fill up to `most` levels and their sum. Gives the number filled."""
    one, many, at = chart.one, chart.many, chart.at
    has_scores = len(batch.scores.nodes) > 0
    for level in range(most):
        nodes = level_at(tables, at.scored, level)
        if has_scores:
            scores = batch.scores.nodes[place(batch, sentence, start, stop)][level]
            for symbol in range(tables.complete):
                unscored = level_at(tables, at.bottom, level) + symbol
                if live_lanes(one, unscored):
                    set_score(one, at.spare, scores[symbol])
                    product(one, nodes + symbol, unscored, one, at.spare, False)
        rising = 0
        for block in range(0, tables.first_incomplete, LANES):
            if level % _LEVELS_IN_RANGE == _LEVELS_IN_RANGE - 1:
                normalise(many, nodes + block)
            if many.summing or has_scores:
                lanes = live_lanes(many, nodes + block)
            else:
                # A node that is no better than one below it cannot lead to a better parent.
                lanes = lane_bits(many.exponent[nodes + block] > many.exponent[at.final + block])
            term(many, at.final + block, nodes + block, False)
            rising |= lanes
            apply_unaries(tables, chart, level, block, lanes if level + 1 < most else 0, False)
        if not rising:
            return level + 1
    return most


@inlined
def work_out(
    batch: Batch,
    tables: Tables,
    chart: Chart,
    sentence: Sentence,
    start: int,
    stop: int,
    growing: bool,
) -> InHand:
    """For a cell that is not closed. Incomplete symbols are left out unless `growing`."""
    is_open = cell_state(batch, sentence, start, stop) == OPEN
    midpoints = tiles = symbols = 0
    if start == stop:
        scores = batch.scores.words[sentence.row, position(sentence, start)]
        for tag in range(len(scores)):
            set_score(chart.one, chart.at.bottom + tag, scores[tag])
        most = tables.levels if is_open else 1
    else:
        midpoints, tiles = join(tables, chart, start, stop, False)
        chunks = apply_rules(tables, chart, tiles, rule_kinds(growing, is_open), False)
        first, end = tables.first_incomplete, len(tables.tiles_from) - 1 if tiles * growing else 0
        symbols = list_live(chart.many, chart.at.bottom, first, end, chunks, chart.touched_symbols)
        most = tables.levels if is_open and tiles else 0
    levels = _stack_unaries(batch, tables, chart, sentence, start, stop, most)
    return InHand(midpoints, tiles, symbols, levels)


@inlined
def sum_roots(tables: Tables, chart: Chart, outward: bool) -> None:
    at = chart.at
    for symbol in range(tables.complete):
        product(chart.one, at.total, at.root + symbol, chart.one, at.final + symbol, outward)


@inlined
def put_away(tables: Tables, chart: Chart, cell: InHand) -> None:
    at = chart.at
    for index in range(cell.tiles):
        clear(chart.many, at.pairs + LANES * chart.touched_tiles[index])
    for index in range(cell.symbols):
        clear(chart.one, at.bottom + chart.touched_symbols[index])
    if cell.tiles or cell.levels:
        end = at.bottom + tables.first_incomplete
        for block in range(level_at(tables, at.bottom, max(0, cell.levels - 1)), end, LANES):
            clear(chart.many, block)
            clear(chart.many, block + at.scored - at.bottom)
    if cell.levels:
        for block in range(0, tables.first_incomplete, LANES):
            clear(chart.many, at.final + block)
