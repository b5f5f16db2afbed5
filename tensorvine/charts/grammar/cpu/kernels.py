"""The two entry points: one sums over derivations, the other picks derivations."""

from typing import Any, NamedTuple

import numpy as np

from tensorvine.charts.grammar.cpu.backtrace import backtrace
from tensorvine.charts.grammar.cpu.inside import all_below_infinity, inside, load_rules
from tensorvine.charts.grammar.cpu.outside import outside
from tensorvine.charts.grammar.cpu.tables import LANES, Tables
from tensorvine.charts.grammar.cpu.task import (
    KEPT,
    Batch,
    Chart,
    Floats,
    Integers,
    Memory,
    Parts,
    Regions,
    Sentence,
    open_chart,
)
from tensorvine.charts.grammar.cpu.weights import clear
from tensorvine.kernels.cpu.compiling import inlined, kernel
from tensorvine.kernels.cpu.sums import logarithm
from tensorvine.kernels.cpu.threads import Team, next_job, next_member, on_team


class Task(NamedTuple):
    batch: Batch
    tables: Tables
    at: Regions
    memory: Memory
    rows: Integers  # the sentences to do, in order
    totals: Floats
    work: Integers


@inlined
def _prepare(task: Task, thread: int, summing: bool) -> tuple[Chart, bool]:
    """A clean chart with the first sentence's rules, and whether their scores are sound."""
    chart = open_chart(task.memory, task.at, thread, summing)
    chart.is_touched[:] = 0
    for block in range(0, task.at.binary, LANES):
        clear(chart.many, block)
    return chart, load_rules(task.batch, task.tables, chart, 0)


@inlined
def _forward(task: Task, chart: Chart, job: int, sound: bool) -> tuple[Sentence, bool]:
    """Write a sentence's total. Gives whether there is a derivation to go on with."""
    batch, scores, row = task.batch, task.batch.scores, task.rows[job]
    sentence = Sentence(row, batch.lengths[row], task.tables.mirrored != 0)
    if max(len(scores.binary), len(scores.unary), len(scores.root)) > 1:
        sound = load_rules(batch, task.tables, chart, row)
    task.totals[row] = np.nan
    if sound and all_below_infinity(scores.words[row, : sentence.length]):
        inside(batch, task.tables, chart, sentence, task.work[row])
        task.totals[row] = logarithm(chart.one, chart.at.total)
    return sentence, np.isfinite(task.totals[row]) and task.work[row, KEPT] >= 0


def _sum_jobs(team: Team, given: tuple[Task, Parts]) -> None:
    task, found = given
    thread = next_member(team)
    if thread < len(task.memory.planes):
        chart, sound = _prepare(task, thread, True)
        job = next_job(team)
        while job < len(task.rows):
            sentence, derived = _forward(task, chart, job, sound)
            if derived and len(found.words):
                outside(task.batch, task.tables, chart, sentence, found)
            job = next_job(team)


def _pick_jobs(team: Team, given: tuple[Task, Integers, Integers]) -> None:
    task, seeds, nodes = given
    thread = next_member(team)
    if thread < len(task.memory.planes):
        chart, sound = _prepare(task, thread, len(seeds) > 0)
        job = next_job(team)
        while job < len(task.rows):
            sentence, derived = _forward(task, chart, job, sound)
            for draw in range(len(nodes) if derived else 0):
                seed = seeds[draw, sentence.row] if len(seeds) else 0
                backtrace(task.batch, task.tables, chart, sentence, seed, nodes[draw, sentence.row])
            job = next_job(team)


_sum_on_team = on_team(_sum_jobs)
_pick_on_team = on_team(_pick_jobs)

# Both take plain tuples, whose types numba recognises far sooner than those of named tuples.


@inlined
def _named(task: Any) -> Task:
    batch = Batch(Parts(*task[0]), *task[1])
    return Task(batch, Tables(*task[2]), Regions(*task[3]), Memory(*task[4]), *task[5])


@kernel
def sum_derivations(team: Team, task: Any, found: Any) -> None:
    """Log partitions, and marginals unless their arrays are empty."""
    _sum_on_team(team, (_named(task), Parts(*found)))


@kernel
def pick_derivations(team: Team, task: Any, seeds: Integers, nodes: Integers) -> None:
    """A sample for each seed, or with none the best derivation."""
    _pick_on_team(team, (_named(task), seeds, nodes))
