"""The entry points: one sums over trees, one picks trees, and one shares mass among labels."""

from typing import Any

import numpy as np

from tensorvine.charts.span.cpu.dense import (
    Dense,
    dense_mass,
    dense_split,
    dense_totals,
    make_dense,
)
from tensorvine.charts.span.cpu.labels import pick_label, share_sentence
from tensorvine.charts.span.cpu.sparse import (
    Sparse,
    make_sparse,
    sparse_mass,
    sparse_split,
    sparse_total,
)
from tensorvine.charts.span.cpu.task import (
    Batch,
    Doubles,
    Floats,
    Integers,
    Picks,
    Plan,
    clear,
    is_open,
    row_place,
)
from tensorvine.kernels.cpu.compiling import inlined, kernel, routine
from tensorvine.kernels.cpu.random import uniform
from tensorvine.kernels.cpu.threads import Team, next_job, next_member, on_team

# A job's sentences, both kinds of chart, and whether the sparse one is the one that is filled.
Job = tuple[Integers, Dense, Sparse, bool]


@inlined
def _fill(batch: Batch, plan: Plan, job: int, thread: int, summing: bool, totals: Doubles) -> Job:
    members = plan.order[plan.bounds[job] : plan.bounds[job + 1]]
    words = batch.lengths[members[0]]
    dense = make_dense(plan.charts[thread], words, len(members), summing)
    sparse = make_sparse(
        plan.reals[thread], plan.numbers[thread], plan.bits[thread], words, summing
    )
    is_sparse = job >= plan.first_sparse and sparse_total(batch, members[0], sparse, totals)
    if not is_sparse:
        dense_totals(batch, members, dense, totals)
    return members, dense, sparse, is_sparse


@routine
def spoil(batch: Batch, sentence: int, mass: Floats) -> None:
    for start in range(batch.lengths[sentence]):
        row = row_place(batch, sentence, start)
        for place in range(row + start, row + batch.lengths[sentence]):
            mass[place] = np.nan if is_open(batch, place) else 0


@inlined
def _write_mass(batch: Batch, job: Job, totals: Doubles, mass: Floats) -> None:
    members, dense, sparse, is_sparse = job
    for sentence in members:
        clear(mass, row_place(batch, sentence, 0), row_place(batch, sentence + 1, 0))
    if not is_sparse:
        dense_mass(batch, members, dense, totals, mass)
    elif np.isfinite(totals[members[0]]):
        sparse_mass(batch, members[0], sparse, mass)
    for sentence in members:
        if not totals[sentence] < np.inf:
            spoil(batch, sentence, mass)


@inlined
def _backtrace(
    batch: Batch, job: Job, lane: int, seed: int, cells: Integers, labels: Integers
) -> None:
    """List one member's spans from the top down. The list is its own queue."""
    members, dense, sparse, is_sparse = job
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
def _write_trees(batch: Batch, job: Job, totals: Doubles, picks: Picks) -> None:
    size = 2 * batch.words - 1
    for lane, sentence in enumerate(job[0]):
        for tree in range(sentence, len(picks.cells) // size, len(totals)):
            cells = picks.cells[tree * size : (tree + 1) * size]
            labels = picks.labels[tree * size : (tree + 1) * size]
            cells[:], labels[:] = 0, -1
            if np.isfinite(totals[sentence]):
                seed = picks.seeds[tree] if len(picks.seeds) else 0
                _backtrace(batch, job, lane, seed, cells, labels)


@inlined
def next_index(team: Team, plan: Plan, thread: int) -> int:
    """-1 once the jobs are gone, or for a thread that has no scratch."""
    index = next_job(team) if thread < len(plan.charts) else -1
    return index if index < len(plan.bounds) - 1 else -1


def _sum_jobs(team: Team, task: tuple[Batch, Plan, Doubles, Floats]) -> None:
    batch, plan, totals, mass = task
    thread = next_member(team)
    index = next_index(team, plan, thread)
    while index >= 0:
        job = _fill(batch, plan, index, thread, True, totals)
        if len(mass):
            _write_mass(batch, job, totals, mass)
        index = next_index(team, plan, thread)


def _pick_jobs(team: Team, task: tuple[Batch, Plan, Doubles, Picks]) -> None:
    batch, plan, totals, picks = task
    thread = next_member(team)
    index = next_index(team, plan, thread)
    while index >= 0:
        job = _fill(batch, plan, index, thread, len(picks.seeds) > 0, totals)
        _write_trees(batch, job, totals, picks)
        index = next_index(team, plan, thread)


def _share_jobs(team: Team, task: tuple[Batch, Floats, Doubles, Floats]) -> None:
    batch, mass, scales, out = task
    sentence = next_job(team)
    while sentence < len(scales):
        share_sentence(batch, sentence, mass, scales[sentence], out)
        sentence = next_job(team)


_sum_on_team = on_team(_sum_jobs)
_pick_on_team = on_team(_pick_jobs)
_share_on_team = on_team(_share_jobs)

# These take plain tuples, whose types numba recognises far sooner than those of named tuples.


@kernel
def sum_trees(team: Team, batch: Any, plan: Any, totals: Doubles, mass: Floats) -> None:
    """Log partitions, and each cell's probability unless `mass` is empty."""
    _sum_on_team(team, (Batch(*batch), Plan(*plan), totals, mass))


@kernel
def pick_trees(team: Team, batch: Any, plan: Any, totals: Doubles, picks: Any) -> None:
    _pick_on_team(team, (Batch(*batch), Plan(*plan), totals, Picks(*picks)))


@kernel
def share_mass(team: Team, batch: Any, mass: Floats, scales: Doubles, out: Floats) -> None:
    """Each labelled span's probability, times its sentence's scale."""
    _share_on_team(team, (Batch(*batch), mass, scales, out))
