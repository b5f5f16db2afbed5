"""Sorts a batch into groups that share a chart, and gives each thread its scratch."""

from typing import Any

import numpy as np
import torch

from tensorvine.charts.vine.cpu.layout import (
    LANES,
    Layout,
    chart_size,
    make_layout,
    spine_size,
    stack_size,
)
from tensorvine.charts.vine.cpu.task import Integers, Plan
from tensorvine.kernels.cpu.compiling import inlined, kernel
from tensorvine.kernels.cpu.scratch import scratch

# Past this a group's chart is so far out of cache that a smaller group is faster.
_LARGEST_GROUP_CELLS = 40_000
# Past this, building each window of a chart twice costs less than the memory for all of it.
_LARGEST_WHOLE_CELLS = 1_000_000
# Fewer terms than this are done before a second thread has woken.
_TERMS_PER_THREAD = 40_000


@inlined
def group_for(members: int) -> int:
    """The smallest group that holds this many sentences."""
    return 1 if members == 1 else 4 if members <= 4 else LANES


@inlined
def _cells(words: int, k: int, states: int) -> int:
    """Spans no wider than k, and the spine's cells."""
    k = min(k, words - 1)
    return (k + 1) * (2 * words - k) // 2 + states * words


@inlined
def _members(
    lengths: Integers, order: Integers, start: int, k: int, states: int, copies: int
) -> int:
    """How many sentences from `order[start]` on should share a chart."""
    largest = _cells(lengths[order[start]], k, states)
    for group in (LANES, 4):
        members = min(group, len(order) - start)
        used = 0
        for member in range(members):
            used += _cells(lengths[order[start + member]], k, states)
        if 2 * used > group * largest and copies * group * largest <= _LARGEST_GROUP_CELLS:
            return members
    return 1


@inlined
def _terms(layout: Layout) -> int:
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
    copies: int,
) -> tuple[int, int, int, int, int]:
    """Fill `bounds`. Gives the number of jobs, their rough work, and the largest sizes."""
    jobs = terms = chart = spine = stack = 0
    bounds[0] = 0
    while bounds[jobs] < len(order):
        start = bounds[jobs]
        members = _members(lengths, order, start, k, states, copies)
        layout = make_layout(lengths[order[start]], k, group_for(members), states, valence, window)
        terms += _terms(layout)
        chart, spine = max(chart, chart_size(layout)), max(spine, spine_size(layout))
        stack = max(stack, stack_size(layout))
        jobs += 1
        bounds[jobs] = start + members
    return jobs, copies * terms, copies * chart, copies * spine, stack


def _window_words(k: int) -> int:
    """Windows overlap by 3k words."""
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
) -> Plan:
    """Longest first, so that the threads finish together. A backtrace needs `whole` charts.

    Each thread has room for `copies` of its largest chart and spine.
    """
    order = (-lengths).argsort(kind="stable")
    long = not whole and len(order) and lengths[order[0]] * (k + 1) > _LARGEST_WHOLE_CELLS
    window = _window_words(k) if long else 0
    bounds = np.empty(len(order) + 1, dtype=np.int64)
    jobs, terms, chart, spine, stack = _divide(
        lengths, order, bounds, k, states, valence, window, copies
    )
    threads = max(1, min(torch.get_num_threads(), jobs, terms // _TERMS_PER_THREAD))
    stack += LANES  # keeps the threads' stacks off each other's cache lines
    charts_end = threads * 3 * chart * dtype.itemsize
    spines_end = charts_end + threads * 3 * spine * 8
    memory = scratch(spines_end + threads * stack * 8)
    return Plan(
        order,
        bounds[: jobs + 1],
        window,
        np.ndarray((threads, 3 * chart), dtype, memory),
        np.ndarray((threads, 3 * spine), np.float64, memory, charts_end),
        np.ndarray((threads, stack), np.int64, memory, spines_end),
    )
