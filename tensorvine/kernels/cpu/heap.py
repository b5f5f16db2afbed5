"""A binary max-heap of numbered items, for the agendas of the best-first searches.

The caller keeps the heap's size, so that it can stay in a register. The order in which equal keys
leave decides which of two equally good parses a search finds, so changing it changes the output.
"""

from typing import Any, NamedTuple

import numpy as np

from tensorvine.kernels.cpu.arrays import Floats, Integers
from tensorvine.kernels.cpu.compiling import inlined

# Places are unsigned, which spares numba its check for a negative index.
unsigned: Any = np.uint64
_ONE = unsigned(1)


class Heap(NamedTuple):
    """Place 0 is unused, the top is place 1, and the children of place n are 2n and 2n + 1."""

    keys: Floats  # [place]
    items: Integers  # [place]
    places: Any = None  # [item]: only `raise_key` needs it


@inlined
def _put(heap: Heap, places: Integers | None, place: int, key: float, item: int) -> None:
    # `places` is an argument because numba drops a branch on None only for arguments.
    heap.keys[place], heap.items[place] = key, item
    if places is not None:
        places[unsigned(item)] = place


@inlined
def _sift_up(heap: Heap, place: int, key: float, item: int) -> None:
    while place > _ONE and heap.keys[place >> _ONE] < key:
        parent = place >> _ONE
        _put(heap, heap.places, place, heap.keys[parent], heap.items[parent])
        place = parent
    _put(heap, heap.places, place, key, item)


@inlined
def push(heap: Heap, size: int, key: float, item: int) -> int:
    """Add an item, and return the heap's new size."""
    _sift_up(heap, unsigned(size + 1), key, item)
    return size + 1


@inlined
def raise_key(heap: Heap, key: float, item: int) -> None:
    """Give a higher key to an item that is in the heap."""
    _sift_up(heap, unsigned(heap.places[item]), key, item)


@inlined
def pop(heap: Heap, size: int) -> tuple[float, Any, int]:
    """Remove the item with the highest key. Return its key, the item and the heap's new size."""
    keys, items, last = heap.keys, heap.items, unsigned(size)
    key, item = keys[_ONE], np.int64(items[_ONE])
    # The gap sinks to the bottom, with no branch to mispredict, and the last item rises from there.
    place, child = _ONE, _ONE + _ONE
    while child < last:
        child += unsigned(keys[child + _ONE] > keys[child])
        _put(heap, heap.places, place, keys[child], items[child])
        place, child = child, child + child
    if place < last:
        _sift_up(heap, place, keys[last], items[last])
    return key, item, size - 1
