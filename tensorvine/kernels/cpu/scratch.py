"""Working memory for kernels, kept between calls so that its pages are not faulted in each time."""

import threading

import numpy as np
from numpy.typing import NDArray

CACHE_LINE = 64
_LARGEST_KEPT = 64 << 20
_kept = threading.local()


def scratch(size: int) -> NDArray[np.uint8]:
    """`size` uninitialised bytes that start on a cache line, valid until this thread asks again."""
    memory: NDArray[np.uint8] | None = getattr(_kept, "memory", None)
    if memory is None or len(memory) < size:
        memory = np.empty(size + CACHE_LINE, dtype=np.uint8)
        memory = memory[-memory.ctypes.data % CACHE_LINE :]
        if size <= _LARGEST_KEPT:
            _kept.memory = memory
    return memory[:size]
