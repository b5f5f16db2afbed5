"""Describes a batch to the kernels, divides it into jobs, and gives each thread its scratch."""

from typing import Any, NamedTuple

import numpy as np
import torch

from tensorvine.charts.vine.cpu.chart import (
    VineLayout,
    VineMemory,
    chart_size,
    make_layout,
    spine_size,
    stack_size,
)
from tensorvine.kernels.cpu.arrays import FLOAT64, INT64, Doubles, Floats, Integers, longest_first
from tensorvine.kernels.cpu.compiling import inlined, kernel
from tensorvine.kernels.cpu.groups import LARGEST_GROUP_CELLS, count_members, group_for
from tensorvine.kernels.cpu.vectors import LANES
from tensorvine.kernels.cpu.workspace import scratch_rows

# Past this many cells, building each window of a chart twice costs less than storing them all.
_LARGEST_WHOLE_CELLS = 1_000_000
# Fewer terms than this are done before a second thread has woken.
_TERMS_PER_THREAD = 40_000


class VineArrays(NamedTuple):
    """The fields of `VineScores`, flat. An absent one is empty."""

    arcs: Floats
    root: Floats
    first: Floats
    childless: Floats
    final: Floats


class VineBatch(NamedTuple):
    scores: VineArrays
    lengths: Integers
    root_states: Integers  # flat; empty without a root model
    words: int
    k: int
    states: int
    single_root: int
    # Where each arc lies: see `problem.arc_steps`.
    origin: int
    sentence_step: int
    word_step: int
    head_step: int


class VinePlan(NamedTuple):
    """Job j parses sentences `order[bounds[j]:bounds[j + 1]]`. A thread has a row of scratch."""

    order: Integers
    bounds: Integers
    window: int  # words, or 0 for whole sentences
    charts: Floats
    spines: Doubles
    stacks: Integers


@inlined
def _terms(layout: VineLayout) -> int:
    return layout.group * layout.words * (layout.k + 2) * (layout.k + 2 * layout.states + 8) // 2


@kernel
def _divide(
    lengths: Integers,
    order: Integers,
    bounds: Integers,
    k: int,
    states: int,
    valence: bool,
    window: int,
    most_cells: int,
) -> tuple[int, int, int, int, int]:
    """Fill `bounds`. Return the number of jobs, their rough work, and the largest sizes."""
    jobs = terms = chart = spine = stack = 0
    bounds[0] = 0
    while bounds[jobs] < len(order):
        start = bounds[jobs]
        members = count_members(lengths, order[start:], k, states, LANES, most_cells)
        layout = make_layout(lengths[order[start]], k, group_for(members), states, valence, window)
        terms += _terms(layout)
        chart, spine = max(chart, chart_size(layout)), max(spine, spine_size(layout))
        stack = max(stack, stack_size(layout))
        jobs += 1
        bounds[jobs] = start + members
    return jobs, terms, chart, spine, stack


def _window_words(k: int) -> int:
    """Windows overlap by 3k words, so they must be much longer than that."""
    return max(512, 32 * k)


def make_plan(
    lengths: Integers,
    k: int,
    states: int,
    valence: bool,
    dtype: np.dtype[Any],
    *,
    whole: bool,
    copies: int = 1,
) -> VinePlan:
    """Divide the sentences into groups, longest first.

    A backtrace needs `whole` charts. Each thread gets room for `copies` of its chart and spine.
    """
    order = longest_first(lengths)
    long = not whole and len(order) and lengths[order[0]] * (k + 1) > _LARGEST_WHOLE_CELLS
    window = _window_words(k) if long else 0
    bounds = np.empty(len(order) + 1, dtype=np.int64)
    jobs, terms, chart, spine, stack = _divide(
        lengths, order, bounds, k, states, valence, window, LARGEST_GROUP_CELLS // copies
    )
    threads = max(1, min(torch.get_num_threads(), jobs, copies * terms // _TERMS_PER_THREAD))
    stack += LANES  # keeps the threads' stacks off each other's cache lines
    rows = (3 * copies * chart, dtype), (3 * copies * spine, FLOAT64), (stack, INT64)
    return VinePlan(order, bounds[: jobs + 1], window, *scratch_rows(threads, *rows))


@inlined
def open_job(batch: VineBatch, plan: VinePlan, job: int) -> tuple[Integers, VineLayout]:
    """Return a job's sentences and the layout of their chart."""
    members = plan.order[plan.bounds[job] : plan.bounds[job + 1]]
    valence = len(batch.scores.childless) > 0
    words, group = batch.lengths[members[0]], group_for(len(members))
    return members, make_layout(words, batch.k, group, batch.states, valence, plan.window)


@inlined
def job_memory(
    plan: VinePlan, thread: int, layout: VineLayout, copy: int, summing: bool
) -> VineMemory:
    chart, spine = 3 * chart_size(layout), 3 * spine_size(layout)
    return VineMemory(
        plan.charts[thread][copy * chart : (copy + 1) * chart],
        plan.spines[thread][copy * spine : (copy + 1) * spine],
        plan.stacks[thread],
        summing,
    )
