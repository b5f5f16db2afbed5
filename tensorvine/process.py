"""The state of the Python process: whether it is a fork, its cycle collector, and its end."""

import gc
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_FIRST_PROCESS = os.getpid()


def is_fork() -> bool:
    """Tell whether this process was forked after tensorvine was imported."""
    return os.getpid() != _FIRST_PROCESS


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the cycle collector for work without cycles: each full pass walks all of torch."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class _Terminated(BaseException):
    pass


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """On SIGTERM, let `finally` clauses tidy up, and then die of the signal as usual."""

    def unwind(*_: object) -> None:
        raise _Terminated

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    try:
        signal.signal(signal.SIGTERM, unwind)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
    except _Terminated:
        signal.raise_signal(signal.SIGTERM)
