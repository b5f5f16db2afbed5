"""The numba kernels for the backward pass through a span chart's marginals.

Each cell's labels are pooled first, and share its derivative afterwards. The dense chart gets a
second one of the same layout, `tangent`, for the derivatives of `kernels.cpu.derivatives`:
`expected` in place of the exponents, and `d_marginal` in place of the marginals.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from tensorvine.charts.hessian import Tensors, check_upstream, over_used_parts
from tensorvine.charts.span import cpu
from tensorvine.charts.span.cpu.dense import (
    DenseChart,
    copy_cells,
    dense_cells,
    dense_size,
    load_dense,
    make_dense,
    row_size,
    row_start,
    split_rule,
)
from tensorvine.charts.span.cpu.kernels import clear_sentences, mark_faulty
from tensorvine.charts.span.cpu.planning import SpanPlan, label_threads, make_plan
from tensorvine.charts.span.cpu.scores import (
    SpanBatch,
    fixed_label,
    is_open,
    label_weights,
    open_bits,
    row_place,
    top_label,
)
from tensorvine.charts.span.cpu.sparse import SparseChart, make_sparse, root_cell, sparse_total
from tensorvine.charts.span.problem import SpanFrame, SpanScores
from tensorvine.kernels.cpu.arrays import Doubles, Floats, Integers, clear, flat
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.derivatives import (
    DualCells,
    dual_inside_step,
    dual_outside_step,
    shared_part,
)
from tensorvine.kernels.cpu.sums import exponentiate, multiply
from tensorvine.kernels.cpu.threads import ParallelKernel
from tensorvine.kernels.cpu.vectors import (
    LANES,
    Pointer,
    lane_bits,
    lane_sum,
    load_first,
    lowest_lane,
    maximum,
    minimum,
    pointer,
    prefetch,
    store_first,
    view,
    where,
)


class SpanHessianTask(NamedTuple):
    batch: SpanBatch  # without labels
    plan: SpanPlan
    direction: Floats
    totals: Doubles
    marginals: Floats  # empty if they are not wanted
    d_marginals: Floats


class PooledLabels(NamedTuple):
    """What is known of each open cell, flat."""

    score: Doubles  # of all its labels together; NaN if one's is NaN or +inf
    expected: Doubles  # the expectation of its labels' directions
    top: Doubles  # the best label's score
    total: Doubles  # of the labels' weights, with the best as 1
    marginal: Doubles
    d_marginal: Doubles


class SpanLabelTask(NamedTuple):
    batch: SpanBatch
    direction: Floats
    pooled: PooledLabels
    out: Floats


def through_marginals(scores: SpanScores, frame: SpanFrame, upstream: SpanScores) -> SpanScores:
    """Return the gradient of `sum(marginals * upstream)` by the scores. It has none of its own."""
    check_upstream([scores], [upstream])
    (found,) = over_used_parts(
        lambda direction: _product(scores, frame, flat(direction[0])),
        lambda: [cpu.marginals(scores, frame)[1]],
        [upstream],
    )
    return found


def _product(scores: SpanScores, frame: SpanFrame, direction: Floats) -> tuple[Tensors, bool]:
    batch = cpu.as_batch(scores, frame)
    if frame.labels == 1:
        out = of_cells = np.empty_like(direction)
        _cell_product(batch, direction, np.empty(0, out.dtype), out)
    else:
        # The chart is float64 here, to keep the digits of the sums over labels.
        cells = len(direction) // frame.labels
        pooled = PooledLabels(*np.empty((len(PooledLabels._fields), cells)))
        out = np.empty_like(direction)
        task, threads = SpanLabelTask(batch, direction, pooled, out), label_threads(batch)
        pool_labels(task, len(scores), threads, exact=False)
        unlabelled, of_cells = batch._replace(scores=pooled.score, labels=1), pooled.d_marginal
        _cell_product(unlabelled, pooled.expected, pooled.marginal, of_cells)
        share_derivatives(task, len(scores), threads, exact=False)
    finite = np.isfinite(torch.from_numpy(of_cells).sum().item())
    return [torch.from_numpy(out.reshape(scores.shape))], finite


def _cell_product(batch: SpanBatch, direction: Floats, marginals: Floats, out: Floats) -> None:
    plan = make_plan(batch, direction.dtype, copies=2)
    task = SpanHessianTask(batch, plan, direction, np.empty(len(plan.order)), marginals, out)
    differentiate_marginals(task, len(plan.bounds) - 1, len(plan.charts))


@ParallelKernel
def differentiate_marginals(task: SpanHessianTask, job: int, thread: int) -> None:
    batch, plan, totals = task.batch, task.plan, task.totals
    members = plan.order[plan.bounds[job] : plan.bounds[job + 1]]
    words, doubles = batch.lengths[members[0]], plan.doubles[thread]
    for out in (task.marginals, task.d_marginals):
        if len(out):
            clear_sentences(batch, members, out)

    sparse = make_sparse(doubles, plan.integers[thread], plan.bits[thread], words, True)
    if job >= plan.first_sparse and sparse_total(batch, members[0], sparse, totals):
        if np.isfinite(totals[members[0]]):
            _differentiate_sparse(task, members[0], sparse, doubles[len(doubles) // 2 :])
    else:
        memory = plan.charts[thread]
        chart = make_dense(memory, words, len(members), True)
        tangent = make_dense(memory[dense_size(words, len(members)) :], words, len(members), True)
        _differentiate_dense(task, members, chart, tangent)
        copy_cells(batch, members, tangent, task.d_marginals, False)
        if len(task.marginals):
            copy_cells(batch, members, chart, task.marginals, False)

    for out in (task.marginals, task.d_marginals):
        if len(out):
            mark_faulty(batch, members, totals, out)


@routine
def _centre_direction(chart: DenseChart, tangent: DenseChart, duals: DualCells) -> None:
    """Clear the direction where the score is -inf, and centre it: all trees have as many spans."""
    # The bounds borrow the second part of the tangent's first row, which has two vectors or more.
    bounds = view(tangent.memory, tangent.pitch, LANES)
    lanes = pointer(tangent.memory, tangent.pitch)
    bounds[0], bounds[LANES] = np.inf, -np.inf
    lowest, highest = bounds[0], bounds[LANES]
    for width in range(1, chart.words):
        row = row_start(chart, width)
        for at in range(row, row + row_size(chart, width), LANES):
            allowed = duals.cells.exponent[at] > -np.inf
            lowest = minimum(where(allowed, duals.expected[at], np.inf), lowest)
            highest = maximum(where(allowed, duals.expected[at], -np.inf), highest)
    bounds[0], bounds[LANES] = lowest, highest
    # A member has every `group`th lane. In two rounds each has met all the others.
    for step in range(2 * LANES):
        lane, last = step % LANES, (step + LANES - chart.group) % LANES
        lanes[lane] = min(lanes[lane], lanes[last])
        lanes[LANES + lane] = max(lanes[LANES + lane], lanes[LANES + last])
    shared = shared_part(bounds[0], bounds[LANES])
    for width in range(chart.words):
        row = row_start(chart, width)
        for at in range(row, row + row_size(chart, width) + LANES, LANES):
            # Every tree has each word, so its direction counts only if it is NaN or infinite.
            value = duals.expected[at] - (shared if width else duals.expected[at])
            duals.expected[at] = where(duals.cells.exponent[at] > -np.inf, value, 0.0)


@routine
def _inside(chart: DenseChart, duals: DualCells) -> None:
    for width in range(chart.words):
        for at in range(0, row_size(chart, width), LANES):
            span = row_start(chart, width) + at
            exponentiate(duals.cells, span)
            duals.cells.marginal[span], duals.d_marginal[span] = 0.0, 0.0
            if width and lane_bits(duals.cells.exponent[span] > -np.inf):
                splits = span + 3 * chart.pitch
                dual_inside_step(duals, duals, splits, split_rule(chart, width, at))
                multiply(duals.cells, span, splits)
                duals.expected[span] += duals.expected[splits]


@routine
def _outside(chart: DenseChart, duals: DualCells) -> None:
    for width in range(chart.words - 1, 0, -1):
        for at in range(0, row_size(chart, width), LANES):
            span = row_start(chart, width) + at
            marginal, d_marginal = duals.cells.marginal[span], duals.d_marginal[span]
            if lane_bits(marginal > 0.0):
                splits, rule = span + 3 * chart.pitch, split_rule(chart, width, at)
                dual_outside_step(duals, duals, splits, rule, marginal, d_marginal, False)


@inlined
def _differentiate_dense(
    task: SpanHessianTask, members: Integers, chart: DenseChart, tangent: DenseChart
) -> None:
    """Fill both charts. A total is NaN or +inf if its sentence has such a score."""
    batch, totals, expected = task.batch, task.totals, view(tangent.memory, 0, LANES)
    d_marginal = view(tangent.memory, 2 * tangent.pitch, LANES)
    duals = DualCells(dense_cells(chart, 0, LANES), expected, d_marginal)
    load_dense(batch, members, chart, totals)
    copy_cells(batch, members, tangent, task.direction, True)
    _centre_direction(chart, tangent, duals)
    _inside(chart, duals)
    for lane in range(len(members)):
        root = row_start(chart, batch.lengths[members[lane]] - 1) + lane
        totals[members[lane]] += chart.memory[root]
        if np.isfinite(totals[members[lane]]):
            chart.memory[root + 2 * chart.pitch] = 1.0
            tangent.memory[root + 2 * chart.pitch] = 0.0 * tangent.memory[root]
    _outside(chart, duals)


@inlined
def _expected_of_splits(chart: SparseChart, cell: int, expected: Pointer) -> float:
    first, stop, moment = chart.first_split[cell], chart.first_split[cell + 1], 0.0
    for split in range(first, stop):
        both = expected[chart.left[split]] + expected[chart.right[split]]
        moment += chart.weight[split] * both
    return moment / chart.total[cell] if first < stop else 0.0


@routine
def _differentiate_sparse(
    task: SpanHessianTask, sentence: int, chart: SparseChart, spare: Doubles
) -> None:
    """Differentiate a filled chart that has a tree, from its list of splits and their weights."""
    batch, direction = task.batch, task.direction
    expected, under = pointer(spare, 0), pointer(spare, chart.room)
    d_marginal = pointer(spare, 2 * chart.room)
    for start in range(chart.words - 1, -1, -1):
        given = pointer(direction, row_place(batch, sentence, start))
        for cell in range(chart.first_cell[start + 1], chart.first_cell[start]):
            if chart.exponent[cell] > -np.inf:
                under[cell] = _expected_of_splits(chart, cell, expected)
                expected[cell], d_marginal[cell] = under[cell] + given[chart.end[cell]], 0.0

    root = root_cell(chart)
    chart.marginal[root], d_marginal[root] = 1.0, 0.0 * expected[root]
    for start in range(chart.words):
        row = row_place(batch, sentence, start)
        for cell in range(chart.first_cell[start] - 1, chart.first_cell[start + 1] - 1, -1):
            if chart.marginal[cell] > 0:
                task.d_marginals[row + chart.end[cell]] = d_marginal[cell]
                if len(task.marginals):
                    task.marginals[row + chart.end[cell]] = chart.marginal[cell]
                for split in range(chart.first_split[cell], chart.first_split[cell + 1]):
                    left, right = chart.left[split], chart.right[split]
                    chance = chart.weight[split] / chart.total[cell]
                    share = chance * chart.marginal[cell]
                    excess = expected[left] - under[cell] + expected[right]
                    change = chance * d_marginal[cell] + share * excess
                    chart.marginal[left] += share
                    chart.marginal[right] += share
                    d_marginal[left] += change
                    d_marginal[right] += change


@inlined
def _fetch_below(batch: SpanBatch, direction: Floats, place: int) -> None:
    """Do as `cpu.scores.fetch_below` does, for the direction too."""
    start = (place + batch.words) * batch.labels
    if is_open(batch, min(place + batch.words, len(batch.mask) - 1)):
        for at in range(start, start + batch.labels, LANES):
            prefetch(batch.scores, at)
            prefetch(direction, at)


@inlined
def _pool(batch: SpanBatch, direction: Floats, place: int, pooled: PooledLabels) -> None:
    labels, start, fixed = batch.labels, place * batch.labels, fixed_label(batch, place)
    if fixed >= 0:
        pooled.score[place] = batch.scores[start + fixed]
        pooled.expected[place] = direction[start + fixed]
        return
    scores, given = view(batch.scores, start, LANES), view(direction, start, LANES)
    top, valid = top_label(scores, labels)
    weights = label_weights(load_first(scores, 0, labels) - top)
    moments = where(weights > 0.0, weights * load_first(given, 0, labels), 0.0)
    for at in range(LANES, labels, LANES):
        more = label_weights(load_first(scores, at, labels - at) - top)
        weights += more
        moments += where(more > 0.0, more * load_first(given, at, labels - at), 0.0)
    total = max(lane_sum(weights), 1.0)
    pooled.score[place] = top + math.log(total) if valid else np.nan
    pooled.expected[place] = lane_sum(moments) / total
    pooled.top[place], pooled.total[place] = top, total


@ParallelKernel
def pool_labels(task: SpanLabelTask, sentence: int, thread: int) -> None:
    batch = task.batch
    length = batch.lengths[sentence]
    for start in range(length):
        row = row_place(batch, sentence, start)
        for base in range(start, length, 64):
            bits = open_bits(batch, row + base, length - base) if len(batch.mask) else -1
            while bits and base + lowest_lane(bits) < length:
                place = row + base + lowest_lane(bits)
                bits &= bits - 1
                _fetch_below(batch, task.direction, place)
                _pool(batch, task.direction, place, task.pooled)


@inlined
def _share(
    batch: SpanBatch, direction: Floats, place: int, pooled: PooledLabels, out: Floats
) -> None:
    """A label of probability p gets `p * (d_marginal + marginal * (its direction - expected))`."""
    marginal, d_marginal = pooled.marginal[place], pooled.d_marginal[place]
    labels, start, fixed = batch.labels, place * batch.labels, fixed_label(batch, place)
    if fixed >= 0:
        clear(out, start, start + labels)
        out[start + fixed] = d_marginal
        return
    scores, given = view(batch.scores, start, LANES), view(direction, start, LANES)
    top, expected = pooled.top[place], pooled.expected[place]
    marginal, d_marginal = marginal / pooled.total[place], d_marginal / pooled.total[place]
    for at in range(0, labels, LANES):
        weights = label_weights(load_first(scores, at, labels - at) - top)
        gains = (load_first(given, at, labels - at) - expected) * marginal + d_marginal
        # The marginal of a faulty sentence is NaN, which all its labels get.
        shares = where(weights > 0.0, weights * gains, 0.0 * marginal)
        store_first(view(out, start, LANES), at, labels - at, shares)


@ParallelKernel
def share_derivatives(task: SpanLabelTask, sentence: int, thread: int) -> None:
    """Share each cell's derivative among its labels. Unused cells are not read."""
    batch, out = task.batch, task.out
    written, stop = row_place(batch, sentence, 0), row_place(batch, sentence + 1, 0)
    for place in range(written, stop):
        if task.pooled.marginal[place] != 0:
            clear(out, written * batch.labels, place * batch.labels)
            _fetch_below(batch, task.direction, place)
            _share(batch, task.direction, place, task.pooled, out)
            written = place + 1
    clear(out, written * batch.labels, stop * batch.labels)
