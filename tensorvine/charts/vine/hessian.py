"""The numba kernel for the backward pass through a vine chart's marginals.

It runs the passes of `vine/cpu` on two charts of one layout. The second, `tangent`, holds the
derivatives of `kernels.cpu.derivatives`: `expected` in place of the exponents, and `d_marginal` in
place of the marginals. So the code that loads scores also loads the direction, and the code that
stores marginals stores the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from tensorvine.charts.hessian import Tensors, check_upstream, over_used_parts
from tensorvine.charts.vine import cpu
from tensorvine.charts.vine.cpu.chart import (
    CLIMBING,
    DESCENDING,
    LEFT_COMPLETE,
    LEFT_FIRST,
    LEFT_INCOMPLETE,
    RIGHT_COMPLETE,
    RIGHT_FIRST,
    RIGHT_INCOMPLETE,
    ROOTED,
    STRIP,
    VineLayout,
    VineMemory,
    between_rule,
    climbing_rule,
    descending_rule,
    gate_row,
    incomplete_cells,
    join_row,
    left_between_rule,
    left_complete_rule,
    offset_row,
    right_complete_rule,
    root_row,
    rooted_rule,
    row,
    row_size,
    spine_cell,
    spine_size,
    window_layout,
)
from tensorvine.charts.vine.cpu.planning import (
    VineArrays,
    VineBatch,
    VinePlan,
    job_memory,
    open_job,
)
from tensorvine.charts.vine.cpu.transfer import (
    centre,
    clear_cell_marginals,
    clear_marginals,
    faulty_members,
    load,
    store,
    weigh_words,
)
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.kernels.cpu.arrays import Floats, Integers, fill
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.derivatives import (
    DualCells,
    dual_inside_step,
    dual_outside_step,
    shared_part,
)
from tensorvine.kernels.cpu.sums import Cells, RuleTerms, exponentiate, multiply
from tensorvine.kernels.cpu.threads import ParallelKernel
from tensorvine.kernels.cpu.vectors import LANES, maximum, minimum, view, where

# Along a spine of more words than this, the rounding errors of its expectations would add up.
_DEEP = 256
# What a sweep does with the values of a row.
_BOUND, _CENTRE, _CLEAR = range(3)


class VineHessianTask(NamedTuple):
    batch: VineBatch
    plan: VinePlan
    direction: VineBatch  # with the direction in place of the scores
    out: VineArrays


def through_marginals(scores: VineScores, frame: VineFrame, upstream: VineScores) -> VineScores:
    """Return the gradient of `sum(marginals * upstream)` by the scores. It has none of its own."""
    check_upstream(scores, upstream)
    found = over_used_parts(
        lambda direction: _product(scores, frame, scores.refill(direction)),
        lambda: cpu.marginals(scores, frame)[1].present(),
        upstream.present(),
    )
    return scores.refill(found)


def _product(scores: VineScores, frame: VineFrame, direction: VineScores) -> tuple[Tensors, bool]:
    batch, plan = cpu.prepare(scores, frame, whole=False, copies=2)
    out = VineArrays._make([np.empty_like(part) for part in batch.scores])
    task = VineHessianTask(batch, plan, batch._replace(scores=cpu.flat_parts(direction)), out)
    differentiate_marginals(task, len(plan.bounds) - 1, len(plan.charts))
    pairs = [(flat, part) for flat, part in zip(out, scores, strict=True) if part is not None]
    found = [torch.from_numpy(flat.reshape(part.shape)) for flat, part in pairs]
    return found, all(np.isfinite(part.sum().item()) for part in found)


@ParallelKernel
def differentiate_marginals(task: VineHessianTask, job: int, thread: int) -> None:
    batch = task.batch
    members, whole = open_job(batch, task.plan, job)
    memory = job_memory(task.plan, thread, whole, 0, True)
    tangent = job_memory(task.plan, thread, whole, 1, True)

    _start_spine(whole, memory, tangent)
    faulty = 0
    for index in range(whole.windows):
        layout = window_layout(whole, index)
        faulty |= _fill_spans(task, members, layout, memory, tangent)
        _walk_spine(layout, memory, tangent, True)

    _end_spine(batch.lengths, members, whole, memory, faulty)
    fill(tangent.spine, 2 * spine_size(whole), spine_size(whole), 0.0)
    clear_marginals(batch, members, task.out)
    for index in range(whole.windows - 1, -1, -1):
        layout = window_layout(whole, index)
        if index < whole.windows - 1:
            _fill_spans(task, members, layout, memory, tangent)
        clear_cell_marginals(layout, memory)
        clear_cell_marginals(layout, tangent)
        _walk_spine(layout, memory, tangent, False)
        _outside_spans(layout, memory, tangent)
        store(batch, members, layout, tangent, task.out)


@routine
def _fill_spans(
    task: VineHessianTask,
    members: Integers,
    layout: VineLayout,
    memory: VineMemory,
    tangent: VineMemory,
) -> int:
    """Load a window and run Eisner's algorithm on it. Return a bit for each faulty member."""
    load(task.batch, members, layout, memory)
    load(task.direction, members, layout, tangent)
    faulty = faulty_members(layout, memory)
    _centre_direction(layout, memory.chart, tangent.chart)
    centre(layout, memory)
    weigh_words(layout, memory)
    _inside_spans(layout, memory, tangent)
    return faulty


@routine
def _sweep(chart: Floats, tangent: Floats, start: int, size: int, words: int, action: int) -> None:
    """Apply an action to one row of the direction.

    Each word's lowest and highest direction are kept from `words` on, in the first two planes.
    """
    scores, values = view(chart, start, LANES), view(tangent, start, LANES)
    lowest, highest = view(tangent, words, LANES), view(tangent, words + len(tangent) // 3, LANES)
    for at in range(0, size, LANES):
        allowed, value = scores[at] > -np.inf, values[at]
        if action == _BOUND:
            lowest[at] = minimum(where(allowed, value, np.inf), lowest[at])
            highest[at] = maximum(where(allowed, value, -np.inf), highest[at])
        elif action == _CENTRE:
            values[at] = where(allowed, value - shared_part(lowest[at], highest[at]), 0.0)
        else:
            values[at] = where(allowed, value, 0.0)


@routine
def _centre_direction(layout: VineLayout, chart: Floats, tangent: Floats) -> None:
    """Clear the direction where the score is -inf, and centre it for each word.

    Every parse gives a word one head, so that changes no derivative.
    """
    words, pitch = offset_row(layout), layout.pitch
    fill(tangent, words, pitch, np.inf)
    fill(tangent, words + len(tangent) // 3, pitch, -np.inf)
    for action in range(_BOUND, _CENTRE + 1):
        for width in range(1, layout.k + 1):
            size, right_ends = row_size(layout, width), words + width * layout.group
            _sweep(chart, tangent, row(layout, LEFT_INCOMPLETE, width), size, words, action)
            _sweep(chart, tangent, row(layout, RIGHT_INCOMPLETE, width), size, right_ends, action)
        for state in range(layout.states):
            _sweep(chart, tangent, root_row(layout, state), pitch, words, action)

    _sweep(chart, tangent, join_row(layout), pitch, words, _CLEAR)
    fill(tangent, gate_row(layout, 0), layout.states * pitch, 0.0)
    for table in range(RIGHT_COMPLETE, LEFT_COMPLETE + 1):
        _sweep(chart, tangent, row(layout, table, 0), row_size(layout, 0) + LANES, words, _CLEAR)
    for width in range(1, layout.k + 1):
        size = row_size(layout, width)
        # Shifted reads overlap the vector past a row's end.
        for table in range(RIGHT_COMPLETE, LEFT_INCOMPLETE + 1):
            fill(tangent, row(layout, table, width) + size, LANES, 0.0)
        for table in range(RIGHT_FIRST, LEFT_FIRST + 1 if layout.valence else 0):
            _sweep(chart, tangent, row(layout, table, width), size, words, _CLEAR)


def _reader(lanes: int) -> Callable[[Floats, Floats], DualCells]:
    """Make a function that views a chart. With `lanes` as its argument it would compile slowly."""

    @inlined
    def duals(array: Floats, tangent: Floats) -> DualCells:
        plane = len(array) // 3
        exponent, mantissa = view(array, 0, lanes), view(array, plane, lanes)
        weights = Cells(exponent, mantissa, view(array, 2 * plane, lanes), True)
        return DualCells(weights, view(tangent, 0, lanes), view(tangent, 2 * plane, lanes))

    return duals


_wide, _narrow, _lone = map(_reader, (LANES, 4, 1))


@inlined
def _complete(layout: VineLayout, width: int, at: int, left: int) -> tuple[int, RuleTerms]:
    if left:
        return row(layout, LEFT_COMPLETE, width) + at, left_complete_rule(layout, width, at)
    return row(layout, RIGHT_COMPLETE, width) + at, right_complete_rule(layout, width, at)


@inlined
def _incomplete(layout: VineLayout, width: int, at: int, left: int) -> tuple[int, int, RuleTerms]:
    """Return an incomplete cell, the cell of what lies under its arc, and the rule for that."""
    right_arc, left_arc, under_right, under_left = incomplete_cells(layout, width, at)
    if left:
        return left_arc, under_left, left_between_rule(layout, width, at)
    return right_arc, under_right, between_rule(layout, width, at)


@routine
def _inside_spans(layout: VineLayout, memory: VineMemory, tangent: VineMemory) -> None:
    chart = _wide(memory.chart, tangent.chart)
    for strip in range(row_size(layout, 0) // STRIP * STRIP, -1, -STRIP):
        for width in range(1, layout.k + 1):
            end = min(strip + STRIP, row_size(layout, width))
            for at in range(strip, end, LANES):
                for left in range(2):
                    arc, under, rule = _incomplete(layout, width, at, left)
                    if layout.valence or not left:
                        dual_inside_step(chart, chart, under, rule)
                    exponentiate(chart.cells, arc)
                    multiply(chart.cells, arc, under)
                    chart.expected[arc] += chart.expected[under]
            for left in range(2 if width < layout.k else 0):
                for at in range(strip, end, LANES):
                    span, rule = _complete(layout, width, at, left)
                    dual_inside_step(chart, chart, span, rule)


@routine
def _outside_spans(layout: VineLayout, memory: VineMemory, tangent: VineMemory) -> None:
    chart = _wide(memory.chart, tangent.chart)
    marginals, derivatives = chart.cells.marginal, chart.d_marginal
    for strip in range(0, row_size(layout, 0), STRIP):
        for width in range(layout.k, 0, -1):
            end = min(strip + STRIP, row_size(layout, width))
            for left in range(2 if width < layout.k else 0):
                for at in range(strip, end, LANES):
                    span, rule = _complete(layout, width, at, left)
                    marginal, d_marginal = marginals[span], derivatives[span]
                    dual_outside_step(chart, chart, span, rule, marginal, d_marginal, False)
            for left in range(2 if layout.valence else 1):
                for at in range(strip, end, LANES):
                    arc, under, rule = _incomplete(layout, width, at, left)
                    marginal, d_marginal = marginals[arc], derivatives[arc]
                    if not layout.valence:
                        mirror = incomplete_cells(layout, width, at)[1]
                        marginal += marginals[mirror]
                        d_marginal += derivatives[mirror]
                    dual_outside_step(chart, chart, under, rule, marginal, d_marginal, False)


@inlined
def _spine_step(layout: VineLayout, word: int, step: int) -> tuple[int, RuleTerms]:
    """Return one of a word's cells, and its rule: climbing, then rooted, then descending."""
    if step < layout.states:
        return spine_cell(layout, CLIMBING, step, word), climbing_rule(layout, step, word)
    if step == layout.states:
        return spine_cell(layout, ROOTED, 0, word), rooted_rule(layout, word)
    state = step - layout.states - 1
    return spine_cell(layout, DESCENDING, state, word), descending_rule(layout, state, word)


@routine
def _walk_lanes(layout: VineLayout, spine: DualCells, chart: DualCells, inside: bool) -> None:
    if inside:
        for word in range(layout.start, layout.stop):
            for step in range(2 * layout.states + 1):
                at, rule = _spine_step(layout, word, step)
                dual_inside_step(spine, chart, at, rule)
    else:
        deep = layout.sentence_words > _DEEP
        for word in range(layout.stop - 1, layout.start - 1, -1):
            for step in range(2 * layout.states, -1, -1):
                at, rule = _spine_step(layout, word, step)
                marginal, d_marginal = spine.cells.marginal[at], spine.d_marginal[at]
                dual_outside_step(spine, chart, at, rule, marginal, d_marginal, deep)


@routine
def _walk_spine(layout: VineLayout, memory: VineMemory, tangent: VineMemory, inside: bool) -> None:
    """Run the inside or the outside pass word by word, in vectors as wide as the group."""
    spine, chart = memory.spine, memory.chart
    if layout.group == LANES:
        _walk_lanes(layout, _wide(spine, tangent.spine), _wide(chart, tangent.chart), inside)
    elif layout.group == 4:
        _walk_lanes(layout, _narrow(spine, tangent.spine), _narrow(chart, tangent.chart), inside)
    else:
        _walk_lanes(layout, _lone(spine, tangent.spine), _lone(chart, tangent.chart), inside)


@inlined
def _start_spine(layout: VineLayout, memory: VineMemory, tangent: VineMemory) -> None:
    """Before the first word the root model is in its last state."""
    plane = len(memory.spine) // 3
    for state in range(layout.states):
        first = spine_cell(layout, DESCENDING, state, -1)
        for at in range(first, first + layout.group):
            memory.spine[at] = 0.0 if state == layout.states - 1 else -np.inf
            memory.spine[plane + at], tangent.spine[at] = 1.0, 0.0


@inlined
def _end_spine(
    lengths: Integers, members: Integers, layout: VineLayout, memory: VineMemory, faulty: int
) -> None:
    """Give the end of each parsed sentence a marginal of 1, and of each faulty one NaN."""
    plane = spine_size(layout)
    fill(memory.spine, 2 * plane, plane, 0.0)
    for lane in range(len(members)):
        end = spine_cell(layout, ROOTED, 0, lengths[members[lane]]) + lane
        exponent = np.nan if faulty >> lane & 1 else memory.spine[end]
        marginal = 1.0 if np.isfinite(exponent) else 0.0 if exponent < 0 else np.nan
        memory.spine[2 * plane + end] = marginal
