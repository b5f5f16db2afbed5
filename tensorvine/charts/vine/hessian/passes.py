"""The passes of `vine/cpu/passes.py`, in the same order, with means and slopes."""

from collections.abc import Callable

import numpy as np

from tensorvine.charts.vine.cpu.layout import (
    CLIMBING,
    DESCENDING,
    LANES,
    LEFT_HALF,
    PLANTED,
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
from tensorvine.charts.vine.cpu.passes import STRIP, arc_cells
from tensorvine.charts.vine.cpu.task import Floats, Memory
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.derivatives import DualCells, dual_inside_step, dual_outside_step
from tensorvine.kernels.cpu.sums import Cells, RuleTerms, exponentiate, multiply
from tensorvine.kernels.cpu.vectors import view

# Along a spine of more words than this, what the rounding of its means leaks would add up.
_DEEP = 256


def _reader(lanes: int) -> Callable[[Floats, Floats], DualCells]:
    """A vector's width is part of its type. As an argument, it would be slow to compile."""

    @inlined
    def duals(array: Floats, twin: Floats) -> DualCells:
        plane = len(array) // 3
        exponent, mantissa = view(array, 0, lanes), view(array, plane, lanes)
        weights = Cells(exponent, mantissa, view(array, 2 * plane, lanes), True)
        return DualCells(weights, view(twin, 0, lanes), view(twin, 2 * plane, lanes))

    return duals


_wide, _narrow, _lone = map(_reader, (LANES, 4, 1))


@inlined
def _half(layout: Layout, width: int, at: int, left: int) -> tuple[int, RuleTerms]:
    if left:
        return row(layout, LEFT_HALF, width) + at, left_half_rule(layout, width, at)
    return row(layout, RIGHT_HALF, width) + at, right_half_rule(layout, width, at)


@inlined
def _arc(layout: Layout, width: int, at: int, left: int) -> tuple[int, int, RuleTerms]:
    """An arc's cell, the cell of what lies under it, and the rule for that."""
    right_arc, left_arc, under_right, under_left = arc_cells(layout, width, at)
    if left:
        return left_arc, under_left, left_between_rule(layout, width, at)
    return right_arc, under_right, between_rule(layout, width, at)


@routine
def inside_spans(layout: Layout, memory: Memory, twin: Memory) -> None:
    chart = _wide(memory.chart, twin.chart)
    for strip in range(row_size(layout, 0) // STRIP * STRIP, -1, -STRIP):
        for width in range(1, layout.k + 1):
            end = min(strip + STRIP, row_size(layout, width))
            for at in range(strip, end, LANES):
                for left in range(2):
                    arc, under, rule = _arc(layout, width, at, left)
                    if layout.valence or not left:
                        dual_inside_step(chart, chart, under, rule)
                    exponentiate(chart.cells, arc)
                    multiply(chart.cells, arc, under)
                    chart.expected[arc] += chart.expected[under]
            for left in range(2 if width < layout.k else 0):
                for at in range(strip, end, LANES):
                    half, rule = _half(layout, width, at, left)
                    dual_inside_step(chart, chart, half, rule)


@routine
def outside_spans(layout: Layout, memory: Memory, twin: Memory) -> None:
    chart = _wide(memory.chart, twin.chart)
    masses, slopes = chart.cells.mass, chart.d_marginal
    for strip in range(0, row_size(layout, 0), STRIP):
        for width in range(layout.k, 0, -1):
            end = min(strip + STRIP, row_size(layout, width))
            for left in range(2 if width < layout.k else 0):
                for at in range(strip, end, LANES):
                    half, rule = _half(layout, width, at, left)
                    dual_outside_step(chart, chart, half, rule, masses[half], slopes[half], False)
            for left in range(2 if layout.valence else 1):
                for at in range(strip, end, LANES):
                    arc, under, rule = _arc(layout, width, at, left)
                    mass, slope = masses[arc], slopes[arc]
                    if not layout.valence:
                        mirror = arc_cells(layout, width, at)[1]
                        mass, slope = mass + masses[mirror], slope + slopes[mirror]
                    dual_outside_step(chart, chart, under, rule, mass, slope, False)


@inlined
def _spine_step(layout: Layout, word: int, step: int) -> tuple[int, RuleTerms]:
    """A word's cells in order: climbing in each state, planted, and descending in each state."""
    if step < layout.states:
        return spine_cell(layout, CLIMBING, step, word), climbing_rule(layout, step, word)
    if step == layout.states:
        return spine_cell(layout, PLANTED, 0, word), planted_rule(layout, word)
    state = step - layout.states - 1
    return spine_cell(layout, DESCENDING, state, word), descending_rule(layout, state, word)


@routine
def _walk_spine(layout: Layout, spine: DualCells, chart: DualCells, inward: bool) -> None:
    if inward:
        for word in range(layout.start, layout.stop):
            for step in range(2 * layout.states + 1):
                at, rule = _spine_step(layout, word, step)
                dual_inside_step(spine, chart, at, rule)
    else:
        deep = layout.sentence_words > _DEEP
        for word in range(layout.stop - 1, layout.start - 1, -1):
            for step in range(2 * layout.states, -1, -1):
                at, rule = _spine_step(layout, word, step)
                dual_outside_step(
                    spine, chart, at, rule, spine.cells.mass[at], spine.d_marginal[at], deep
                )


@routine
def walk_spine(layout: Layout, memory: Memory, twin: Memory, inward: bool) -> None:
    """The inside or the outside pass. It goes word by word, in vectors as wide as the group."""
    spine, chart = memory.spine, memory.chart
    if layout.group == LANES:
        _walk_spine(layout, _wide(spine, twin.spine), _wide(chart, twin.chart), inward)
    elif layout.group == 4:
        _walk_spine(layout, _narrow(spine, twin.spine), _narrow(chart, twin.chart), inward)
    else:
        _walk_spine(layout, _lone(spine, twin.spine), _lone(chart, twin.chart), inward)


@inlined
def start_spine(layout: Layout, memory: Memory, twin: Memory) -> None:
    """Before the first word the root model is in its last state."""
    plane = len(memory.spine) // 3
    for state in range(layout.states):
        first = spine_cell(layout, DESCENDING, state, -1)
        for at in range(first, first + layout.group):
            memory.spine[at] = 0.0 if state == layout.states - 1 else -np.inf
            memory.spine[plane + at], twin.spine[at] = 1.0, 0.0
