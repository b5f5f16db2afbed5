"""The state of the Python process: whether it is a fork, and its cycle collector."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

_FIRST_PROCESS = os.getpid()


def is_fork() -> bool:
    """Whether this process was forked after tensorvine was imported."""
    return os.getpid() != _FIRST_PROCESS


@contextmanager
def collector_paused() -> Iterator[None]:
    """For work that makes many objects and no cycles: each full collection walks all of torch."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
