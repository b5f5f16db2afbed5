"""The passes of `span/cpu/dense.py`, with means and slopes.

A twin of the chart holds those, in place of its exponents and its mass.
"""

import numpy as np

from tensorvine.charts.span.cpu.dense import (
    Dense,
    dense_cells,
    load_dense,
    row_size,
    row_start,
    split_rule,
)
from tensorvine.charts.span.cpu.task import LANES, Batch, Doubles, Floats, Integers, row_place
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.derivatives import (
    DualCells,
    dual_inside_step,
    dual_outside_step,
    shared_part,
)
from tensorvine.kernels.cpu.sums import exponentiate, multiply
from tensorvine.kernels.cpu.vectors import lane_bits, maximum, minimum, pointer, view, where


@routine
def _load_upstream(batch: Batch, upstream: Floats, members: Integers, twin: Dense) -> None:
    step = row_start(twin, 1)
    for start in range(twin.words):
        for lane in range(len(members)):
            source = pointer(upstream, row_place(batch, members[lane], start) + start)
            target = pointer(twin.memory, start * twin.group + lane)
            for width in range(batch.lengths[members[lane]] - start):
                target[width * step] = source[width]


@routine
def _settle_upstream(chart: Dense, twin: Dense, duals: DualCells) -> None:
    """Clear it wherever the score is -inf, and centre it: all trees have as many spans."""
    # The bounds borrow the second part of the twin's first row, which has two vectors or more.
    bounds, lanes = view(twin.memory, twin.pitch, LANES), pointer(twin.memory, twin.pitch)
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
            # All trees have each word, so only a fault in its upstream counts.
            value = duals.expected[at] - (shared if width else duals.expected[at])
            duals.expected[at] = where(duals.cells.exponent[at] > -np.inf, value, 0.0)


@routine
def _inside(chart: Dense, duals: DualCells) -> None:
    for width in range(chart.words):
        for at in range(0, row_size(chart, width), LANES):
            span = row_start(chart, width) + at
            exponentiate(duals.cells, span)
            duals.cells.mass[span], duals.d_marginal[span] = 0.0, 0.0
            if width and lane_bits(duals.cells.exponent[span] > -np.inf):
                splits = span + 3 * chart.pitch
                dual_inside_step(duals, duals, splits, split_rule(chart, width, at))
                multiply(duals.cells, span, splits)
                duals.expected[span] += duals.expected[splits]


@routine
def _outside(chart: Dense, duals: DualCells) -> None:
    for width in range(chart.words - 1, 0, -1):
        for at in range(0, row_size(chart, width), LANES):
            span = row_start(chart, width) + at
            mass, slope = duals.cells.mass[span], duals.d_marginal[span]
            if lane_bits(mass > 0.0):
                rule = split_rule(chart, width, at)
                dual_outside_step(duals, duals, span + 3 * chart.pitch, rule, mass, slope, False)


@inlined
def dense_slopes(
    batch: Batch, upstream: Floats, members: Integers, chart: Dense, twin: Dense, totals: Doubles
) -> None:
    """Fill the chart's mass and the twin's. A total is NaN or +inf if its sentence is faulty."""
    means, slopes = view(twin.memory, 0, LANES), view(twin.memory, 2 * twin.pitch, LANES)
    duals = DualCells(dense_cells(chart, 0, LANES), means, slopes)
    load_dense(batch, members, chart, totals)
    _load_upstream(batch, upstream, members, twin)
    _settle_upstream(chart, twin, duals)
    _inside(chart, duals)
    for lane in range(len(members)):
        root = row_start(chart, batch.lengths[members[lane]] - 1) + lane
        totals[members[lane]] += chart.memory[root]
        if np.isfinite(totals[members[lane]]):
            chart.memory[root + 2 * chart.pitch] = 1.0
            twin.memory[root + 2 * chart.pitch] = 0.0 * twin.memory[root]
    _outside(chart, duals)
