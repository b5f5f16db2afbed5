"""The inside pass, which fills the chart a row at a time from the sentence's end.

So when a cell is stored, every cell that can follow it is known, and a left child with no sibling
among those is left out. That is exact, and the more a mask closes, the more it saves.
"""

import math

import numpy as np

from tensorvine.charts.grammar.cpu.cell import InHand, put_away, sum_roots, work_out
from tensorvine.charts.grammar.cpu.lists import CHUNK, append_range
from tensorvine.charts.grammar.cpu.tables import LANES, NONE, Table, Tables, signed
from tensorvine.charts.grammar.cpu.task import (
    BOTH,
    CLOSED,
    END,
    KEPT,
    MIDPOINTS,
    NARROWEST,
    RIGHT,
    ROW,
    START,
    TILES,
    VISITED,
    WIDER,
    WIDEST,
    Batch,
    Chart,
    Floats,
    Integers,
    Sentence,
    cell_state,
    largest_cell,
    row_length,
)
from tensorvine.charts.grammar.cpu.weights import clear, copy_normalised, live_lanes, set_score
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.vectors import lowest_lane


@inlined
def _load(chart: Chart, region: int, scores: Floats, rows: Table) -> None:
    for index in range(len(rows)):
        score = -math.inf if rows[index] == NONE else scores[rows[index]]
        set_score(chart.one, region + index, score)


@inlined
def all_below_infinity(scores: Floats) -> bool:
    """False for NaN too."""
    faults = 0
    for score in scores.flat:
        faults |= not score < math.inf
    return faults == 0


@routine
def load_rules(batch: Batch, tables: Tables, chart: Chart, row: int) -> bool:
    """Gives whether the scores are sound."""
    scores, at = batch.scores, chart.at
    binary = scores.binary[row % len(scores.binary)]
    unary, root = scores.unary[row % len(scores.unary)], scores.root[row % len(scores.root)]
    _load(chart, at.binary, binary, tables.rule_row)
    _load(chart, at.unary, unary, tables.unary_row)
    for symbol in range(len(root)):
        set_score(chart.one, at.root + symbol, root[symbol])
    return all_below_infinity(binary) and all_below_infinity(unary) and all_below_infinity(root)


@inlined
def symbol_at(tables: Tables, chart: Chart, symbol: int) -> int:
    """Where the cell in hand has a symbol's whole weight."""
    return symbol + (chart.at.final if symbol < tables.first_incomplete else chart.at.bottom)


@inlined
def _keep_right_children(tables: Tables, chart: Chart, start: int, stop: int, free: int) -> int:
    """Gives the number of weights stored."""
    size = len(tables.symbol_of_lane) if start == stop else LANES * tables.phrase_blocks
    for block in range(0, size, LANES):
        clear(chart.many, free + block)
    kept = 0
    for block in range(0, tables.first_incomplete, LANES):
        lanes = live_lanes(chart.many, chart.at.final + block)
        while lanes:
            symbol = block + lowest_lane(lanes)
            lanes &= lanes - 1
            lane = signed(tables.lane_of_symbol[symbol])
            if lane != NONE:
                copy_normalised(chart.one, free + lane, chart.at.final + symbol)
                chart.next_lanes[start, int(start < stop), lane // LANES] |= 1 << lane % LANES
                kept = size
    return kept


@inlined
def _queue_tiles(tables: Tables, chart: Chart, symbol: int, queued: int) -> int:
    first, end = tables.tiles_from[symbol], tables.tiles_from[symbol + 1]
    return append_range(chart.queue, queued, tables.counting, first, end)


@inlined
def _sort_left_children(tables: Tables, chart: Chart, cell: InHand, stop: int) -> int:
    """Queue the live tiles, and mark what each can meet after `stop`. Gives the chunks marked."""
    queued = 0
    for block in range(0, tables.first_incomplete if cell.levels else 0, LANES):
        lanes = live_lanes(chart.many, chart.at.final + block)
        while lanes:
            queued = _queue_tiles(tables, chart, block + lowest_lane(lanes), queued)
            lanes &= lanes - 1
    for index in range(cell.symbols):
        queued = _queue_tiles(tables, chart, chart.touched_symbols[index], queued)
    in_word, in_phrases = chart.next_lanes[stop + 1, 0], chart.next_lanes[stop + 1, 1]
    chunks = (queued + CHUNK - 1) // CHUNK
    for chunk in range(chunks):
        word = phrase = 0
        for bit in range(min(CHUNK, queued - CHUNK * chunk)):
            tile = chart.queue[CHUNK * chunk + bit]
            lanes, block = tables.tile_lanes[tile], tables.tile_block[tile]
            word |= signed((lanes & in_word[block]) != 0) << bit
            phrase |= signed((lanes & in_phrases[block]) != 0) << bit
        marks = chart.sorting[chunk]
        marks[0], marks[1], marks[2] = phrase & ~word, phrase & word, word & ~phrase
    return chunks


@inlined
def _keep_left_children(tables: Tables, chart: Chart, chunks: int, run: int, free: int) -> int:
    """Store one of a record's three runs of tiles. Gives its end."""
    for chunk in range(chunks):
        bits = chart.sorting[chunk, run]
        while bits:
            tile = chart.tile_at[np.uint64(free)] = chart.queue[CHUNK * chunk + lowest_lane(bits)]
            copy_normalised(chart.one, free, symbol_at(tables, chart, tables.tile_symbol[tile]))
            bits &= bits - 1
            free += 1
    return free


@inlined
def _link(chart: Chart, record: int, stop: int) -> None:
    if chart.words[stop, NARROWEST] < 0:
        chart.words[stop, NARROWEST] = record
    else:
        chart.records[chart.words[stop, WIDEST], WIDER] = record
    chart.words[stop, WIDEST] = record


@routine
def inside(batch: Batch, tables: Tables, chart: Chart, sentence: Sentence, work: Integers) -> None:
    """Leaves the sentence's weight at `total`, and counts the work."""
    records, length = chart.records, sentence.length
    # The last place at which the largest cell still fits.
    limit = len(chart.tile_at) - largest_cell(tables)
    clear(chart.one, chart.at.total)
    chart.words[:length, NARROWEST] = -1
    chart.next_lanes[: length + 1] = 0
    record, free = 0, chart.at.chart
    visited = midpoints = 0
    for start in range(length - 1, -1, -1):
        chart.words[start, ROW] = record
        for stop in range(start, start + row_length(batch, sentence, start)):
            if free > limit:
                work[KEPT] = -1
                return
            own = records[record]
            own[RIGHT : END + 1] = free
            own[START], own[WIDER] = start, -1
            if cell_state(batch, sentence, start, stop) != CLOSED:
                cell = work_out(batch, tables, chart, sentence, start, stop, stop < length - 1)
                visited, midpoints = visited + 1, midpoints + cell.midpoints
                if start and cell.levels:
                    free = own[RIGHT] = (free + LANES - 1) // LANES * LANES
                    free += _keep_right_children(tables, chart, start, stop, free)
                own[TILES], chunks = free, _sort_left_children(tables, chart, cell, stop)
                for run in range(3):
                    free = own[BOTH + run] = _keep_left_children(tables, chart, chunks, run, free)
                if stop - start == length - 1:
                    sum_roots(tables, chart, False)
                put_away(tables, chart, cell)
            if own[RIGHT] < own[TILES]:
                _link(chart, record, stop)
            record += 1
    work[VISITED], work[MIDPOINTS], work[KEPT] = visited, midpoints, free - chart.at.chart
