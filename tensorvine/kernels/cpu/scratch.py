"""Working memory for kernels, kept between calls so that its pages are not faulted in each time."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

CACHE_LINE = 64
_LARGEST_KEPT = 64 << 20
_kept = threading.local()


def scratch(size: int) -> NDArray[np.uint8]:
    """Return uninitialised bytes that start on a cache line, valid until this thread asks again."""
    memory: NDArray[np.uint8] | None = getattr(_kept, "memory", None)
    if memory is None or len(memory) < size:
        memory = np.empty(size + CACHE_LINE, dtype=np.uint8)
        memory = memory[-memory.ctypes.data % CACHE_LINE :]
        if size <= _LARGEST_KEPT:
            _kept.memory = memory
    return memory[:size]


def scratch_rows(threads: int, *rows: tuple[int, np.dtype[Any]]) -> list[NDArray[Any]]:
    """Divide the scratch into an array for each (size, dtype), with a row for each thread."""
    memory = scratch(threads * sum([size * dtype.itemsize for size, dtype in rows]))
    arrays: list[NDArray[Any]] = []
    start = 0
    for size, dtype in rows:
        arrays.append(np.ndarray((threads, size), dtype, memory, start))
        start += threads * size * dtype.itemsize
    return arrays
