"""The entry point, which shares out the sentences among the threads, and the search itself."""

from typing import Any

from tensorvine.kernels.cpu.compiling import inlined, kernel, routine
from tensorvine.kernels.cpu.threads import Team, next_job, next_member, on_team
from tensorvine.search.vine.items import ARC, ItemSpace, goal, read_span, spans
from tensorvine.search.vine.queue import (
    BUILT,
    NO_ITEM,
    WAITING,
    Agenda,
    Integers,
    clear,
    pop,
)
from tensorvine.search.vine.rules import (
    Automata,
    Grammar,
    from_span,
    from_vine,
    limit_halves,
    start,
)


@routine
def _search(grammar: Grammar, agenda: Agenda) -> bool:
    """Whether there is a parse. The first to leave the agenda is the best."""
    shape = grammar.shape
    clear(agenda, goal(shape) + 1)
    limit_halves(grammar)
    start(grammar, agenda)
    while agenda.sizes[WAITING]:
        item = pop(agenda)
        if item < spans(shape):
            from_span(grammar, agenda, item)
        elif item < goal(shape):
            from_vine(grammar, agenda, item)
        else:
            return True
    return False


@routine
def _read_heads(shape: ItemSpace, agenda: Agenda, heads: Integers) -> None:
    for word in range(shape.words):
        heads[word] = 0
    # The heap is done with, and a derivation has no item twice.
    stack, size = agenda.heap, 1
    stack[0] = goal(shape)
    while size:
        size -= 1
        item = stack[size]
        if item < spans(shape):
            kind, side, head, length, _ = read_span(shape, item)
            if kind == ARC:
                heads[head + (2 * side - 1) * length] = head + 1
        for which in range(2):
            if agenda.parts[item, which] != NO_ITEM:
                stack[size] = agenda.parts[item, which]
                size += 1


@inlined
def _row(tables: Any, sentence: int) -> Automata:
    starts, scores, targets, stops = tables
    return Automata(starts[sentence], scores[sentence], targets[sentence], stops[sentence])


def _search_jobs(team: Team, task: tuple[Any, Any, Any]) -> None:
    (head_tables, root_tables, lengths, order, bounded), memory, (totals, heads, built) = task
    best, settled, parts, places, heaps, keys, sizes, widest = memory
    own = next_member(team)
    while own < len(best):
        job = next_job(team)
        if job >= len(order):
            break
        sentence = order[job]
        automata, roots = _row(head_tables, sentence), _row(root_tables, sentence)
        words, (_, _, k, states, _) = lengths[sentence], automata.scores.shape
        shape = ItemSpace(words, min(k, words - 1), states, len(roots.start))
        agenda = Agenda(
            best[own], settled[own], parts[own], places[own], heaps[own], keys[own], sizes[own]
        )
        if _search(Grammar(shape, automata, roots, bounded, widest[own]), agenda):
            _read_heads(shape, agenda, heads[sentence])
        totals[sentence], built[sentence] = agenda.settled[goal(shape)], agenda.sizes[BUILT]


_search_on_team = on_team(_search_jobs)


@kernel
def search_agendas(team: Team, batch: Any, memory: Any, found: Any) -> None:
    """`found` has the arrays of a `Found`, whose heads come filled with -1."""
    _search_on_team(team, (batch, memory, found))
