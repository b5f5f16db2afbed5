"""The tools of the numba kernels: compilation, threads, SIMD vectors and arithmetic on weights.

`compiling`, `caching` and `first_call` hold what this folder uses of numba's private interfaces,
apart from the helpers that intrinsics emit their code with.
"""

import threading
from functools import cache
from importlib import import_module
from types import ModuleType

from tensorvine.process import collector_paused, signals_held, take_before_forks

# A module that is half imported at a fork, or at Ctrl-C, cannot be imported again.
_importing = threading.RLock()
take_before_forks(_importing)


@cache
@collector_paused()
def import_kernels(name: str) -> ModuleType:
    """Import a module of kernels and start numba, which is slow, so callers wait until needed."""
    with _importing, signals_held():
        module = import_module(name)
        import_module("tensorvine.kernels.cpu.compiling").start_numba()
    return module
