"""Means and slopes of a filled sparse chart, from its list of splits and their weights."""

import numpy as np

from tensorvine.charts.span.cpu.sparse import Sparse, root_cell
from tensorvine.charts.span.cpu.task import Batch, Doubles, Floats, row_place
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.vectors import Pointer, pointer


@inlined
def _mean_of_splits(chart: Sparse, cell: int, mean: Pointer) -> float:
    first, stop, moment = chart.first_split[cell], chart.first_split[cell + 1], 0.0
    for split in range(first, stop):
        moment += chart.weight[split] * (mean[chart.left[split]] + mean[chart.right[split]])
    return moment / chart.total[cell] if first < stop else 0.0


@routine
def sparse_slopes(
    batch: Batch,
    upstream: Floats,
    sentence: int,
    chart: Sparse,
    spare: Doubles,
    masses: Floats,
    slopes: Floats,
) -> None:
    """For a sentence that has a tree. `masses` may be empty."""
    mean, under = pointer(spare, 0), pointer(spare, chart.room)
    slope = pointer(spare, 2 * chart.room)
    for start in range(chart.words - 1, -1, -1):
        given = pointer(upstream, row_place(batch, sentence, start))
        for cell in range(chart.first_cell[start + 1], chart.first_cell[start]):
            if chart.exponent[cell] > -np.inf:
                under[cell] = _mean_of_splits(chart, cell, mean)
                mean[cell], slope[cell] = under[cell] + given[chart.end[cell]], 0.0

    root = root_cell(chart)
    chart.mass[root], slope[root] = 1.0, 0.0 * mean[root]
    for start in range(chart.words):
        row = row_place(batch, sentence, start)
        for cell in range(chart.first_cell[start] - 1, chart.first_cell[start + 1] - 1, -1):
            if chart.mass[cell] > 0:
                slopes[row + chart.end[cell]] = slope[cell]
                if len(masses):
                    masses[row + chart.end[cell]] = chart.mass[cell]
                for split in range(chart.first_split[cell], chart.first_split[cell + 1]):
                    left, right = chart.left[split], chart.right[split]
                    chance = chart.weight[split] / chart.total[cell]
                    share = chance * chart.mass[cell]
                    change = chance * slope[cell] + share * (mean[left] - under[cell] + mean[right])
                    chart.mass[left] += share
                    chart.mass[right] += share
                    slope[left] += change
                    slope[right] += change
