"""The entry points: they sum over trees, pick trees, find labels' marginals, and check trees."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.charts.span.cpu.dense import (
    DenseChart,
    dense_marginals,
    dense_split,
    dense_totals,
    make_dense,
)
from tensorvine.charts.span.cpu.planning import SpanPlan
from tensorvine.charts.span.cpu.scores import (
    SpanBatch,
    fixed_label,
    is_open,
    pick_label,
    row_place,
    share_sentence,
)
from tensorvine.charts.span.cpu.sparse import (
    SparseChart,
    make_sparse,
    sparse_marginals,
    sparse_split,
    sparse_total,
)
from tensorvine.charts.span.problem import ABSENT, ANY_LABEL
from tensorvine.kernels.cpu.arrays import Doubles, Floats, Integers, clear
from tensorvine.kernels.cpu.compiling import inlined, kernel, routine
from tensorvine.kernels.cpu.random import uniform
from tensorvine.kernels.cpu.threads import ParallelKernel
from tensorvine.kernels.cpu.vectors import pointer

# A job's sentences, both kinds of chart, and whether the sparse one is the one that is filled.
_Charts = tuple[Integers, DenseChart, SparseChart, bool]


class SpanSumTask(NamedTuple):
    batch: SpanBatch
    plan: SpanPlan
    totals: Doubles
    marginals: Floats  # of the cells; empty if only the totals are wanted


class SpanPickTask(NamedTuple):
    batch: SpanBatch
    plan: SpanPlan
    totals: Doubles
    seeds: Integers  # one for each sample, or none for the best trees
    cells: Integers  # this and the labels are the fields of `Spans`, flat
    labels: Integers


class SpanShareTask(NamedTuple):
    batch: SpanBatch
    marginals: Floats  # of the cells
    scales: Doubles  # one for each sentence
    out: Floats  # shaped like the scores


@ParallelKernel
def sum_trees(task: SpanSumTask, job: int, thread: int) -> None:
    batch, totals, out = task.batch, task.totals, task.marginals
    members, dense, sparse, is_sparse = _fill(batch, task.plan, job, thread, True, totals)
    if len(out):
        clear_sentences(batch, members, out)
        if not is_sparse:
            dense_marginals(batch, members, dense, totals, out)
        elif np.isfinite(totals[members[0]]):
            sparse_marginals(batch, members[0], sparse, out)
        mark_faulty(batch, members, totals, out)


@ParallelKernel
def pick_trees(task: SpanPickTask, job: int, thread: int) -> None:
    batch, totals, sampling = task.batch, task.totals, len(task.seeds) > 0
    charts, size = _fill(batch, task.plan, job, thread, sampling, totals), 2 * batch.words - 1
    for lane, sentence in enumerate(charts[0]):
        for tree in range(sentence, len(task.cells) // size, len(totals)):
            cells = task.cells[tree * size : (tree + 1) * size]
            labels = task.labels[tree * size : (tree + 1) * size]
            cells[:], labels[:] = 0, ABSENT
            if np.isfinite(totals[sentence]):
                _backtrace(batch, charts, lane, task.seeds[tree] if sampling else 0, cells, labels)


@ParallelKernel
def share_marginals(task: SpanShareTask, sentence: int, thread: int) -> None:
    share_sentence(task.batch, sentence, task.marginals, task.scales[sentence], task.out)


@inlined
def _fill(
    batch: SpanBatch, plan: SpanPlan, job: int, thread: int, summing: bool, totals: Doubles
) -> _Charts:
    """Run a job's inside pass, and write its totals."""
    members = plan.order[plan.bounds[job] : plan.bounds[job + 1]]
    words = batch.lengths[members[0]]
    dense = make_dense(plan.charts[thread], words, len(members), summing)
    sparse = make_sparse(
        plan.doubles[thread], plan.integers[thread], plan.bits[thread], words, summing
    )
    is_sparse = job >= plan.first_sparse and sparse_total(batch, members[0], sparse, totals)
    if not is_sparse:
        dense_totals(batch, members, dense, totals)
    return members, dense, sparse, is_sparse


@inlined
def clear_sentences(batch: SpanBatch, members: Integers, out: Floats) -> None:
    for sentence in members:
        clear(out, row_place(batch, sentence, 0), row_place(batch, sentence + 1, 0))


@routine
def mark_faulty(batch: SpanBatch, members: Integers, totals: Doubles, out: Floats) -> None:
    """Put NaN in every open cell of the members whose total is NaN or +inf."""
    for sentence in members:
        for start in range(0 if totals[sentence] < np.inf else batch.lengths[sentence]):
            row = row_place(batch, sentence, start)
            for place in range(row + start, row + batch.lengths[sentence]):
                out[place] = np.nan if is_open(batch, place) else 0


@inlined
def _backtrace(
    batch: SpanBatch, charts: _Charts, lane: int, seed: int, cells: Integers, labels: Integers
) -> None:
    """List one member's spans from the top down. The list is its own queue."""
    members, dense, sparse, is_sparse = charts
    length, words = batch.lengths[members[lane]], batch.words
    cells[0], listed = length - 1, 1
    for index in range(2 * length - 1):
        cell = cells[index]
        place = row_place(batch, members[lane], 0) + cell
        labels[index] = pick_label(batch, place, dense.summing, uniform(seed, 2 * index))
        start, end = divmod(cell, words)
        if start < end:
            draw = uniform(seed, 2 * index + 1)
            if is_sparse:
                middle = sparse_split(sparse, start, end, draw)
            else:
                middle = dense_split(dense, lane, start, end, draw)
            cells[listed], cells[listed + 1] = start * words + middle, (middle + 1) * words + end
            listed += 2


@inlined
def _read(
    batch: SpanBatch,
    sentence: int,
    chart: Integers,
    cells: Integers,
    labels: Integers,
    ends: Integers,
) -> tuple[bool, bool]:
    """List a chart's spans. Tell whether they are as many as a tree's, and an allowed tree."""
    length, count, depth, allowed = batch.lengths[sentence], 0, 0, True
    # A stack of the ends of the spans around the current word.
    ends[0] = length
    for start in range(length):
        while ends[depth] < start:
            depth -= 1
        row = pointer(chart, start * batch.words)
        for end in range(length - 1, start - 1, -1):
            label = row[end]
            if label == ABSENT:
                continue
            if count == 2 * length - 1 or not ANY_LABEL <= label < batch.labels:
                return False, False
            place = row_place(batch, sentence, start) + end
            fixed = fixed_label(batch, place)
            agrees = fixed < 0 or label < 0 or label == fixed
            allowed &= end <= ends[depth] and is_open(batch, place) and agrees
            cells[count], labels[count] = start * batch.words + end, label if fixed < 0 else fixed
            count, depth = count + 1, depth + 1
            ends[depth] = end
    cells[count:], labels[count:] = 0, ABSENT
    return count == 2 * length - 1, allowed


@kernel
def read_trees(
    batch: SpanBatch,
    charts: Integers,
    cells: Integers,
    labels: Integers,
    ends: Integers,
    allowed: NDArray[np.bool_],
) -> bool:
    """Tell whether all charts are whole trees. Each array but `ends` has a row for each chart."""
    for tree in range(len(charts)):
        sentence = tree % len(batch.lengths)
        whole, allowed[tree] = _read(batch, sentence, charts[tree], cells[tree], labels[tree], ends)
        if not whole:
            return False
    return True
