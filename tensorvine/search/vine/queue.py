"""The agenda: a binary heap of items, whose scores can rise while they wait."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.kernels.cpu.compiling import inlined, routine

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]

NO_ITEM = -1
WAITING, BUILT = range(2)

# Numba checks a signed index for counting from the end.
unsigned: Any = np.uint64
signed: Any = np.int64
_TOP = unsigned(1)  # the children of place n are 2n and 2n + 1


class Agenda(NamedTuple):
    """Scores are float64, as those of a long sentence are large and close."""

    best: Floats  # [item]: the best score so far; -inf until it is built
    settled: Floats  # [item]: the same, but -inf until it has left the agenda
    parts: Integers  # [item, 2]: what its best derivation is made of
    places: Integers  # [item]: where it waits in the heap
    heap: Integers  # [place]
    keys: Floats  # [place]: the score of the item there
    sizes: Integers  # [WAITING, BUILT]


@inlined
def clear(agenda: Agenda, items: int) -> None:
    for item in range(items):
        agenda.best[item] = agenda.settled[item] = -np.inf
    agenda.sizes[WAITING] = agenda.sizes[BUILT] = 0


@inlined
def _put(agenda: Agenda, item: int, score: float, place: Any) -> None:
    agenda.heap[place], agenda.keys[place], agenda.places[unsigned(item)] = item, score, place


@inlined
def _raise(agenda: Agenda, item: int, score: float, place: Any) -> None:
    while place > _TOP and agenda.keys[place >> _TOP] < score:
        parent = place >> _TOP
        _put(agenda, agenda.heap[parent], agenda.keys[parent], place)
        place = parent
    _put(agenda, item, score, place)


@routine
def _improve(agenda: Agenda, item: Any, score: float, first: int, second: int) -> None:
    if agenda.best[item] == -np.inf:
        agenda.sizes[WAITING] += 1
        agenda.sizes[BUILT] += 1
        agenda.places[item] = agenda.sizes[WAITING]
    agenda.best[item], agenda.parts[item, 0], agenda.parts[item, 1] = score, first, second
    _raise(agenda, item, score, unsigned(agenda.places[item]))


@inlined
def offer(agenda: Agenda, item: int, score: float, first: int, second: int) -> None:
    """No rule raises a score, so an item that has left the agenda is never bettered."""
    if score > agenda.best[unsigned(item)]:
        _improve(agenda, unsigned(item), score, signed(first), signed(second))


@inlined
def settled(agenda: Agenda, item: int) -> float:
    return agenda.settled[unsigned(item)]


@inlined
def pop(agenda: Agenda) -> Any:
    """Settles the best item that waits."""
    heap, keys, last = agenda.heap, agenda.keys, unsigned(agenda.sizes[WAITING])
    agenda.sizes[WAITING] -= 1
    top = np.int64(heap[_TOP])
    agenda.settled[top] = keys[_TOP]
    # The gap sinks to the bottom, with no branch to mispredict, and the last item rises from there.
    place, child = _TOP, _TOP + _TOP
    while child < last:
        child += unsigned(keys[child + _TOP] > keys[child])
        _put(agenda, heap[child], keys[child], place)
        place, child = child, child + child
    if place < last:
        _raise(agenda, heap[last], keys[last], place)
    return top
