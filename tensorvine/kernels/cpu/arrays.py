"""The arrays that kernels take: their types, and how to make and fill them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.vectors import LANES, pointer, view

Floats = NDArray[np.floating[Any]]
Doubles = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]

FLOAT64, INT32, INT64 = np.dtype(np.float64), np.dtype(np.int32), np.dtype(np.int64)
# An empty array stands for an absent one, as None would make numba compile another kernel.
NO_INTEGERS = np.empty(0, INT64)


def flat(tensor: Tensor) -> NDArray[Any]:
    """Return a tensor's elements as a contiguous vector, which is a copy only if it must be."""
    return tensor.numpy(force=True).ravel()


def longest_first(lengths: Integers) -> NDArray[np.int64]:
    """Order the sentences so that the threads finish together."""
    return (-lengths).argsort(kind="stable")


@inlined
def fill(array: Floats, start: int, size: int, value: float) -> None:
    """Set `size` elements, rounded up to whole vectors."""
    vectors = view(array, start, LANES)
    for at in range(0, size, LANES):
        vectors[at] = value


@inlined
def clear(array: Floats, start: int, stop: int) -> None:
    """Set exactly `array[start:stop]` to zero."""
    vectors, scalars = view(array, 0, LANES), pointer(array, 0)
    if stop - start < LANES:
        for at in range(start, stop):
            scalars[at] = 0
    else:
        for at in range(start, stop - LANES, LANES):
            vectors[at] = 0.0
        vectors[stop - LANES] = 0.0
