"""The inside pass, the outside pass, the backtrace, and the two kernels that run them.

The inside pass fills the chart a row at a time from the sentence's end. So when a cell is stored,
every cell that can follow it is known, and a left child with no sibling among those is left out.
That is exact, and the more a mask closes, the more it saves.

There are no back pointers. Computing the few cells of a derivation again costs less than storing a
choice with every weight.
"""

import math
from typing import NamedTuple

import numpy as np

from tensorvine.charts.grammar.cpu.cell import (
    CellUsage,
    append_range,
    apply_rules,
    apply_unaries,
    clear,
    clear_cell,
    compute_cell,
    copy_normalised,
    live_lanes,
    marginal,
    rule_kinds,
    set_score,
    sum_pairs,
    sum_roots,
    term,
)
from tensorvine.charts.grammar.cpu.layout import (
    BOTH,
    CHUNK,
    CLOSED,
    END,
    KEPT,
    LANES,
    MIDPOINTS,
    NARROWEST,
    NONE,
    RIGHT,
    ROW,
    SOUND,
    START,
    STARTED,
    TILES,
    VISITED,
    WIDER,
    WIDEST,
    CykBatch,
    CykChart,
    CykSentence,
    CykTask,
    ScoreArrays,
    TiledRules,
    cell_state,
    largest_cell,
    left_children,
    level_at,
    open_chart,
    place,
    position,
    row_length,
    span,
)
from tensorvine.charts.grammar.indexes import Floats, Integers, Table, signed
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.random import uniform
from tensorvine.kernels.cpu.sums import logarithm
from tensorvine.kernels.cpu.threads import ParallelKernel
from tensorvine.kernels.cpu.vectors import lowest_lane

_ANY_ROOT = -1


@inlined
def _load(chart: CykChart, region: int, scores: Floats, rows: Table) -> None:
    for index in range(len(rows)):
        score = -math.inf if rows[index] == NONE else scores[rows[index]]
        set_score(chart.one, region + index, score)


@inlined
def all_below_infinity(scores: Floats) -> bool:
    """Return whether no score is NaN or +inf."""
    faults = 0
    for score in scores.flat:
        faults |= not score < math.inf
    return faults == 0


@routine
def load_rules(batch: CykBatch, tables: TiledRules, chart: CykChart, row: int) -> bool:
    """Turn a sentence's rule scores into weights. Return whether none is NaN or +inf."""
    scores, at = batch.scores, chart.at
    binary = scores.binary[row % len(scores.binary)]
    unary, root = scores.unary[row % len(scores.unary)], scores.root[row % len(scores.root)]
    _load(chart, at.binary, binary, tables.rule_row)
    _load(chart, at.unary, unary, tables.unary_row)
    for symbol in range(len(root)):
        set_score(chart.one, at.root + symbol, root[symbol])
    return all_below_infinity(binary) and all_below_infinity(unary) and all_below_infinity(root)


@inlined
def symbol_at(tables: TiledRules, chart: CykChart, symbol: int) -> int:
    """Return where the current cell has a symbol's whole weight."""
    return symbol + (chart.at.final if symbol < tables.first_incomplete else chart.at.bottom)


@inlined
def _keep_right_children(
    tables: TiledRules, chart: CykChart, start: int, stop: int, free: int
) -> int:
    """Store the cell's dense row of right children. Return the number of weights stored."""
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
def _queue_tiles(tables: TiledRules, chart: CykChart, symbol: int, queued: int) -> int:
    first, end = tables.tiles_from[symbol], tables.tiles_from[symbol + 1]
    return append_range(chart.queue, queued, tables.counting, first, end)


@inlined
def _sort_left_children(tables: TiledRules, chart: CykChart, cell: CellUsage, stop: int) -> int:
    """Queue the live tiles, and mark what each can meet after `stop`. Return the chunk count."""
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
def _keep_left_children(
    tables: TiledRules, chart: CykChart, chunks: int, run: int, free: int
) -> int:
    """Store one of a record's three runs of tiles, and return its end."""
    for chunk in range(chunks):
        bits = chart.sorting[chunk, run]
        while bits:
            tile = chart.tile_at[np.uint64(free)] = chart.queue[CHUNK * chunk + lowest_lane(bits)]
            copy_normalised(chart.one, free, symbol_at(tables, chart, tables.tile_symbol[tile]))
            bits &= bits - 1
            free += 1
    return free


@inlined
def _link(chart: CykChart, record: int, stop: int) -> None:
    if chart.words[stop, NARROWEST] < 0:
        chart.words[stop, NARROWEST] = record
    else:
        chart.records[chart.words[stop, WIDEST], WIDER] = record
    chart.words[stop, WIDEST] = record


@routine
def inside(
    batch: CykBatch, tables: TiledRules, chart: CykChart, sentence: CykSentence, work: Integers
) -> None:
    """Fill the chart, leave the sentence's weight at `total`, and count the work."""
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
                cell = compute_cell(batch, tables, chart, sentence, start, stop, stop < length - 1)
                visited, midpoints = visited + 1, midpoints + cell.midpoints
                if start and cell.levels:
                    free = own[RIGHT] = (free + LANES - 1) // LANES * LANES
                    free += _keep_right_children(tables, chart, start, stop, free)
                own[TILES], chunks = free, _sort_left_children(tables, chart, cell, stop)
                for run in range(3):
                    free = own[BOTH + run] = _keep_left_children(tables, chart, chunks, run, free)
                if stop - start == length - 1:
                    sum_roots(tables, chart, False)
                clear_cell(tables, chart, cell)
            if own[RIGHT] < own[TILES]:
                _link(chart, record, stop)
            record += 1
    work[VISITED], work[MIDPOINTS], work[KEPT] = visited, midpoints, free - chart.at.chart


@inlined
def _collect(tables: TiledRules, chart: CykChart, record: int) -> bool:
    """Move a stored cell's marginals to the current cell. Return whether there is any."""
    one, right, tiles = chart.one, chart.records[record, RIGHT], chart.records[record, TILES]
    any_mass = False
    for entry in range(right, chart.records[record, END]):
        if marginal(one, entry) > 0:
            any_mass = True
            if entry < tiles:
                symbol = tables.symbol_of_lane[entry - right]
            else:
                symbol = tables.tile_symbol[chart.tile_at[entry]]
            one.marginal[symbol_at(tables, chart, symbol)] += one.marginal[entry]
    return any_mass


@inlined
def _down_one_level(tables: TiledRules, chart: CykChart, level: int, levels: int) -> None:
    many, nodes = chart.many, level_at(tables, chart.at.scored, level)
    for block in range(0, tables.first_incomplete, LANES):
        term(many, chart.at.final + block, nodes + block, True)
        lanes = live_lanes(many, nodes + block) if level + 1 < levels else 0
        apply_unaries(tables, chart, level, block, lanes, True)
        many.marginal[level_at(tables, chart.at.bottom, level) + block] = many.marginal[
            nodes + block
        ]


@inlined
def _store(chart: CykChart, region: int, marginals: Floats) -> None:
    for index in range(len(marginals)):
        marginals[index] = marginal(chart.one, region + index)


@inlined
def _take_rules(chart: CykChart, region: int, marginals: Floats, rows: Table) -> None:
    for index in range(len(rows)):
        if rows[index] != NONE:
            marginals[rows[index]] = marginal(chart.one, region + index)
        chart.one.marginal[region + index] = 0.0


@routine
def outside(
    batch: CykBatch, tables: TiledRules, chart: CykChart, sentence: CykSentence, found: ScoreArrays
) -> None:
    """Write the marginals of a sentence that has a derivation. They must be zero before."""
    at, row = chart.at, sentence.row
    chart.one.marginal[at.total] = 1.0
    for start in range(sentence.length):
        for stop in range(start + row_length(batch, sentence, start) - 1, start - 1, -1):
            is_top = stop - start == sentence.length - 1
            if not (_collect(tables, chart, chart.words[start, ROW] + stop - start) or is_top):
                continue
            growing = stop < sentence.length - 1
            cell = compute_cell(batch, tables, chart, sentence, start, stop, growing)
            if is_top:
                sum_roots(tables, chart, True)
            for level in range(cell.levels - 1, -1, -1):
                _down_one_level(tables, chart, level, cell.levels)
                if len(found.nodes):
                    nodes = found.nodes[place(batch, sentence, start, stop)][level]
                    _store(chart, level_at(tables, at.scored, level), nodes)
            if start == stop:
                _store(chart, at.bottom, found.words[row, position(sentence, start)])
            else:
                apply_rules(tables, chart, cell.tiles, rule_kinds(growing, cell.levels > 0), True)
                sum_pairs(tables, chart, start, stop, True)
            clear_cell(tables, chart, cell)
    _take_rules(chart, at.binary, found.binary[row], tables.rule_row)
    _take_rules(chart, at.unary, found.unary[row], tables.unary_row)
    _store(chart, at.root, found.root[row])
    for symbol in range(tables.complete):
        chart.one.marginal[at.root + symbol] = 0.0


class RunningChoice(NamedTuple):
    """The best option seen so far. With Gumbel noise on the scores, it is a sample."""

    option: int
    score: float
    seed: int
    draws: int


@inlined
def _restart(choice: RunningChoice) -> RunningChoice:
    return RunningChoice(0, -math.inf, choice.seed, choice.draws)


@inlined
def _offer(chart: CykChart, choice: RunningChoice, option: int, score: float) -> RunningChoice:
    if chart.one.summing:
        score -= math.log(-math.log(max(uniform(choice.seed, choice.draws), 1e-300)))
    if score > choice.score:
        return RunningChoice(option, score, choice.seed, choice.draws + 1)
    return RunningChoice(choice.option, choice.score, choice.seed, choice.draws + 1)


@inlined
def _offer_product(
    chart: CykChart, choice: RunningChoice, option: int, x: int, y: int
) -> RunningChoice:
    return _offer(chart, choice, option, logarithm(chart.one, x) + logarithm(chart.one, y))


@inlined
def _choose_root(tables: TiledRules, chart: CykChart, choice: RunningChoice) -> RunningChoice:
    for root in range(tables.complete):
        choice = _offer_product(chart, choice, root, chart.at.root + root, chart.at.final + root)
    return choice


@inlined
def _choose_level(
    tables: TiledRules, chart: CykChart, symbol: int, levels: int, choice: RunningChoice
) -> RunningChoice:
    for level in range(levels):
        node = level_at(tables, chart.at.scored, level) + symbol
        choice = _offer(chart, choice, level, logarithm(chart.one, node))
    return choice


@inlined
def _choose_child(
    tables: TiledRules, chart: CykChart, symbol: int, level: int, choice: RunningChoice
) -> RunningChoice:
    children = level_at(tables, chart.at.scored, level - 1)
    for rule in range(len(tables.unary_parent)):
        if tables.unary_parent[rule] == symbol:
            child = signed(tables.unary_child[rule])
            choice = _offer_product(chart, choice, child, chart.at.unary + rule, children + child)
    return choice


@inlined
def _choose_pair(
    tables: TiledRules, chart: CykChart, symbol: int, choice: RunningChoice
) -> RunningChoice:
    at = chart.at
    for index in range(tables.parent_rules_from[symbol], tables.parent_rules_from[symbol + 1]):
        rule = tables.parent_rules[index]
        pair = signed(tables.rule_pair[rule])
        if live_lanes(chart.one, at.pairs + pair):
            choice = _offer_product(chart, choice, pair, at.binary + rule, at.pairs + pair)
    return choice


@inlined
def _choose_split(
    chart: CykChart, start: int, stop: int, tile: int, lane: int, choice: RunningChoice
) -> RunningChoice:
    """Choose a midpoint. The option is the right child's first word."""
    records, right = chart.records, chart.words[stop, NARROWEST]
    while right >= 0 and records[right, START] > start:
        split = records[right, START]
        left = chart.words[start, ROW] + split - 1 - start
        first, end = left_children(chart, left, split == stop)
        for entry in range(first, end):
            if chart.tile_at[entry] == tile:
                choice = _offer_product(chart, choice, split, entry, records[right, RIGHT] + lane)
                break
        right = records[right, WIDER]
    return choice


@inlined
def _write(rows: Integers, at: int, first: int, last: int, symbol: int) -> int:
    rows[at, 0], rows[at, 1], rows[at, 2] = first, last, symbol
    return at + 1


@routine
def backtrace(
    batch: CykBatch,
    tables: TiledRules,
    chart: CykChart,
    sentence: CykSentence,
    seed: int,
    nodes: Integers,
) -> None:
    """Write the best derivation of a sentence that has one, or a sample if the chart sums."""
    stack, choice = chart.stack, RunningChoice(0, -math.inf, seed, 0)
    written, depth = 0, _write(stack, 0, 0, sentence.length - 1, _ANY_ROOT)
    while depth:
        depth -= 1
        start, stop, symbol = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        first, last = span(sentence, start, stop)
        if symbol >= tables.first_incomplete:
            cell = CellUsage(0, sum_pairs(tables, chart, start, stop, False)[1], 0, 0)
            outer_symbol = symbol - tables.first_incomplete + tables.complete
            written = _write(nodes, written, first, last, outer_symbol)
        else:
            cell = compute_cell(batch, tables, chart, sentence, start, stop, False)
            if symbol == _ANY_ROOT:
                choice = _choose_root(tables, chart, _restart(choice))
                symbol = choice.option
            written = _write(nodes, written, first, last, symbol)
            choice = _choose_level(tables, chart, symbol, cell.levels, _restart(choice))
            for level in range(choice.option, 0, -1):
                choice = _choose_child(tables, chart, symbol, level, _restart(choice))
                symbol = choice.option
                written = _write(nodes, written, first, last, symbol)
        if start < stop:
            choice = _choose_pair(tables, chart, symbol, _restart(choice))
            tile = choice.option // LANES
            lane = LANES * signed(tables.tile_block[tile]) + choice.option % LANES
            choice = _choose_split(chart, start, stop, tile, lane, _restart(choice))
            # The child that comes first in the caller's sentence goes on top.
            left, right = depth + (not sentence.mirrored), depth + sentence.mirrored
            _write(stack, left, start, choice.option - 1, signed(tables.tile_symbol[tile]))
            _write(stack, right, choice.option, stop, signed(tables.symbol_of_lane[lane]))
            depth += 2
        clear_cell(tables, chart, cell)


@inlined
def _forward(task: CykTask, chart: CykChart, job: int, thread: int) -> tuple[CykSentence, bool]:
    """Fill a sentence's chart and total. Return the sentence, and whether it has a derivation."""
    batch, scores, row, own = task.batch, task.batch.scores, task.rows[job], task.progress[thread]
    sentence = CykSentence(row, batch.lengths[row], task.tables.mirrored != 0)
    if not own[STARTED]:
        chart.is_touched[:] = 0
        for block in range(0, chart.at.binary, LANES):
            clear(chart.many, block)
    if not own[STARTED] or max(len(scores.binary), len(scores.unary), len(scores.root)) > 1:
        own[STARTED], own[SOUND] = True, load_rules(batch, task.tables, chart, row)
    task.totals[row] = np.nan
    if own[SOUND] and all_below_infinity(scores.words[row, : sentence.length]):
        inside(batch, task.tables, chart, sentence, task.work[row])
        task.totals[row] = logarithm(chart.one, chart.at.total)
    return sentence, np.isfinite(task.totals[row]) and task.work[row, KEPT] >= 0


@ParallelKernel
def sum_derivations(task: CykTask, job: int, thread: int) -> None:
    """Write a sentence's log partition, and its marginals unless their arrays are empty."""
    chart = open_chart(task, thread, True)
    sentence, derived = _forward(task, chart, job, thread)
    if derived and len(task.marginals.words):
        outside(task.batch, task.tables, chart, sentence, task.marginals)


@ParallelKernel
def pick_derivations(task: CykTask, job: int, thread: int) -> None:
    """Write a sentence's sample for each seed, or with no seeds its best derivation."""
    chart = open_chart(task, thread, len(task.seeds) > 0)
    sentence, derived = _forward(task, chart, job, thread)
    for draw in range(len(task.nodes) if derived else 0):
        seed = task.seeds[draw, sentence.row] if len(task.seeds) else 0
        backtrace(task.batch, task.tables, chart, sentence, seed, task.nodes[draw, sentence.row])
