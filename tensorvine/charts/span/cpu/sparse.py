"""CKY for one sentence with few open cells, which visits only those and their live splits.

A cell is live once it is open, not forbidden, and has a tree. Each start and each end has a set of
bits for its live cells, so a cell's splits are the AND of two sets. The inside pass lists them with
their weights, and the outside pass and the backtrace only read that list.

Weights are a mantissa and an exponent as in `kernels.cpu.sums`, in float64.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.charts.span.cpu.scores import SpanBatch, open_bits, row_place, sum_labels
from tensorvine.kernels.cpu.arrays import Doubles, Floats, Integers
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.sums import LOG_2, Cells, exponentiate
from tensorvine.kernels.cpu.vectors import (
    LANES,
    Pointer,
    first_lane,
    lowest_lane,
    pointer,
    power_of_two,
    view,
)

# Mantissas are left to drift this far from 1, which keeps rescaling off the critical path.
_DRIFT = 2.0**200


class SparseChart(NamedTuple):
    """Open cells are numbered by falling start, then rising end, so children come first."""

    words: int
    room: int  # for cells
    summing: bool
    doubles: Doubles
    # For each cell. Its splits are those from `first_split[cell]` to `first_split[cell + 1]`.
    exponent: Pointer
    mantissa: Pointer
    marginal: Pointer
    total: Pointer  # of its splits' weights
    end: Pointer
    first_split: Pointer
    # For each split. In Viterbi search the weight is a score.
    weight: Pointer
    left: Pointer
    right: Pointer
    # Row i's cells are those from `first_cell[i + 1]` to `first_cell[i]`.
    first_cell: Pointer
    # Indexed by m: the live cells (i, m) of the current start, and (m + 1, j) of each end j.
    from_start: Pointer
    to_end: Pointer
    start_bits: Pointer
    end_bits: Pointer


@inlined
def split_budget(words: int) -> int:
    """With more splits than this, the dense chart is faster or far smaller."""
    return min(words**3 // 40, 16 * words**2) + 8 * words


@inlined
def _room(words: int) -> int:
    # Off a power of two, so that a cell's fields do not compete for the cache.
    return ((words * (words + 1) // 2 // LANES + 1) | 1) * LANES


@inlined
def _sets(words: int) -> int:
    """Count the 64-bit integers in a set of bits."""
    return (words + 63) >> 6


@inlined
def sparse_sizes(words: int) -> tuple[int, int, int]:
    """Count the doubles, integers and bit sets. The last cell may take the splits over budget."""
    room, splits = _room(words), split_budget(words) + words
    integers = 2 * room + 2 * splits + 2 * words + 1 + words * (words | 1)
    return 4 * room + splits, integers, (words + 1) * _sets(words)


@inlined
def make_sparse(
    doubles: Doubles, integers: NDArray[np.int32], bits: Integers, words: int, summing: bool
) -> SparseChart:
    room, splits = _room(words), split_budget(words) + words
    rows = 2 * room + 2 * splits
    return SparseChart(
        words,
        room,
        summing,
        doubles,
        pointer(doubles, 0),
        pointer(doubles, room),
        pointer(doubles, 2 * room),
        pointer(doubles, 3 * room),
        pointer(integers, 0),
        pointer(integers, room),
        pointer(doubles, 4 * room),
        pointer(integers, 2 * room),
        pointer(integers, 2 * room + splits),
        pointer(integers, rows),
        pointer(integers, rows + words + 1),
        pointer(integers, rows + 2 * words + 1),
        pointer(bits, 0),
        pointer(bits, _sets(words)),
    )


@routine
def _load(batch: SpanBatch, sentence: int, chart: SparseChart) -> bool:
    """List the open cells with their weights, and tell whether all their scores are valid."""
    count, valid, scores = 0, True, pointer(batch.scores, 0)
    chart.first_cell[chart.words] = 0
    for start in range(chart.words - 1, -1, -1):
        row = row_place(batch, sentence, start)
        for base in range(start, chart.words, 64):
            bits = open_bits(batch, row + base, chart.words - base)
            while bits:
                end = base + lowest_lane(bits)
                bits &= bits - 1
                if batch.labels > 1:
                    score, factor = sum_labels(batch, row + end, chart.summing)
                else:
                    score, factor = scores[row + end], 1.0
                chart.end[count], chart.exponent[count], chart.marginal[count] = end, score, factor
                valid &= score < np.inf
                count += 1
        chart.first_cell[start] = count
    doubles, room = chart.doubles, chart.room
    cells = Cells(
        view(doubles, 0, LANES), view(doubles, room, LANES), view(doubles, 2 * room, LANES), True
    )
    for at in range(0, count if chart.summing else 0, LANES):
        exponentiate(cells, at)
        cells.mantissa[at] = cells.mantissa[at] * cells.marginal[at]
        cells.marginal[at] = 0.0
    return valid


@inlined
def _list_splits(chart: SparseChart, start: int, end: int, first: int) -> tuple[int, float]:
    """List a cell's splits, with exponents for weights. Return the list's end, and the top one."""
    split, top = first, -np.inf
    for index in range(start >> 6, (end >> 6) + 1):
        bits = chart.start_bits[index] & chart.end_bits[end * _sets(chart.words) + index]
        while bits:
            middle = (index << 6) + lowest_lane(bits)
            bits &= bits - 1
            left, right = chart.from_start[middle], chart.to_end[end * (chart.words | 1) + middle]
            exponent = chart.exponent[left] + chart.exponent[right]
            chart.left[split], chart.right[split], chart.weight[split] = left, right, exponent
            top = exponent if exponent > top else top
            split += 1
    return split, top


@inlined
def _sum_splits(chart: SparseChart, cell: int, first: int, stop: int, top: float) -> None:
    exponents, total = view(chart.doubles, 4 * chart.room, 1), 0.0
    for split in range(first, stop):
        product = chart.mantissa[chart.left[split]] * chart.mantissa[chart.right[split]]
        weight = product * first_lane(power_of_two(exponents[split] - top))
        chart.weight[split] = weight
        total += weight
    chart.total[cell] = total
    mantissa = chart.mantissa[cell] * total
    if not 1 / _DRIFT < mantissa < _DRIFT:
        mantissa, shift = math.frexp(mantissa)
        chart.exponent[cell] += shift
    chart.mantissa[cell] = mantissa


@routine
def _inside(chart: SparseChart) -> bool:
    """Fill the chart, or return False if the splits overrun their budget."""
    words, sets, budget, first = chart.words, _sets(chart.words), split_budget(chart.words), 0
    for index in range(words * sets):
        chart.end_bits[index] = 0
    chart.first_split[0] = 0
    for start in range(words - 1, -1, -1):
        for index in range(sets):
            chart.start_bits[index] = 0
        for cell in range(chart.first_cell[start + 1], chart.first_cell[start]):
            end = chart.end[cell]
            if end > start:
                # span(i, j) = weight(i, j) * sum over m of span(i, m) * span(m + 1, j)
                stop, top = _list_splits(chart, start, end, first)
                chart.exponent[cell] += top
                if chart.summing and top > -np.inf:
                    _sum_splits(chart, cell, first, stop, top)
                if stop > budget:
                    return False
                first = stop
            chart.first_split[cell + 1] = first
            if chart.exponent[cell] > -np.inf:
                chart.from_start[end] = cell
                chart.start_bits[end >> 6] |= 1 << (end & 63)
                if start:
                    chart.to_end[end * (words | 1) + start - 1] = cell
                    chart.end_bits[end * sets + ((start - 1) >> 6)] |= 1 << ((start - 1) & 63)
    return True


@inlined
def root_cell(chart: SparseChart) -> int:
    """The whole sentence is the last cell, if it is open."""
    return chart.first_cell[0] - 1


@inlined
def sparse_total(batch: SpanBatch, sentence: int, chart: SparseChart, totals: Doubles) -> bool:
    """Write the sentence's total, or return False if it needs the dense chart after all."""
    if not _load(batch, sentence, chart):
        totals[sentence] = np.nan
        return True
    if not _inside(chart):
        return False
    root, last = root_cell(chart), chart.words - 1
    if not chart.start_bits[last >> 6] >> (last & 63) & 1:
        totals[sentence] = -np.inf
    elif chart.summing:
        totals[sentence] = chart.exponent[root] * LOG_2 + math.log(chart.mantissa[root])
    else:
        totals[sentence] = chart.exponent[root]
    return True


@routine
def sparse_marginals(batch: SpanBatch, sentence: int, chart: SparseChart, out: Floats) -> None:
    """Write the probability of each open cell, for a sentence that has a tree."""
    chart.marginal[root_cell(chart)] = 1.0
    for start in range(chart.words):
        row = pointer(out, row_place(batch, sentence, start))
        stop = chart.first_cell[start + 1] - 1
        for cell in range(chart.first_cell[start] - 1, stop, -1):
            marginal = chart.marginal[cell]
            if marginal > 0:
                row[chart.end[cell]] = marginal
                unit = marginal / chart.total[cell]
                for split in range(chart.first_split[cell], chart.first_split[cell + 1]):
                    share = unit * chart.weight[split]
                    chart.marginal[chart.left[split]] += share
                    chart.marginal[chart.right[split]] += share


@routine
def sparse_split(chart: SparseChart, start: int, end: int, uniform: float) -> int:
    """Pick the last word of a live span's left child."""
    cell = chart.to_end[end * (chart.words | 1) + start - 1] if start else chart.from_start[end]
    chosen = chart.first_split[cell]
    remaining = uniform * chart.total[cell]
    for split in range(chosen, chart.first_split[cell + 1]):
        weight = chart.weight[split]
        if not chart.summing:
            chosen = split if weight > chart.weight[chosen] else chosen
        elif remaining >= 0 and weight > 0:
            chosen = split
            remaining -= weight
    return chart.end[chart.left[chosen]]
