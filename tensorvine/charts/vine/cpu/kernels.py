"""The two entry points: one sums over parses, the other picks parses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tensorvine.charts.vine.cpu.backtrace import backtrace
from tensorvine.charts.vine.cpu.centring import centre, total_offset
from tensorvine.charts.vine.cpu.layout import (
    PLANTED,
    Layout,
    chart_size,
    make_layout,
    spine_cell,
    spine_size,
    window_layout,
)
from tensorvine.charts.vine.cpu.passes import inside_spans, inside_spine, outside
from tensorvine.charts.vine.cpu.planning import group_for
from tensorvine.charts.vine.cpu.task import Batch, Integers, Memory, Parts, Plan, Shape, cells
from tensorvine.charts.vine.cpu.transfer import (
    clear_marginals,
    clear_mass,
    faulty_members,
    load,
    store,
    weigh_words,
)
from tensorvine.kernels.cpu.compiling import inlined, kernel
from tensorvine.kernels.cpu.sums import logarithm
from tensorvine.kernels.cpu.threads import Team, next_job, next_member, on_team

Totals = NDArray[np.float64]


@inlined
def _open_job(
    batch: Batch, plan: Plan, job: int, thread: int, summing: bool
) -> tuple[Integers, Layout, Memory]:
    members = plan.order[plan.bounds[job] : plan.bounds[job + 1]]
    shape, valence = batch.shape, len(batch.scores.childless) > 0
    words, group = batch.lengths[members[0]], group_for(len(members))
    layout = make_layout(words, shape.k, group, shape.states, valence, plan.window)
    memory = Memory(
        plan.charts[thread][: 3 * chart_size(layout)],
        plan.spines[thread][: 3 * spine_size(layout)],
        plan.stacks[thread],
        summing,
    )
    return members, layout, memory


@inlined
def _fill_spans(batch: Batch, members: Integers, layout: Layout, memory: Memory) -> int:
    """Gives a bit for each faulty member."""
    load(batch, members, layout, memory)
    faulty = faulty_members(layout, memory)
    centre(layout, memory)
    weigh_words(layout, memory)
    inside_spans(layout, memory)
    return faulty


@inlined
def _forward(
    batch: Batch, members: Integers, whole: Layout, memory: Memory, totals: Totals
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
        end = spine_cell(whole, PLANTED, 0, batch.lengths[members[lane]])
        totals[members[lane]] += logarithm(cells(memory.spine, lane, 1, memory.summing), end)


@inlined
def _backward(
    batch: Batch, members: Integers, whole: Layout, memory: Memory, totals: Totals, marginals: Parts
) -> None:
    clear_marginals(batch, members, marginals)
    memory.spine[len(memory.spine) // 3 * 2 :] = 0.0
    for lane in range(len(members)):
        total = totals[members[lane]]
        end = spine_cell(whole, PLANTED, 0, batch.lengths[members[lane]])
        mass = 1.0 if np.isfinite(total) else 0.0 if total < 0 else np.nan
        cells(memory.spine, lane, 1, True).mass[end] = mass
    for index in range(whole.windows - 1, -1, -1):
        layout = window_layout(whole, index)
        if index < whole.windows - 1:
            _fill_spans(batch, members, layout, memory)
        clear_mass(layout, memory)
        outside(layout, memory)
        store(batch, members, layout, memory, marginals)


def _sum_jobs(team: Team, task: tuple[Batch, Plan, Totals, Parts]) -> None:
    batch, plan, totals, marginals = task
    thread = next_member(team)
    while thread < len(plan.charts):
        job = next_job(team)
        if job >= len(plan.bounds) - 1:
            break
        members, layout, memory = _open_job(batch, plan, job, thread, True)
        _forward(batch, members, layout, memory, totals)
        if len(marginals.root):
            _backward(batch, members, layout, memory, totals, marginals)


def _pick_jobs(team: Team, task: tuple[Batch, Plan, Totals, Integers, Integers]) -> None:
    batch, plan, totals, seeds, heads = task
    sampling = len(seeds) > 0
    thread = next_member(team)
    while thread < len(plan.charts):
        job = next_job(team)
        if job >= len(plan.bounds) - 1:
            break
        members, layout, memory = _open_job(batch, plan, job, thread, sampling)
        _forward(batch, members, layout, memory, totals)
        for lane in range(len(members)):
            sentence = members[lane]
            for draw in range(len(heads)):
                heads[draw, sentence] = -1
                if np.isfinite(totals[sentence]):
                    seed = seeds[draw * len(totals) + sentence] if sampling else 0
                    length = batch.lengths[sentence]
                    backtrace(layout, memory, lane, length, seed, heads[draw, sentence])


_sum_on_team = on_team(_sum_jobs)
_pick_on_team = on_team(_pick_jobs)

# Both take plain tuples, whose types numba recognises far sooner than those of named tuples.


@kernel
def sum_parses(team: Team, batch: Any, plan: Any, totals: Totals, marginals: Any) -> None:
    """Log partitions, and marginals unless their arrays are empty."""
    named = Batch(Parts(*batch[0]), batch[1], batch[2], Shape(*batch[3]))
    _sum_on_team(team, (named, Plan(*plan), totals, Parts(*marginals)))


@kernel
def pick_parses(
    team: Team, batch: Any, plan: Any, totals: Totals, seeds: Integers, heads: Integers
) -> None:
    """A sample for each seed, or with none the best parse. Heads are [draws, batch, words]."""
    named = Batch(Parts(*batch[0]), batch[1], batch[2], Shape(*batch[3]))
    _pick_on_team(team, (named, Plan(*plan), totals, seeds, heads))
