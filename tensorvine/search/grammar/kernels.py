"""The three entry points, whose threads take sentences from a shared counter."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.kernels.cpu.compiling import inlined, kernel
from tensorvine.kernels.cpu.threads import Team, next_job, next_member, on_team
from tensorvine.search.grammar.agenda import Agenda, search
from tensorvine.search.grammar.beam import Chart, Outlook, fill
from tensorvine.search.grammar.boundaries import Boundaries
from tensorvine.search.grammar.items import FULL, NONE, Items, mark_cells, write_nodes
from tensorvine.search.grammar.posteriors import Sums, inside, outside
from tensorvine.search.grammar.projection import Coarse
from tensorvine.search.grammar.sentence import Sentence, read_words
from tensorvine.search.grammar.tables import Floats, Integers, Rules


class Batch(NamedTuple):
    words: Floats
    lengths: Integers
    k: int
    mask: NDArray[np.uint8]  # in the order in which the searches read the words
    rows: Integers  # the sentences to do, in order
    totals: Floats
    built: Integers  # the number of items, or FULL
    nodes: Integers
    cells: NDArray[np.int8]  # empty unless they are wanted


class Task(NamedTuple):
    """The last two are scratch, with a row for each thread."""

    rules: Rules
    boundaries: Boundaries
    batch: Batch
    sentences: Any
    items: Any


@inlined
def _items(task: Task, thread: int) -> Items:
    own = task.items
    return Items(own[0][thread], own[1][thread], own[2][thread], own[3][thread])


@inlined
def _read(task: Task, thread: int, row: int) -> Sentence:
    batch, own = task.batch, task.sentences
    length = batch.lengths[row]
    tags = own[0][thread], own[1][thread], own[2][thread]
    sentence = Sentence(
        length, min(batch.k, length), batch.mask[row], *tags, own[3][thread], own[4][thread]
    )
    read_words(sentence, task.boundaries, batch.words[row], task.rules.mirrored)
    return sentence


@inlined
def _write(task: Task, items: Items, row: int, found: tuple[int, int]) -> None:
    batch, rules, (top, count) = task.batch, task.rules, found
    batch.built[row] = FULL if top == FULL else count - 1
    if top > NONE and write_nodes(rules, items, batch.lengths[row], top, batch.nodes[row]):
        batch.totals[row] = items.score[top] + rules.root[items.symbol[top]]
        if len(batch.cells):
            mark_cells(rules, items, batch.lengths[row], count, batch.cells[row])


@inlined
def _clean_chart(own: Any, thread: int) -> Chart:
    column = own[0][thread], own[1][thread], own[2][thread], own[3][thread]
    pairs = own[4][thread], own[5][thread], own[6][thread]
    symbols = own[7][thread], own[8][thread], own[9][thread], own[10][thread]
    chart = Chart(*column, *pairs, *symbols, own[11][thread], own[12][thread])
    chart.pair_score[:] = -math.inf
    chart.score[:] = -math.inf
    return chart


def _beam_jobs(team: Team, given: tuple[Task, Any, int, float]) -> None:
    task, charts, width, margin = given
    thread, rows = next_member(team), task.batch.rows
    if thread < len(task.items[0]):
        items, chart = _items(task, thread), _clean_chart(charts, thread)
        job = next_job(team)
        while job < len(rows):
            sentence = _read(task, thread, rows[job])
            outlook = Outlook(sentence.left, task.boundaries.owner, rows[:0])
            found = fill(
                task.rules, task.boundaries, sentence, chart, items, outlook, width, margin
            )
            _write(task, items, rows[job], found)
            job = next_job(team)


def _coarse_to_fine_jobs(team: Team, given: tuple[Task, Any, Any, Coarse, float]) -> None:
    task, charts, own, coarse, threshold = given
    thread, rows = next_member(team), task.batch.rows
    if thread < len(task.items[0]):
        items, chart = _items(task, thread), _clean_chart(charts, thread)
        cells = own[0][thread], own[1][thread], own[2][thread], own[3][thread], own[4][thread]
        in_hand = own[5][thread], own[6][thread], own[7][thread], own[8][thread], own[9][thread]
        sums, every = Sums(*cells, *in_hand), len(chart.symbols)
        outlook = Outlook(sums.weights, coarse.lane, sums.rows)
        job = next_job(team)
        while job < len(rows):
            sentence = _read(task, thread, rows[job])
            inside(coarse, sentence, sums)
            outside(coarse, sentence, sums, threshold)
            found = fill(
                task.rules, task.boundaries, sentence, chart, items, outlook, every, np.inf
            )
            _write(task, items, rows[job], found)
            job = next_job(team)


def _agenda_jobs(team: Team, given: tuple[Task, Any, tuple[float, float]]) -> None:
    task, own, settings = given
    thread, rows = next_member(team), task.batch.rows
    if thread < len(task.items[0]):
        lists = own[0][thread], own[1][thread], own[2][thread], own[3][thread], own[4][thread]
        items = _items(task, thread)
        agenda = Agenda(*lists, own[5][thread], own[6][thread], own[7][thread])
        agenda.slots[:] = NONE
        job = next_job(team)
        while job < len(rows):
            sentence = _read(task, thread, rows[job])
            found = search(task.rules, task.boundaries, sentence, agenda, items, *settings)
            _write(task, items, rows[job], found)
            job = next_job(team)


_beam_on_team = on_team(_beam_jobs)
_coarse_to_fine_on_team = on_team(_coarse_to_fine_jobs)
_agenda_on_team = on_team(_agenda_jobs)

# All take plain tuples, whose types numba recognises far sooner than those of named tuples.


@inlined
def _named(task: Any) -> Task:
    return Task(Rules(*task[0]), Boundaries(*task[1]), Batch(*task[2]), task[3], task[4])


@kernel
def beam_search(team: Team, task: Any, charts: Any, width: int, margin: float) -> None:
    _beam_on_team(team, (_named(task), charts, width, margin))


@kernel
def coarse_to_fine_search(
    team: Team, task: Any, charts: Any, sums: Any, coarse: Any, threshold: float
) -> None:
    _coarse_to_fine_on_team(team, (_named(task), charts, sums, Coarse(*coarse), threshold))


@kernel
def agenda_search(team: Team, task: Any, agendas: Any, settings: tuple[float, float]) -> None:
    _agenda_on_team(team, (_named(task), agendas, settings))
