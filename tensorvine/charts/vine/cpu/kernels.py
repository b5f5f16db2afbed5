"""The entry points: one sums over parses, one picks parses, and one checks given parses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.charts.vine.cpu.chart import (
    ROOTED,
    VineLayout,
    VineMemory,
    backtrace,
    cells,
    inside_spans,
    inside_spine,
    outside,
    spine_cell,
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
    total_offset,
    weigh_words,
)
from tensorvine.kernels.cpu.arrays import Doubles, Integers
from tensorvine.kernels.cpu.compiling import inlined, kernel
from tensorvine.kernels.cpu.sums import logarithm
from tensorvine.kernels.cpu.threads import ParallelKernel


class VineSumTask(NamedTuple):
    batch: VineBatch
    plan: VinePlan
    totals: Doubles
    marginals: VineArrays  # empty if only the totals are wanted


class VinePickTask(NamedTuple):
    batch: VineBatch
    plan: VinePlan
    totals: Doubles
    seeds: Integers  # one for each sample, or none for the best parses
    heads: Integers  # [draws, batch, words]


@ParallelKernel
def sum_parses(task: VineSumTask, job: int, thread: int) -> None:
    members, layout = open_job(task.batch, task.plan, job)
    memory = job_memory(task.plan, thread, layout, 0, True)
    _forward(task.batch, members, layout, memory, task.totals)
    if len(task.marginals.root):
        _backward(task.batch, members, layout, memory, task.totals, task.marginals)


@ParallelKernel
def pick_parses(task: VinePickTask, job: int, thread: int) -> None:
    batch, totals, heads, sampling = task.batch, task.totals, task.heads, len(task.seeds) > 0
    members, layout = open_job(batch, task.plan, job)
    memory = job_memory(task.plan, thread, layout, 0, sampling)
    _forward(batch, members, layout, memory, totals)
    for lane in range(len(members)):
        sentence = members[lane]
        for draw in range(len(heads)):
            heads[draw, sentence] = -1
            if np.isfinite(totals[sentence]):
                seed = task.seeds[draw * len(totals) + sentence] if sampling else 0
                length = batch.lengths[sentence]
                backtrace(layout, memory, lane, length, seed, heads[draw, sentence])


@inlined
def _fill_spans(batch: VineBatch, members: Integers, layout: VineLayout, memory: VineMemory) -> int:
    """Load a window and run Eisner's algorithm on it. Return a bit for each faulty member."""
    load(batch, members, layout, memory)
    faulty = faulty_members(layout, memory)
    centre(layout, memory)
    weigh_words(layout, memory)
    inside_spans(layout, memory)
    return faulty


@inlined
def _forward(
    batch: VineBatch, members: Integers, whole: VineLayout, memory: VineMemory, totals: Doubles
) -> None:
    """Write the members' totals. The last window's chart stays in memory."""
    for sentence in members:
        totals[sentence] = 0
    for index in range(whole.windows):
        layout = window_layout(whole, index)
        faulty = _fill_spans(batch, members, layout, memory)
        inside_spine(layout, memory)
        for lane in range(len(members)):
            offset = total_offset(layout, memory, lane, batch.lengths[members[lane]])
            totals[members[lane]] += np.nan if faulty >> lane & 1 else offset
    for lane in range(len(members)):
        end = spine_cell(whole, ROOTED, 0, batch.lengths[members[lane]])
        totals[members[lane]] += logarithm(cells(memory.spine, lane, 1, memory.summing), end)


@inlined
def _backward(
    batch: VineBatch,
    members: Integers,
    whole: VineLayout,
    memory: VineMemory,
    totals: Doubles,
    marginals: VineArrays,
) -> None:
    clear_marginals(batch, members, marginals)
    memory.spine[len(memory.spine) // 3 * 2 :] = 0.0
    for lane in range(len(members)):
        total = totals[members[lane]]
        end = spine_cell(whole, ROOTED, 0, batch.lengths[members[lane]])
        marginal = 1.0 if np.isfinite(total) else 0.0 if total < 0 else np.nan
        cells(memory.spine, lane, 1, True).marginal[end] = marginal
    for index in range(whole.windows - 1, -1, -1):
        layout = window_layout(whole, index)
        if index < whole.windows - 1:
            _fill_spans(batch, members, layout, memory)
        clear_cell_marginals(layout, memory)
        outside(layout, memory)
        store(batch, members, layout, memory, marginals)


@inlined
def _is_parse(
    heads: Integers, k: int, single_root: bool, stack: Integers, missing: Integers
) -> bool:
    """Shift and reduce, in linear time: only a projective forest reduces to its roots."""
    missing[:] = 0
    roots = depth = 0
    for word in range(len(heads)):
        if heads[word] == 0:
            roots += 1
        elif abs(heads[word] - 1 - word) > k:
            return False
        else:
            missing[heads[word] - 1] += 1
    for word in range(len(heads)):
        stack[depth] = word
        depth += 1
        while depth > 1:
            left, right = stack[depth - 2], stack[depth - 1]
            if heads[left] == right + 1 and missing[left] == 0:
                stack[depth - 2] = right
            elif heads[right] != left + 1 or missing[right] > 0:
                break
            depth -= 1
            missing[stack[depth - 1]] -= 1
    return depth == roots and (roots == 1 or not single_root)


@kernel
def check_parses(
    heads: Integers,
    lengths: Integers,
    k: int,
    single_root: bool,
    work: Integers,
    result: NDArray[np.bool_],
) -> None:
    for sentence in range(len(heads)):
        own = heads[sentence][: lengths[sentence]]
        result[sentence] = _is_parse(own, k, single_root, work[0], work[1])
