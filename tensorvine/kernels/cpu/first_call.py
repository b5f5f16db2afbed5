"""Watches over the call that compiles a kernel or loads it, to announce it and to stop it safely.

LLVM calls back into Python, and its objects have finalisers. An exception that a signal raises in
either is printed and then lost. So signals are held, and handled between the compiler's passes.
"""

import gc
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from numba.core import event

from tensorvine.kernels.cpu.notices import announce_compiling
from tensorvine.process import signals_held


@dataclass
class _FirstCall:
    handle_signals: Callable[[], None]
    compiles: bool = False


_this_thread = threading.local()


def watch(dispatcher: Any) -> None:
    """Wrap the method that a numba dispatcher calls when it meets new argument types."""
    compile_or_load = dispatcher.compile

    def watched(signature: Any) -> Any:
        if getattr(_this_thread, "call", None):  # one kernel calls another
            return compile_or_load(signature)
        with signals_held() as handle_signals:
            call = _this_thread.call = _FirstCall(handle_signals)
            try:
                return compile_or_load(signature)
            finally:
                _this_thread.call = None
                if call.compiles:
                    gc.collect()  # the finalisers run now, while signals are still held

    dispatcher.compile = watched


class _PassListener(event.Listener):
    def on_start(self, _: Any) -> None:
        if call := getattr(_this_thread, "call", None):
            call.compiles = True
            announce_compiling()
            call.handle_signals()

    def on_end(self, _: Any) -> None:
        pass


# If a later numba has no such event, a signal waits for the end of the compilation.
with suppress(ValueError):
    event.register("numba:run_pass", _PassListener())
