"""The agenda: a binary heap of items, whose scores can rise while they wait."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.charts.native.compiling import inlined, routine

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]

NO_ITEM = -1
WAITING, BUILT = range(2)


class Agenda(NamedTuple):
    """Scores are float64, as those of a long sentence are large and close."""

    best: Floats  # [item]: the best score so far; -inf until it is built
    settled: Floats  # [item]: the same, but -inf until it has left the agenda
    parts: Integers  # [item, 2]: what its best derivation is made of
    places: Integers  # [item]: where it waits in the heap
    heap: Integers
    sizes: Integers  # [WAITING, BUILT]


@inlined
def clear(agenda: Agenda, items: int) -> None:
    for item in range(items):
        agenda.best[item] = agenda.settled[item] = -np.inf
    agenda.sizes[WAITING] = agenda.sizes[BUILT] = 0


@inlined
def _put(agenda: Agenda, item: int, place: int) -> None:
    agenda.heap[place], agenda.places[item] = item, place


@routine
def _improve(agenda: Agenda, item: int, score: float, first: int, second: int) -> None:
    best, heap, sizes = agenda.best, agenda.heap, agenda.sizes
    if best[item] == -np.inf:
        place = sizes[WAITING]
        sizes[WAITING] += 1
        sizes[BUILT] += 1
    else:
        place = agenda.places[item]
    best[item], agenda.parts[item, 0], agenda.parts[item, 1] = score, first, second
    while place and best[heap[(place - 1) >> 1]] < score:
        _put(agenda, heap[(place - 1) >> 1], place)
        place = (place - 1) >> 1
    _put(agenda, item, place)


@inlined
def offer(agenda: Agenda, item: int, score: float, first: int, second: int) -> None:
    """No rule raises a score, so an item that has left the agenda is never bettered."""
    if score > agenda.best[item]:
        _improve(agenda, item, score, np.int64(first), np.int64(second))


@inlined
def pop(agenda: Agenda) -> int:
    """Settles the best item that waits."""
    best, heap = agenda.best, agenda.heap
    agenda.sizes[WAITING] -= 1
    size, top = agenda.sizes[WAITING], np.int64(heap[0])
    last, place, child = heap[size], 0, 1
    while child < size:
        # Past the last child lies `last` itself, which ends the descent if it is chosen.
        child += best[heap[child + 1]] > best[heap[child]]
        if best[heap[child]] <= best[last]:
            break
        _put(agenda, heap[child], place)
        place, child = child, 2 * child + 1
    _put(agenda, last, place)
    agenda.settled[top] = best[top]
    return top  # type: ignore[return-value]
