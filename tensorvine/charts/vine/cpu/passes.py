"""The inside and outside passes over a loaded chart."""

import numpy as np

from tensorvine.charts.vine.cpu.layout import (
    BETWEEN,
    CLIMBING,
    DESCENDING,
    LANES,
    LEFT_ARC,
    LEFT_BETWEEN,
    LEFT_HALF,
    PLANTED,
    RIGHT_ARC,
    RIGHT_HALF,
    Layout,
    between_rule,
    climbing_rule,
    descending_rule,
    left_between_rule,
    left_half_rule,
    planted_rule,
    right_half_rule,
    row,
    row_size,
    spine_cell,
)
from tensorvine.charts.vine.cpu.task import Memory, cells
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.sums import Cells, exponentiate, inside_step, multiply, outside_step

# A cell needs only narrower cells at or right of its own position, so the chart can be built in
# strips from the right. A strip of this many elements stays in cache however long the sentence.
STRIP = 16 * LANES


@inlined
def arc_cells(layout: Layout, width: int, at: int) -> tuple[int, int, int, int]:
    """The right and left arc over a span, and the cell that holds what lies under each."""
    return (
        row(layout, RIGHT_ARC, width) + at,
        row(layout, LEFT_ARC, width) + at,
        row(layout, BETWEEN, width) + at,
        row(layout, LEFT_BETWEEN if layout.valence else BETWEEN, width) + at,
    )


@routine
def inside_spans(layout: Layout, memory: Memory) -> None:
    chart = cells(memory.chart, 0, LANES, memory.summing)
    for strip in range(row_size(layout, 0) // STRIP * STRIP, -1, -STRIP):
        for width in range(1, layout.k + 1):
            end = min(strip + STRIP, row_size(layout, width))
            for at in range(strip, end, LANES):
                right, left, under_right, under_left = arc_cells(layout, width, at)
                inside_step(chart, chart, under_right, between_rule(layout, width, at))
                if layout.valence:
                    inside_step(chart, chart, under_left, left_between_rule(layout, width, at))
                exponentiate(chart, right)
                exponentiate(chart, left)
                multiply(chart, right, under_right)
                multiply(chart, left, under_left)
            for at in range(strip, end if width < layout.k else 0, LANES):
                right, left = (
                    row(layout, RIGHT_HALF, width) + at,
                    row(layout, LEFT_HALF, width) + at,
                )
                inside_step(chart, chart, right, right_half_rule(layout, width, at))
                inside_step(chart, chart, left, left_half_rule(layout, width, at))


@routine
def _outside_spans(layout: Layout, memory: Memory) -> None:
    chart = cells(memory.chart, 0, LANES, True)
    for strip in range(0, row_size(layout, 0), STRIP):
        for width in range(layout.k, 0, -1):
            end = min(strip + STRIP, row_size(layout, width))
            for at in range(strip, end if width < layout.k else 0, LANES):
                right, left = (
                    row(layout, RIGHT_HALF, width) + at,
                    row(layout, LEFT_HALF, width) + at,
                )
                outside_step(
                    chart, chart, right, right_half_rule(layout, width, at), chart.mass[right]
                )
                outside_step(
                    chart, chart, left, left_half_rule(layout, width, at), chart.mass[left]
                )
            for at in range(strip, end, LANES):
                right, left, under_right, under_left = arc_cells(layout, width, at)
                mass = chart.mass[right]
                if layout.valence:
                    rule = left_between_rule(layout, width, at)
                    outside_step(chart, chart, under_left, rule, chart.mass[left])
                else:
                    mass += chart.mass[left]
                outside_step(chart, chart, under_right, between_rule(layout, width, at), mass)


@routine
def _inside_spine(layout: Layout, spine: Cells, chart: Cells) -> None:
    for state in range(layout.states if layout.start == 0 else 0):
        # Before the first word the root model is in its last state.
        start = spine_cell(layout, DESCENDING, state, -1)
        spine.exponent[start] = 0.0 if state == layout.states - 1 else -np.inf
        spine.mantissa[start] = 1.0
    for word in range(layout.start, layout.stop):
        for state in range(layout.states):
            at = spine_cell(layout, CLIMBING, state, word)
            inside_step(spine, chart, at, climbing_rule(layout, state, word))
        inside_step(spine, chart, spine_cell(layout, PLANTED, 0, word), planted_rule(layout, word))
        for state in range(layout.states):
            at = spine_cell(layout, DESCENDING, state, word)
            inside_step(spine, chart, at, descending_rule(layout, state, word))


@routine
def _outside_spine(layout: Layout, spine: Cells, chart: Cells) -> None:
    for word in range(layout.stop - 1, layout.start - 1, -1):
        for state in range(layout.states):
            at = spine_cell(layout, DESCENDING, state, word)
            outside_step(spine, chart, at, descending_rule(layout, state, word), spine.mass[at])
        at = spine_cell(layout, PLANTED, 0, word)
        outside_step(spine, chart, at, planted_rule(layout, word), spine.mass[at])
        for state in range(layout.states):
            at = spine_cell(layout, CLIMBING, state, word)
            outside_step(spine, chart, at, climbing_rule(layout, state, word), spine.mass[at])


# The spine goes word by word, so its vectors are as wide as the group. A width is part of a
# vector's type, which is why each group size has a branch below.


@routine
def inside_spine(layout: Layout, memory: Memory) -> None:
    spine, chart, summing = memory.spine, memory.chart, memory.summing
    if layout.group == LANES:
        _inside_spine(layout, cells(spine, 0, LANES, summing), cells(chart, 0, LANES, summing))
    elif layout.group == 4:
        _inside_spine(layout, cells(spine, 0, 4, summing), cells(chart, 0, 4, summing))
    else:
        _inside_spine(layout, cells(spine, 0, 1, summing), cells(chart, 0, 1, summing))


@routine
def outside(layout: Layout, memory: Memory) -> None:
    """Carry the mass on the spine back along it, and down to every cell."""
    spine, chart = memory.spine, memory.chart
    if layout.group == LANES:
        _outside_spine(layout, cells(spine, 0, LANES, True), cells(chart, 0, LANES, True))
    elif layout.group == 4:
        _outside_spine(layout, cells(spine, 0, 4, True), cells(chart, 0, 4, True))
    else:
        _outside_spine(layout, cells(spine, 0, 1, True), cells(chart, 0, 1, True))
    _outside_spans(layout, memory)
