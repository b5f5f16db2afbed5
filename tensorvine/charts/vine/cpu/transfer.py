"""Copies a group's scores into its chart, and its marginals out."""

import numpy as np

from tensorvine.charts.vine.cpu.layout import (
    LANES,
    LEFT_ARC,
    LEFT_FIRST,
    LEFT_HALF,
    RIGHT_ARC,
    RIGHT_FIRST,
    RIGHT_HALF,
    Layout,
    chart_size,
    gate_row,
    join_row,
    root_row,
    row,
    row_size,
)
from tensorvine.charts.vine.cpu.task import Batch, Floats, Integers, Memory, Parts, cells
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.sums import exponentiate
from tensorvine.kernels.cpu.vectors import lane_bits, view


@inlined
def fill(chart: Floats, start: int, size: int, value: float) -> None:
    vectors = view(chart, start, LANES)
    for at in range(0, size, LANES):
        vectors[at] = value


@routine
def _exponentiate(memory: Memory, start: int, size: int) -> None:
    chart = cells(memory.chart, start, LANES, memory.summing)
    for at in range(0, size, LANES):
        exponentiate(chart, at)


@routine
def _copy_arcs(
    batch: Batch,
    members: Integers,
    layout: Layout,
    arcs: Floats,
    plane: Floats,
    right_table: int,
    inward: bool,
) -> None:
    """Copy between the arcs and two tables: a right one, and the left one that follows it."""
    shape, outer, inner = batch.shape, view(arcs, 0, 1), view(plane, 0, 1)
    right_step, to_left = shape.word_step - shape.head_step, (layout.k + 1) * layout.pitch
    # Word by word, so that each cache line on either side is fetched about once.
    for word in range(layout.words - 1):
        for lane in range(len(members)):
            sentence = shape.origin + members[lane] * shape.sentence_step
            right = left = sentence + (layout.origin + word) * shape.word_step
            at = row(layout, right_table, 0) + word * layout.group + lane
            held = min(batch.lengths[members[lane]] - layout.origin, layout.words)
            for _ in range(min(layout.k, held - 1 - word)):
                right, left, at = right + right_step, left + shape.head_step, at + layout.pitch
                if inward:
                    inner[at], inner[at + to_left] = outer[right], outer[left]
                else:
                    outer[right] += inner[at]
                    outer[left] += inner[at + to_left]


@inlined
def _load_words(batch: Batch, sentence: int, layout: Layout, chart: Floats) -> None:
    """Fill one member's lane of the rows that have a cell for each word."""
    scores, length = batch.scores, batch.lengths[sentence] - layout.origin
    right, left = row(layout, RIGHT_HALF, 0), row(layout, LEFT_HALF, 0)
    for word in range(min(length, layout.words) + 1):
        at, flat = word * layout.group, sentence * batch.shape.words + layout.origin + word
        inside = word < length
        chart[left + at] = scores.childless[2 * flat] if layout.valence and inside else 0
        chart[right + at] = scores.childless[2 * flat + 1] if layout.valence and inside else 0
        # A fragment starts with no left dependents, after one that ended with no right ones.
        if word == 0:
            chart[join_row(layout)] = chart[left]
        elif not (inside and batch.shape.single_root):
            chart[join_row(layout) + at] = chart[right + at - layout.group] + chart[left + at]
        if inside:
            chart[
                gate_row(layout, batch.root_states[flat] if len(batch.root_states) else 0) + at
            ] = 0
        for state in range(layout.states):
            if inside:
                score = scores.root[flat * layout.states + state]
            else:
                score = scores.final[sentence * layout.states + state] if len(scores.final) else 0
            chart[root_row(layout, state) + at] = score


@routine
def load(batch: Batch, members: Integers, layout: Layout, memory: Memory) -> None:
    """Put the scores of the words and arcs in the chart. Every other cell in reach gets -inf."""
    chart, plane = memory.chart, len(memory.chart) // 3
    word_rows = chart_size(layout) - join_row(layout)
    fill(chart, join_row(layout), word_rows, -np.inf)
    for width in range(layout.k + 1):
        size = row_size(layout, width)
        for table in range(RIGHT_HALF, LEFT_ARC + 1):
            start = row(layout, table, width)
            # Derived rows need only the vector past their end, which shifted reads overlap.
            skipped = size if table < RIGHT_ARC and width > 0 else 0
            fill(chart, start + skipped, size + LANES - skipped, -np.inf)
            fill(chart, plane + start + size, LANES, 1.0)
        for table in range(RIGHT_FIRST, LEFT_FIRST + 1 if layout.valence else 0):
            fill(chart, row(layout, table, width), size, -np.inf)

    for lane in range(len(members)):
        _load_words(batch, members[lane], layout, chart[lane:])
    _copy_arcs(batch, members, layout, batch.scores.arcs, chart, RIGHT_ARC, True)
    if layout.valence:
        _copy_arcs(batch, members, layout, batch.scores.first, chart, RIGHT_FIRST, True)


@inlined
def _sound_lanes(chart: Floats, start: int, size: int) -> int:
    vectors, sound = view(chart, start, LANES), -1
    for at in range(0, size, LANES):
        sound &= lane_bits(vectors[at] < np.inf)
    return sound


@routine
def faulty_members(layout: Layout, memory: Memory) -> int:
    """A bit for each member of a loaded chart that has a score of NaN or +inf."""
    sound = _sound_lanes(memory.chart, join_row(layout), chart_size(layout) - join_row(layout))
    for table in (RIGHT_ARC, LEFT_ARC, RIGHT_FIRST, LEFT_FIRST):
        for width in range(1, layout.k + 1 if table < RIGHT_FIRST or layout.valence else 0):
            sound &= _sound_lanes(memory.chart, row(layout, table, width), row_size(layout, width))
    for table in (RIGHT_HALF, LEFT_HALF):
        sound &= _sound_lanes(memory.chart, row(layout, table, 0), row_size(layout, 0))
    faulty = 0
    for lane in range(LANES):
        faulty |= (~sound >> lane & 1) << (lane & layout.group - 1)
    return faulty


@routine
def weigh_words(layout: Layout, memory: Memory) -> None:
    """Turn loaded scores into weights, but for the arcs', which the inside pass turns."""
    _exponentiate(memory, join_row(layout), chart_size(layout) - join_row(layout))
    for table in range(RIGHT_HALF, LEFT_HALF + 1):
        _exponentiate(memory, row(layout, table, 0), row_size(layout, 0) + LANES)
    for table in range(RIGHT_FIRST, LEFT_FIRST + 1 if layout.valence else 0):
        for width in range(1, layout.k + 1):
            _exponentiate(memory, row(layout, table, width), row_size(layout, width))


@routine
def clear_mass(layout: Layout, memory: Memory) -> None:
    mass = memory.chart[len(memory.chart) // 3 * 2 :]
    fill(mass, join_row(layout), chart_size(layout) - join_row(layout), 0.0)
    for table in range(LEFT_FIRST + 1 if layout.valence else LEFT_ARC + 1):
        for width in range(layout.k + 1):
            fill(mass, row(layout, table, width), row_size(layout, width) + LANES, 0.0)


@inlined
def _store_words(batch: Batch, sentence: int, layout: Layout, mass: Floats, out: Parts) -> None:
    length, states = batch.lengths[sentence] - layout.origin, layout.states
    for word in range(min(length, layout.words)):
        at, flat = word * layout.group, sentence * batch.shape.words + layout.origin + word
        for state in range(states):
            out.root[flat * states + state] += mass[root_row(layout, state) + at]
        if layout.valence:
            join = join_row(layout) + at
            left, right = row(layout, LEFT_HALF, 0) + at, row(layout, RIGHT_HALF, 0) + at
            out.childless[2 * flat] += mass[left] + mass[join]
            out.childless[2 * flat + 1] += mass[right] + mass[join + layout.group]
    for state in range(states if len(out.final) and length <= layout.words else 0):
        out.final[sentence * states + state] += mass[
            root_row(layout, state) + length * layout.group
        ]


@routine
def clear_marginals(batch: Batch, members: Integers, out: Parts) -> None:
    for sentence in members:
        for part in out:
            size = len(part) // len(batch.lengths)
            part[sentence * size : (sentence + 1) * size] = 0


@routine
def store(batch: Batch, members: Integers, layout: Layout, memory: Memory, out: Parts) -> None:
    """Add the chart's mass to the members' marginals."""
    mass = memory.chart[len(memory.chart) // 3 * 2 :]
    for lane in range(len(members)):
        _store_words(batch, members[lane], layout, mass[lane:], out)
    _copy_arcs(batch, members, layout, out.arcs, mass, RIGHT_ARC, False)
    if layout.valence:
        _copy_arcs(batch, members, layout, out.first, mass, RIGHT_FIRST, False)
