"""The state of the Python process: its forks, its cycle collector, and the signals that end it."""

import gc
import logging  # noqa: F401  (a fork must take its lock after ours, so it must register first)
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from types import FrameType
from typing import Any

_FIRST_PROCESS = os.getpid()
_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_fork_locks: list[AbstractContextManager[Any]] = []
_forking = threading.local()
_pausing_threads: set[int] = set()


def is_fork() -> bool:
    """Return whether this process was forked after tensorvine was imported."""
    return os.getpid() != _FIRST_PROCESS


def take_before_forks(lock: AbstractContextManager[Any]) -> None:
    """Make each fork wait for this reentrant lock, which no other thread could free in the child.

    Locks are taken in the order in which they were given.
    """
    _fork_locks.append(lock)


def _before_fork() -> None:
    _forking.locks = ExitStack()
    for lock in _fork_locks:
        _forking.locks.enter_context(lock)


def _after_fork() -> None:
    _forking.locks.close()


def _after_fork_in_child() -> None:
    _after_fork()
    if _pausing_threads - {threading.get_ident()}:
        _pausing_threads.clear()
        gc.enable()
    # OpenMP would wait for ever for the parent's threads. Torch's DataLoader does the same.
    if set_num_threads := getattr(sys.modules.get("torch"), "set_num_threads", None):
        set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child
    )


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the cycle collector for work without cycles: each full pass walks all of torch."""
    if not gc.isenabled():
        yield
        return
    try:
        _pausing_threads.add(threading.get_ident())
        gc.disable()
        yield
    finally:
        gc.enable()
        _pausing_threads.discard(threading.get_ident())


@contextmanager
def _handling(numbers: list[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Give these signals a handler for a while. Only the main thread can, or is sent any."""
    with ExitStack() as restoring:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                restoring.callback(signal.signal, number, signal.getsignal(number))
                signal.signal(number, handler)
        yield


@contextmanager
def signals_held() -> Iterator[Callable[[], None]]:
    """Put off Python's handlers of Ctrl-C, SIGTERM and SIGHUP until the block ends.

    The block gets a function that runs them sooner, to call where an exception does no harm.
    """
    found = {number: signal.getsignal(number) for number in (signal.SIGINT, *_TERMINATING)}
    handlers = {int(number): handler for number, handler in found.items() if callable(handler)}
    held: dict[int, FrameType | None] = {}
    raised: list[BaseException] = []
    process = os.getpid()

    def hold(number: int, frame: FrameType | None) -> None:
        if os.getpid() == process:
            held[number] = frame
        else:  # Another thread has forked, and in the child this block never ends.
            handlers[number](number, frame)

    def handle() -> None:
        while held:
            number, frame = held.popitem()
            try:
                handlers[number](number, frame)
            except BaseException as error:
                raised.append(error)
                raise

    try:
        with _handling(list(handlers), hold):
            yield handle
    finally:
        handle()
        if raised:  # The block may have caught the exception, or turned it into another.
            raise raised[0]


class _Terminated(BaseException):
    """Unwinds the stack, past every `except Exception`."""


@contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """On SIGTERM or SIGHUP, let `finally` clauses tidy up, and then die of the signal as usual.

    A signal that has a handler, or is ignored as under nohup, is left alone.
    """
    process = os.getpid()
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        if os.getpid() != process:  # A forked worker has nothing of ours to tidy.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        # A closing terminal sends SIGHUP twice, and the second must not cut the tidying short.
        elif not received or number == signal.SIGTERM:
            received.append(number)
            raise _Terminated

    fatal = [number for number in _TERMINATING if signal.getsignal(number) == signal.SIG_DFL]
    try:
        with _handling(fatal, unwind):
            yield
    finally:
        # Tidying may itself fail, as when it writes to a terminal that has gone.
        if received:
            signal.signal(received[0], signal.SIG_DFL)
            signal.raise_signal(received[0])
            # The first process of a container does not die of signals.
            sys.exit(128 + received[0])
