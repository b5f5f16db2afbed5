"""Copies a group's scores into its chart, makes weights of them, and copies its marginals out."""

import numpy as np

from tensorvine.charts.vine.cpu.chart import (
    LEFT_COMPLETE,
    LEFT_FIRST,
    LEFT_INCOMPLETE,
    RIGHT_COMPLETE,
    RIGHT_FIRST,
    RIGHT_INCOMPLETE,
    VineLayout,
    VineMemory,
    cells,
    chart_size,
    gate_row,
    join_row,
    offset_row,
    root_row,
    row,
    row_size,
)
from tensorvine.charts.vine.cpu.planning import VineArrays, VineBatch
from tensorvine.kernels.cpu.arrays import Floats, Integers, fill
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.sums import exponentiate
from tensorvine.kernels.cpu.vectors import LANES, lane_bits, maximum, view

# Sums are exact on smaller scores than this, and subtracting would only round them.
_LARGE = 2.0**16


@routine
def _exponentiate(memory: VineMemory, start: int, size: int) -> None:
    chart = cells(memory.chart, start, LANES, memory.summing)
    for at in range(0, size, LANES):
        exponentiate(chart, at)


@routine
def _copy_arcs(
    batch: VineBatch,
    members: Integers,
    layout: VineLayout,
    arcs: Floats,
    plane: Floats,
    right_table: int,
    loading: bool,
) -> None:
    """Copy between the arcs and two tables: a right one, and the left one that follows it."""
    outer, inner = view(arcs, 0, 1), view(plane, 0, 1)
    right_step, to_left = batch.word_step - batch.head_step, (layout.k + 1) * layout.pitch
    # Word by word, so that each cache line on either side is fetched about once.
    for word in range(layout.words - 1):
        for lane in range(len(members)):
            sentence = batch.origin + members[lane] * batch.sentence_step
            right = left = sentence + (layout.origin + word) * batch.word_step
            at = row(layout, right_table, 0) + word * layout.group + lane
            held = min(batch.lengths[members[lane]] - layout.origin, layout.words)
            for _ in range(min(layout.k, held - 1 - word)):
                right, left, at = right + right_step, left + batch.head_step, at + layout.pitch
                if loading:
                    inner[at], inner[at + to_left] = outer[right], outer[left]
                else:
                    outer[right] += inner[at]
                    outer[left] += inner[at + to_left]


@inlined
def _load_words(batch: VineBatch, sentence: int, layout: VineLayout, chart: Floats) -> None:
    """Fill one member's lane of the rows that have a cell for each word."""
    scores, length = batch.scores, batch.lengths[sentence] - layout.origin
    right, left = row(layout, RIGHT_COMPLETE, 0), row(layout, LEFT_COMPLETE, 0)
    for word in range(min(length, layout.words) + 1):
        at, place = word * layout.group, sentence * batch.words + layout.origin + word
        inside = word < length
        chart[left + at] = scores.childless[2 * place] if layout.valence and inside else 0
        chart[right + at] = scores.childless[2 * place + 1] if layout.valence and inside else 0
        # A fragment starts with no left dependents, after one that ended with no right ones.
        if word == 0:
            chart[join_row(layout)] = chart[left]
        elif not (inside and batch.single_root):
            chart[join_row(layout) + at] = chart[right + at - layout.group] + chart[left + at]
        if inside:
            leads_to = batch.root_states[place] if len(batch.root_states) else 0
            chart[gate_row(layout, leads_to) + at] = 0
        for state in range(layout.states):
            if inside:
                score = scores.root[place * layout.states + state]
            else:
                score = scores.final[sentence * layout.states + state] if len(scores.final) else 0
            chart[root_row(layout, state) + at] = score


@routine
def load(batch: VineBatch, members: Integers, layout: VineLayout, memory: VineMemory) -> None:
    """Put the scores of the words and arcs in the chart. Every other cell in reach gets -inf."""
    chart, plane = memory.chart, len(memory.chart) // 3
    word_rows = chart_size(layout) - join_row(layout)
    fill(chart, join_row(layout), word_rows, -np.inf)
    for width in range(layout.k + 1):
        size = row_size(layout, width)
        for table in range(RIGHT_COMPLETE, LEFT_INCOMPLETE + 1):
            start = row(layout, table, width)
            # Derived rows need only the vector past their end, which shifted reads overlap.
            skipped = size if table < RIGHT_INCOMPLETE and width > 0 else 0
            fill(chart, start + skipped, size + LANES - skipped, -np.inf)
            fill(chart, plane + start + size, LANES, 1.0)
        for table in range(RIGHT_FIRST, LEFT_FIRST + 1 if layout.valence else 0):
            fill(chart, row(layout, table, width), size, -np.inf)

    for lane in range(len(members)):
        _load_words(batch, members[lane], layout, chart[lane:])
    _copy_arcs(batch, members, layout, batch.scores.arcs, chart, RIGHT_INCOMPLETE, True)
    if layout.valence:
        _copy_arcs(batch, members, layout, batch.scores.first, chart, RIGHT_FIRST, True)


@inlined
def _valid_lanes(chart: Floats, start: int, size: int) -> int:
    vectors, valid = view(chart, start, LANES), -1
    for at in range(0, size, LANES):
        valid &= lane_bits(vectors[at] < np.inf)
    return valid


@routine
def faulty_members(layout: VineLayout, memory: VineMemory) -> int:
    """Return a bit for each member of a loaded chart that has a score of NaN or +inf."""
    valid = _valid_lanes(memory.chart, join_row(layout), chart_size(layout) - join_row(layout))
    for table in (RIGHT_INCOMPLETE, LEFT_INCOMPLETE, RIGHT_FIRST, LEFT_FIRST):
        for width in range(1, layout.k + 1 if table < RIGHT_FIRST or layout.valence else 0):
            valid &= _valid_lanes(memory.chart, row(layout, table, width), row_size(layout, width))
    for table in (RIGHT_COMPLETE, LEFT_COMPLETE):
        valid &= _valid_lanes(memory.chart, row(layout, table, 0), row_size(layout, 0))
    faulty = 0
    for lane in range(LANES):
        faulty |= (~valid >> lane & 1) << (lane & layout.group - 1)
    return faulty


@inlined
def _sweep_row(
    memory: VineMemory, start: int, size: int, first_offset: int, subtract: bool
) -> None:
    scores, offsets = view(memory.chart, start, LANES), view(memory.chart, first_offset, LANES)
    for at in range(0, size, LANES):
        if subtract:
            scores[at] = scores[at] - offsets[at]
        else:
            offsets[at] = maximum(scores[at], offsets[at])


@inlined
def _sweep(layout: VineLayout, memory: VineMemory, subtract: bool) -> None:
    """Visit every arc and root score, to raise its word's offset to it or to subtract that."""
    offsets = offset_row(layout)
    for width in range(1, layout.k + 1):
        size, right_ends = row_size(layout, width), offsets + width * layout.group
        _sweep_row(memory, row(layout, LEFT_INCOMPLETE, width), size, offsets, subtract)
        _sweep_row(memory, row(layout, RIGHT_INCOMPLETE, width), size, right_ends, subtract)
    for state in range(layout.states):
        _sweep_row(memory, root_row(layout, state), layout.pitch, offsets, subtract)


@routine
def centre(layout: VineLayout, memory: VineMemory) -> None:
    """Subtract each word's best score from its arcs and roots.

    Every parse gives a word exactly one head, so this moves all their scores alike. It keeps
    float32 from spending its digits on what they share, such as a word masked with -1e9 throughout.
    """
    offsets = memory.chart[offset_row(layout) : offset_row(layout) + layout.pitch]
    offsets[:] = -np.inf
    _sweep(layout, memory, False)
    smallest, needed = _LARGE if memory.summing else 0.0, False
    for at in range(len(offsets)):
        worthwhile = smallest < abs(offsets[at]) < np.inf
        offsets[at] = offsets[at] if worthwhile else 0
        needed |= worthwhile
    if needed:
        _sweep(layout, memory, True)


@inlined
def total_offset(layout: VineLayout, memory: VineMemory, lane: int, length: int) -> float:
    """Sum what `centre` subtracted from one member in this window. The end counts as a word."""
    total = 0.0
    for word in range(layout.start, min(layout.stop, length + 1 - layout.origin)):
        total += memory.chart[offset_row(layout) + word * layout.group + lane]
    return total


@routine
def weigh_words(layout: VineLayout, memory: VineMemory) -> None:
    """Turn the loaded scores into weights. The inside pass does that for the arcs."""
    _exponentiate(memory, join_row(layout), chart_size(layout) - join_row(layout))
    for table in range(RIGHT_COMPLETE, LEFT_COMPLETE + 1):
        _exponentiate(memory, row(layout, table, 0), row_size(layout, 0) + LANES)
    for table in range(RIGHT_FIRST, LEFT_FIRST + 1 if layout.valence else 0):
        for width in range(1, layout.k + 1):
            _exponentiate(memory, row(layout, table, width), row_size(layout, width))


@routine
def clear_cell_marginals(layout: VineLayout, memory: VineMemory) -> None:
    marginal = memory.chart[len(memory.chart) // 3 * 2 :]
    fill(marginal, join_row(layout), chart_size(layout) - join_row(layout), 0.0)
    for table in range(LEFT_FIRST + 1 if layout.valence else LEFT_INCOMPLETE + 1):
        for width in range(layout.k + 1):
            fill(marginal, row(layout, table, width), row_size(layout, width) + LANES, 0.0)


@inlined
def _store_words(
    batch: VineBatch, sentence: int, layout: VineLayout, marginal: Floats, out: VineArrays
) -> None:
    length, states = batch.lengths[sentence] - layout.origin, layout.states
    for word in range(min(length, layout.words)):
        at, place = word * layout.group, sentence * batch.words + layout.origin + word
        for state in range(states):
            out.root[place * states + state] += marginal[root_row(layout, state) + at]
        if layout.valence:
            join = join_row(layout) + at
            left, right = row(layout, LEFT_COMPLETE, 0) + at, row(layout, RIGHT_COMPLETE, 0) + at
            out.childless[2 * place] += marginal[left] + marginal[join]
            out.childless[2 * place + 1] += marginal[right] + marginal[join + layout.group]
    for state in range(states if len(out.final) and length <= layout.words else 0):
        end = root_row(layout, state) + length * layout.group
        out.final[sentence * states + state] += marginal[end]


@routine
def clear_marginals(batch: VineBatch, members: Integers, out: VineArrays) -> None:
    for sentence in members:
        for part in out:
            size = len(part) // len(batch.lengths)
            part[sentence * size : (sentence + 1) * size] = 0


@routine
def store(
    batch: VineBatch, members: Integers, layout: VineLayout, memory: VineMemory, out: VineArrays
) -> None:
    """Add the marginals of the chart's cells to the members' rows of `out`."""
    marginal = memory.chart[len(memory.chart) // 3 * 2 :]
    for lane in range(len(members)):
        _store_words(batch, members[lane], layout, marginal[lane:], out)
    _copy_arcs(batch, members, layout, out.arcs, marginal, RIGHT_INCOMPLETE, False)
    if layout.valence:
        _copy_arcs(batch, members, layout, out.first, marginal, RIGHT_FIRST, False)
