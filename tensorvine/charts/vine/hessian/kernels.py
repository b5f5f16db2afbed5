"""The entry point. Each job has a chart for the weights, and a twin for their derivatives.

The twin has means in place of exponents and slopes in place of mass. So what loads scores loads the
upstream, and what stores marginals stores the result.
"""

from typing import Any

import numpy as np

from tensorvine.charts.vine.cpu.centring import centre
from tensorvine.charts.vine.cpu.layout import (
    PLANTED,
    Layout,
    chart_size,
    make_layout,
    spine_cell,
    spine_size,
    window_layout,
)
from tensorvine.charts.vine.cpu.planning import group_for
from tensorvine.charts.vine.cpu.task import Batch, Integers, Memory, Parts, Plan, Shape
from tensorvine.charts.vine.cpu.transfer import (
    clear_marginals,
    clear_mass,
    faulty_members,
    fill,
    load,
    store,
    weigh_words,
)
from tensorvine.charts.vine.hessian.loading import settle_upstream
from tensorvine.charts.vine.hessian.passes import (
    inside_spans,
    outside_spans,
    start_spine,
    walk_spine,
)
from tensorvine.kernels.cpu.compiling import inlined, kernel, routine
from tensorvine.kernels.cpu.threads import Team, next_job, next_member, on_team


@inlined
def _memory(plan: Plan, thread: int, layout: Layout, copy: int) -> Memory:
    chart, spine = 3 * chart_size(layout), 3 * spine_size(layout)
    return Memory(
        plan.charts[thread][copy * chart : (copy + 1) * chart],
        plan.spines[thread][copy * spine : (copy + 1) * spine],
        plan.stacks[thread],
        True,
    )


@routine
def _fill_spans(
    batch: Batch, upstream: Parts, members: Integers, layout: Layout, memory: Memory, twin: Memory
) -> int:
    """Gives a bit for each faulty member."""
    load(batch, members, layout, memory)
    load(Batch(upstream, batch.lengths, batch.root_states, batch.shape), members, layout, twin)
    faulty = faulty_members(layout, memory)
    settle_upstream(layout, memory.chart, twin.chart)
    centre(layout, memory)
    weigh_words(layout, memory)
    inside_spans(layout, memory, twin)
    return faulty


@inlined
def _end_spine(
    batch: Batch, members: Integers, layout: Layout, memory: Memory, twin: Memory, faulty: int
) -> None:
    """A sentence that has a parse ends with a mass of 1, whatever its scores: a slope of 0."""
    plane = spine_size(layout)
    fill(memory.spine, 2 * plane, plane, 0.0)
    fill(twin.spine, 2 * plane, plane, 0.0)
    for lane in range(len(members)):
        end = spine_cell(layout, PLANTED, 0, batch.lengths[members[lane]]) + lane
        exponent = np.nan if faulty >> lane & 1 else memory.spine[end]
        mass = 1.0 if np.isfinite(exponent) else 0.0 if exponent < 0 else np.nan
        memory.spine[2 * plane + end] = mass


def _slope_jobs(team: Team, task: tuple[Batch, Plan, Parts, Parts]) -> None:
    batch, plan, upstream, out = task
    shape, valence, thread = batch.shape, len(batch.scores.childless) > 0, next_member(team)
    while thread < len(plan.charts):
        job = next_job(team)
        if job >= len(plan.bounds) - 1:
            break
        members = plan.order[plan.bounds[job] : plan.bounds[job + 1]]
        words, group = batch.lengths[members[0]], group_for(len(members))
        whole = make_layout(words, shape.k, group, shape.states, valence, plan.window)
        memory, twin = _memory(plan, thread, whole, 0), _memory(plan, thread, whole, 1)

        start_spine(whole, memory, twin)
        faulty = 0
        for index in range(whole.windows):
            layout = window_layout(whole, index)
            faulty |= _fill_spans(batch, upstream, members, layout, memory, twin)
            walk_spine(layout, memory, twin, True)

        _end_spine(batch, members, whole, memory, twin, faulty)
        clear_marginals(batch, members, out)
        for index in range(whole.windows - 1, -1, -1):
            layout = window_layout(whole, index)
            if index < whole.windows - 1:
                _fill_spans(batch, upstream, members, layout, memory, twin)
            clear_mass(layout, memory)
            clear_mass(layout, twin)
            walk_spine(layout, memory, twin, False)
            outside_spans(layout, memory, twin)
            store(batch, members, layout, twin, out)


_slopes_on_team = on_team(_slope_jobs)


@kernel
def find_slopes(team: Team, batch: Any, plan: Any, upstream: Any, out: Any) -> None:
    """It takes plain tuples, as the kernels of `vine/cpu` do."""
    named = Batch(Parts(*batch[0]), batch[1], batch[2], Shape(*batch[3]))
    _slopes_on_team(team, (named, Plan(*plan), Parts(*upstream), Parts(*out)))
