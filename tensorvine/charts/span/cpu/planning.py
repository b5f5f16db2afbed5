"""Picks each sentence's kind of chart, groups the dense ones, and gives each thread its scratch."""

from typing import Any

import numpy as np
import torch

from tensorvine.charts.span.cpu.dense import dense_size
from tensorvine.charts.span.cpu.sparse import sparse_sizes
from tensorvine.charts.span.cpu.task import LANES, Batch, Integers, Plan, open_bits, row_place
from tensorvine.kernels.cpu.compiling import inlined, kernel, routine
from tensorvine.kernels.cpu.scratch import scratch
from tensorvine.kernels.cpu.vectors import bit_count

# Rough costs in processor cycles: of a cell and of a split in each chart, and of a label.
_DENSE_CELL, _DENSE_SPLIT, _SPARSE_CELL, _SPARSE_SPLIT, _LABEL = 10, 1, 50, 8, 1
# Less work than this is done before a second thread has woken.
WORK_PER_THREAD = 60_000
# Past this a group's chart is so far out of cache that a smaller group is faster.
_LARGEST_GROUP_CELLS = 40_000


@inlined
def _cells(words: int) -> int:
    return words * (words + 1) // 2


@inlined
def _open_share(batch: Batch, sentence: int) -> float:
    words, count = batch.lengths[sentence], 0
    if len(batch.mask) == 0:
        return 1.0
    for start in range(words):
        row = row_place(batch, sentence, start)
        for base in range(start, words, 64):
            count += bit_count(open_bits(batch, row + base, words - base))
    return count / _cells(words)


@routine
def _sort_out(batch: Batch, order: Integers, spare: Integers) -> tuple[int, float]:
    """Put last the sentences that suit the sparse chart. Gives how many do not, and the work."""
    dense, sparse, work = 0, 0, 0.0
    for sentence in order:
        words, share = batch.lengths[sentence], _open_share(batch, sentence)
        dense_cost = _DENSE_CELL + _DENSE_SPLIT * words / 3
        # A split takes three open cells.
        sparse_cost = share * _SPARSE_CELL + share**3 * _SPARSE_SPLIT * words / 3
        work += _cells(words) * (min(dense_cost, sparse_cost) + share * batch.labels * _LABEL)
        if sparse_cost < dense_cost:
            spare[sparse] = sentence
            sparse += 1
        else:
            order[dense] = sentence
            dense += 1
    for index in range(sparse):
        order[dense + index] = spare[index]
    return dense, work


@inlined
def _members(lengths: Integers, waiting: Integers, most: int, copies: int) -> int:
    """How many of the waiting sentences should share a chart."""
    largest = _cells(lengths[waiting[0]])
    for group in (LANES, 4):
        members, used = min(group, len(waiting)), 0
        for member in range(members):
            used += _cells(lengths[waiting[member]])
        if members <= most and 2 * used > group * largest <= _LARGEST_GROUP_CELLS // copies:
            return members
    return 1


@kernel
def _divide(
    fields: Any, order: Integers, bounds: Integers, threads: int, copies: int
) -> tuple[int, ...]:
    """Fill `bounds`. Gives the jobs, the first sparse one, the threads and the scratch sizes."""
    batch = Batch(*fields)
    dense, work = _sort_out(batch, order, bounds)
    threads = max(1, min(threads, int(work / WORK_PER_THREAD)))
    # More work makes both more jobs and larger ones. Groups affect the rounding, so they must not
    # depend on the threads.
    most = -(-len(order) // max(1, int((work / WORK_PER_THREAD) ** 0.5)))
    jobs = first_sparse = chart = bounds[0] = 0
    while bounds[jobs] < len(order):
        start, members = bounds[jobs], 1
        if start < dense:
            members = _members(batch.lengths, order[start:dense], most, copies)
            first_sparse += 1
        # A sparse job may turn dense. Its chart's pages are not touched unless it does.
        chart = max(chart, dense_size(batch.lengths[order[start]], members))
        jobs += 1
        bounds[jobs] = start + members
    reals, numbers, bits = (
        sparse_sizes(batch.lengths[order[dense]]) if dense < len(order) else (0, 0, 0)
    )
    # Whole cache lines keep the threads off each other's.
    reals, numbers, bits = -(-reals & -LANES), -(-numbers & -LANES), -(-bits & -LANES)
    return (
        jobs,
        first_sparse,
        max(1, min(threads, jobs)),
        copies * chart,
        copies * reals,
        numbers,
        bits,
    )


def make_plan(fields: tuple[Any, ...], dtype: np.dtype[Any], copies: int = 1) -> Plan:
    """For the fields of a `Batch`. Longest first, so that the threads finish together.

    Each thread has room for `copies` of its largest dense chart, and of the sparse one's reals.
    """
    order = (-fields[1]).argsort(kind="stable")
    bounds = np.empty(len(order) + 1, dtype=np.int64)
    jobs, first_sparse, threads, chart, reals, numbers, bits = _divide(
        fields, order, bounds, torch.get_num_threads(), copies
    )
    charts_end = threads * chart * dtype.itemsize
    reals_end = charts_end + threads * reals * 8
    numbers_end = reals_end + threads * numbers * 4
    memory = scratch(numbers_end + threads * bits * 8)
    return Plan(
        order,
        bounds[: jobs + 1],
        first_sparse,
        np.ndarray((threads, chart), dtype, memory),
        np.ndarray((threads, reals), np.float64, memory, charts_end),
        np.ndarray((threads, numbers), np.int32, memory, reals_end),
        np.ndarray((threads, bits), np.int64, memory, numbers_end),
    )
