"""CKY for a group of sentences with most cells open, a vector of cells at a time.

Each width has a row, in which the sentences are interleaved as `kernels.cpu.groups` describes. So a
cell's children lie at the same strides in every lane. A row has five parts: the spans' exponents,
mantissas and marginals, then the exponents and mantissas of their sums over splits.
"""

from typing import NamedTuple

import numpy as np

from tensorvine.charts.span.cpu.scores import SpanBatch, fetch_below, is_open, row_place, sum_labels
from tensorvine.kernels.cpu.arrays import Doubles, Floats, Integers
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.groups import group_for
from tensorvine.kernels.cpu.sums import (
    Cells,
    RuleTerms,
    choose,
    exponentiate,
    inside_step,
    logarithm,
    multiply,
    outside_step,
)
from tensorvine.kernels.cpu.vectors import LANES, lane_bits, pointer, view


class DenseChart(NamedTuple):
    memory: Floats
    words: int  # of the longest member
    group: int
    pitch: int  # from one part of a row to the next
    summing: bool


@inlined
def _pitch(words: int, group: int) -> int:
    """Leave a vector to spare. An odd number of cache lines spreads the rows over the cache."""
    return (((words * group + LANES - 1) // LANES + 1) | 1) * LANES


@inlined
def dense_size(words: int, members: int) -> int:
    return 5 * words * _pitch(words, group_for(members))


@inlined
def make_dense(memory: Floats, words: int, members: int, summing: bool) -> DenseChart:
    group = group_for(members)
    return DenseChart(memory, words, group, _pitch(words, group), summing)


@inlined
def dense_cells(chart: DenseChart, lane: int, lanes: int) -> Cells:
    return Cells(
        view(chart.memory, lane, lanes),
        view(chart.memory, lane + chart.pitch, lanes),
        view(chart.memory, lane + 2 * chart.pitch, lanes),
        chart.summing,
    )


@inlined
def row_start(chart: DenseChart, width: int) -> int:
    return 5 * chart.pitch * width


@inlined
def row_size(chart: DenseChart, width: int) -> int:
    return (chart.words - width) * chart.group


@inlined
def split_rule(chart: DenseChart, width: int, at: int) -> RuleTerms:
    """Term t is span(i, i + t) * span(i + t + 1, j)."""
    step = row_start(chart, 1)
    right, right_step = row_start(chart, width - 1) + at + chart.group, chart.group - step
    return RuleTerms(at, right, at + step, step, right + right_step, right_step, width - 1)


@inlined
def _load_row(batch: SpanBatch, chart: DenseChart, first: int, count: int, at: int) -> bool:
    """Load the cells that share a start, and tell whether all their scores are valid.

    The factors from `sum_labels` wait in the place of the marginals.
    """
    target, step, valid = pointer(chart.memory, at), row_start(chart, 1), True
    scores = pointer(batch.scores, first)
    if batch.labels > 1:
        for width in range(count):
            if is_open(batch, first + width):
                fetch_below(batch, first + width)
                score, factor = sum_labels(batch, first + width, chart.summing)
                target[width * step], target[width * step + 2 * chart.pitch] = score, factor
                valid &= score < np.inf
    elif len(batch.mask):
        # Index a pair, because a branch on the mask would be mispredicted.
        mask = pointer(batch.mask, first)
        for width in range(count):
            kept = (-np.inf, np.float64(scores[width]))[int(mask[width] != 0)]
            target[width * step] = kept
            valid &= kept < np.inf
    else:
        for width in range(count):
            target[width * step] = scores[width]
            valid &= scores[width] < np.inf
    return valid


@inlined
def _take_score(chart: DenseChart, at: int) -> float:
    score = chart.memory[at]
    if not np.isfinite(score):
        return 0.0
    chart.memory[at] = 0
    return score


@routine
def load_dense(batch: SpanBatch, members: Integers, chart: DenseChart, totals: Doubles) -> None:
    """Load the scores. Start each total with those that all trees share, or NaN for a fault."""
    cells = dense_cells(chart, 0, LANES)
    for width in range(chart.words):
        row, at = row_start(chart, width), 0
        for at in range(row, row + row_size(chart, width) + LANES, LANES):
            cells.exponent[at] = -np.inf
            if chart.summing and batch.labels > 1:
                cells.marginal[at] = 1.0
        cells.mantissa[at] = 1.0
    for sentence in members:
        totals[sentence] = 0
    for start in range(chart.words):
        for lane in range(len(members)):
            sentence, at = members[lane], start * chart.group + lane
            first = row_place(batch, sentence, start) + start
            if not _load_row(batch, chart, first, batch.lengths[sentence] - start, at):
                totals[sentence] = np.nan
    # Every tree has the words and the whole sentence, so float32 need spend no digits on them.
    for lane in range(len(members)):
        length = batch.lengths[members[lane]]
        shared = _take_score(chart, row_start(chart, length - 1) + lane)
        for word in range(length):
            shared += _take_score(chart, word * chart.group + lane)
        totals[members[lane]] += shared


@routine
def _inside(chart: DenseChart, labelled: bool) -> None:
    cells = dense_cells(chart, 0, LANES)
    for width in range(chart.words):
        for at in range(0, row_size(chart, width), LANES):
            span = row_start(chart, width) + at
            exponentiate(cells, span)
            if chart.summing:
                if labelled:
                    cells.mantissa[span] = cells.mantissa[span] * cells.marginal[span]
                cells.marginal[span] = 0.0
            if width and lane_bits(cells.exponent[span] > -np.inf):
                # span(i, j) = weight(i, j) * sum over m of span(i, m) * span(m + 1, j)
                inside_step(cells, cells, span + 3 * chart.pitch, split_rule(chart, width, at))
                multiply(cells, span, span + 3 * chart.pitch)


@routine
def _outside(chart: DenseChart) -> None:
    cells = dense_cells(chart, 0, LANES)
    for width in range(chart.words - 1, 0, -1):
        for at in range(0, row_size(chart, width), LANES):
            span = row_start(chart, width) + at
            marginal = cells.marginal[span]
            if lane_bits(marginal > 0.0):
                rule = split_rule(chart, width, at)
                outside_step(cells, cells, span + 3 * chart.pitch, rule, marginal)


@inlined
def dense_totals(batch: SpanBatch, members: Integers, chart: DenseChart, totals: Doubles) -> None:
    load_dense(batch, members, chart, totals)
    _inside(chart, batch.labels > 1)
    for lane in range(len(members)):
        root = row_start(chart, batch.lengths[members[lane]] - 1)
        totals[members[lane]] += logarithm(dense_cells(chart, lane, 1), root)


@routine
def dense_marginals(
    batch: SpanBatch, members: Integers, chart: DenseChart, totals: Doubles, out: Floats
) -> None:
    """Write the probability of each cell in the members' upper triangles."""
    marginal = pointer(chart.memory, 2 * chart.pitch)
    for lane in range(len(members)):
        root = row_start(chart, batch.lengths[members[lane]] - 1) + lane
        marginal[root] = 1.0 if np.isfinite(totals[members[lane]]) else 0.0
    _outside(chart)
    copy_cells(batch, members, chart, out, False)


@routine
def copy_cells(
    batch: SpanBatch, members: Integers, chart: DenseChart, matrices: Floats, loading: bool
) -> None:
    """Load the members' matrices in place of the exponents, or store their marginals in them."""
    step, part = row_start(chart, 1), 0 if loading else 2 * chart.pitch
    for start in range(chart.words):
        for lane in range(len(members)):
            outer = pointer(matrices, row_place(batch, members[lane], start) + start)
            inner = pointer(chart.memory, part + start * chart.group + lane)
            count = batch.lengths[members[lane]] - start
            if loading:
                for width in range(count):
                    inner[width * step] = outer[width]
            else:
                for width in range(count):
                    outer[width] = inner[width * step]


@routine
def dense_split(chart: DenseChart, lane: int, start: int, end: int, uniform: float) -> int:
    """Pick the last word of a span's left child. Choosing again costs less than back pointers."""
    cells = dense_cells(chart, lane, 1)
    rule = split_rule(chart, end - start, start * chart.group)
    return start + choose(cells, cells, rule, uniform)
