"""The compiled heap, against heapq."""

import heapq

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorvine.kernels.cpu import heap
from tensorvine.kernels.cpu.compiling import kernel

ITEMS = 40
# Few keys, so that many tie. None stands for a pop.
STEPS = st.lists(st.none() | st.tuples(st.integers(-9, 9), st.integers(0, ITEMS - 1)), max_size=150)


@kernel
def push(queue, size, key, item):
    return heap.push(queue, size, key, item)


@kernel
def raise_key(queue, key, item):
    heap.raise_key(queue, key, item)


@kernel
def pop(queue, size):
    return heap.pop(queue, size)


@pytest.mark.parametrize("with_places", [False, True])
@given(steps=STEPS)
def test_items_leave_in_the_order_of_their_keys(with_places, steps):
    floats, integers = (np.float64, np.int32) if with_places else (np.float32, np.uint32)
    places = np.zeros(ITEMS, integers) if with_places else None
    queue = heap.Heap(np.full(ITEMS + 1, np.nan, floats), np.zeros(ITEMS + 1, integers), places)
    size, waiting, expected = 0, {}, []
    for step in [*steps, *[None] * ITEMS]:
        if step is None:
            if expected:
                key, item, size = pop(queue, size)
                assert key == waiting.pop(item) == -heapq.heappop(expected)
            continue
        key, item = float(step[0]), step[1]
        if item not in waiting:
            size, waiting[item] = push(queue, size, key, item), key
            heapq.heappush(expected, -key)
        elif with_places and key > waiting[item]:
            raise_key(queue, key, item)
            expected[expected.index(-waiting[item])], waiting[item] = -key, key
            heapq.heapify(expected)
        assert size == len(expected)
    assert size == 0


def test_ties_leave_in_a_fixed_order():
    queue, size, order = heap.Heap(np.zeros(7, np.float32), np.zeros(7, np.uint32)), 0, []
    for item in range(6):
        size = push(queue, size, 0.0, item)
    while size:
        _, item, size = pop(queue, size)
        order.append(item)
    assert order == [0, 1, 3, 5, 4, 2]
