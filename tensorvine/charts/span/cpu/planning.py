"""Picks each sentence's kind of chart, groups the dense ones, and gives each thread its scratch."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from tensorvine.charts.span.cpu.dense import dense_size
from tensorvine.charts.span.cpu.scores import SpanBatch, open_bits, row_place
from tensorvine.charts.span.cpu.sparse import sparse_sizes
from tensorvine.kernels.cpu.arrays import (
    FLOAT64,
    INT32,
    INT64,
    Doubles,
    Floats,
    Integers,
    longest_first,
)
from tensorvine.kernels.cpu.compiling import inlined, kernel, routine
from tensorvine.kernels.cpu.groups import LARGEST_GROUP_CELLS, count_cells, count_members
from tensorvine.kernels.cpu.vectors import LANES, bit_count
from tensorvine.kernels.cpu.workspace import scratch_rows

# Rough costs in processor cycles: of a cell and of a split in each chart, and of a label.
_DENSE_CELL, _DENSE_SPLIT, _SPARSE_CELL, _SPARSE_SPLIT, _LABEL = 10, 1, 50, 8, 1
# Less work than this is done before a second thread has woken.
_WORK_PER_THREAD = 60_000


class SpanPlan(NamedTuple):
    """Job j parses sentences `order[bounds[j]:bounds[j + 1]]`. A thread has a row of scratch.

    Jobs from `first_sparse` on have one sentence each, with few open cells.
    """

    order: Integers
    bounds: Integers
    first_sparse: int
    charts: Floats
    doubles: Doubles
    integers: NDArray[np.int32]
    bits: Integers


@inlined
def _open_share(batch: SpanBatch, sentence: int) -> float:
    words, count = batch.lengths[sentence], 0
    if len(batch.mask) == 0:
        return 1.0
    for start in range(words):
        row = row_place(batch, sentence, start)
        for base in range(start, words, 64):
            count += bit_count(open_bits(batch, row + base, words - base))
    return count / count_cells(words, words, 0)


@routine
def _sort_out(batch: SpanBatch, order: Integers, spare: Integers) -> tuple[int, float]:
    """Move last the sentences that suit the sparse chart. Return how many do not, and the work."""
    dense, sparse, work = 0, 0, 0.0
    for sentence in order:
        words, share = batch.lengths[sentence], _open_share(batch, sentence)
        dense_cost = _DENSE_CELL + _DENSE_SPLIT * words / 3
        # A split takes three open cells.
        sparse_cost = share * _SPARSE_CELL + share**3 * _SPARSE_SPLIT * words / 3
        cost = min(dense_cost, sparse_cost) + share * batch.labels * _LABEL
        work += count_cells(words, words, 0) * cost
        if sparse_cost < dense_cost:
            spare[sparse] = sentence
            sparse += 1
        else:
            order[dense] = sentence
            dense += 1
    for index in range(sparse):
        order[dense + index] = spare[index]
    return dense, work


@kernel
def _divide(
    batch: SpanBatch, order: Integers, bounds: Integers, threads: int, copies: int
) -> tuple[int, ...]:
    """Fill `bounds`. Return the jobs, the first sparse one, the threads and the scratch sizes."""
    dense, work = _sort_out(batch, order, bounds)
    threads = max(1, min(threads, int(work / _WORK_PER_THREAD)))
    # More work makes both more jobs and larger ones. Groups affect the rounding, so they must not
    # depend on the threads.
    most = -(-len(order) // max(1, int((work / _WORK_PER_THREAD) ** 0.5)))
    jobs = first_sparse = chart = bounds[0] = 0
    while bounds[jobs] < len(order):
        start, members = bounds[jobs], 1
        if start < dense:
            waiting, most_cells = order[start:dense], LARGEST_GROUP_CELLS // copies
            members = count_members(batch.lengths, waiting, batch.words, 0, most, most_cells)
            first_sparse += 1
        # A sparse job may turn dense. Its chart's pages are not touched unless it does.
        chart = max(chart, dense_size(batch.lengths[order[start]], members))
        jobs += 1
        bounds[jobs] = start + members
    threads = max(1, min(threads, jobs))
    if dense == len(order):
        return jobs, first_sparse, threads, chart, 0, 0, 0
    doubles, integers, bits = sparse_sizes(batch.lengths[order[dense]])
    # Whole cache lines keep the threads off each other's.
    doubles, integers, bits = -(-doubles & -LANES), -(-integers & -LANES), -(-bits & -LANES)
    return jobs, first_sparse, threads, chart, doubles, integers, bits


def make_plan(batch: SpanBatch, dtype: np.dtype[Any], copies: int = 1) -> SpanPlan:
    """Divide the sentences into jobs, longest first.

    Each thread gets room for `copies` of its largest dense chart, and of the sparse one's doubles.
    """
    order = longest_first(batch.lengths)
    bounds = np.empty(len(order) + 1, dtype=np.int64)
    jobs, first_sparse, threads, chart, doubles, integers, bits = _divide(
        batch, order, bounds, torch.get_num_threads(), copies
    )
    rows = (copies * chart, dtype), (copies * doubles, FLOAT64), (integers, INT32), (bits, INT64)
    return SpanPlan(order, bounds[: jobs + 1], first_sparse, *scratch_rows(threads, *rows))


def label_threads(batch: SpanBatch) -> int:
    """Return how many threads one pass over the scores is worth, with a job for each sentence."""
    worth = len(batch.scores) // _WORK_PER_THREAD
    return max(1, min(torch.get_num_threads(), len(batch.lengths), worth))
