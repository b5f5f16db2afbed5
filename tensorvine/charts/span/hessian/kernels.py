"""The entry points: one for the chart, and one on each side of it for labels."""

from typing import Any

import numpy as np

from tensorvine.charts.span.cpu.dense import dense_size, make_dense, store_mass
from tensorvine.charts.span.cpu.kernels import next_index, spoil
from tensorvine.charts.span.cpu.sparse import make_sparse, sparse_total
from tensorvine.charts.span.cpu.task import Batch, Doubles, Floats, Plan, clear, row_place
from tensorvine.charts.span.hessian.dense import dense_slopes
from tensorvine.charts.span.hessian.labels import Pooled, pool_sentence, share_sentence
from tensorvine.charts.span.hessian.sparse import sparse_slopes
from tensorvine.kernels.cpu.compiling import kernel, routine
from tensorvine.kernels.cpu.threads import Team, next_job, next_member, on_team

# The scores, the plan, the upstream, scratch for the totals, and the cells' masses and slopes.
Task = tuple[Batch, Plan, Floats, Doubles, Floats, Floats]


@routine
def _run_job(task: Task, job: int, thread: int) -> None:
    batch, plan, upstream, totals, masses, slopes = task
    members = plan.order[plan.bounds[job] : plan.bounds[job + 1]]
    words, reals = batch.lengths[members[0]], plan.reals[thread]
    for sentence in members:
        for out in (masses, slopes):
            if len(out):
                clear(out, row_place(batch, sentence, 0), row_place(batch, sentence + 1, 0))

    sparse = make_sparse(reals, plan.numbers[thread], plan.bits[thread], words, True)
    if job >= plan.first_sparse and sparse_total(batch, members[0], sparse, totals):
        if np.isfinite(totals[members[0]]):
            spare = reals[len(reals) // 2 :]
            sparse_slopes(batch, upstream, members[0], sparse, spare, masses, slopes)
    else:
        memory = plan.charts[thread]
        chart = make_dense(memory, words, len(members), True)
        twin = make_dense(memory[dense_size(words, len(members)) :], words, len(members), True)
        dense_slopes(batch, upstream, members, chart, twin, totals)
        store_mass(batch, members, twin, slopes)
        if len(masses):
            store_mass(batch, members, chart, masses)

    for sentence in members:
        for out in (masses, slopes):
            if len(out) and not totals[sentence] < np.inf:
                spoil(batch, sentence, out)


def _slope_jobs(team: Team, task: Task) -> None:
    thread = next_member(team)
    job = next_index(team, task[1], thread)
    while job >= 0:
        _run_job(task, job, thread)
        job = next_index(team, task[1], thread)


def _pool_jobs(team: Team, task: tuple[Batch, Floats, Pooled]) -> None:
    batch, upstream, pooled = task
    sentence = next_job(team)
    while sentence < len(batch.lengths):
        pool_sentence(batch, upstream, sentence, pooled)
        sentence = next_job(team)


def _share_jobs(team: Team, task: tuple[Batch, Floats, Pooled, Doubles, Doubles, Floats]) -> None:
    batch, upstream, pooled, masses, slopes, out = task
    sentence = next_job(team)
    while sentence < len(batch.lengths):
        share_sentence(batch, upstream, sentence, pooled, masses, slopes, out)
        sentence = next_job(team)


_slopes_on_team = on_team(_slope_jobs)
_pool_on_team = on_team(_pool_jobs)
_share_on_team = on_team(_share_jobs)

# These take plain tuples, as the kernels of `span/cpu` do.


@kernel
def find_slopes(
    team: Team,
    batch: Any,
    plan: Any,
    upstream: Floats,
    totals: Doubles,
    masses: Floats,
    slopes: Floats,
) -> None:
    """For scores without labels: each cell's slope, and its mass unless `masses` is empty."""
    _slopes_on_team(team, (Batch(*batch), Plan(*plan), upstream, totals, masses, slopes))


@kernel
def pool_labels(team: Team, batch: Any, upstream: Floats, pooled: Any) -> None:
    _pool_on_team(team, (Batch(*batch), upstream, Pooled(*pooled)))


@kernel
def share_slopes(
    team: Team,
    batch: Any,
    upstream: Floats,
    pooled: Any,
    masses: Doubles,
    slopes: Doubles,
    out: Floats,
) -> None:
    _share_on_team(team, (Batch(*batch), upstream, Pooled(*pooled), masses, slopes, out))
