"""The tools of the numba kernels: compilation, threads, SIMD vectors and arithmetic on weights.

Only `compiling`, `threads` and `vectors` use numba's compiler interfaces.
"""

from functools import cache
from importlib import import_module
from types import ModuleType

from tensorvine.process import collector_paused


@cache
@collector_paused()
def import_kernels(name: str) -> ModuleType:
    """Import a module of kernels and start numba, which is slow, so callers wait until needed."""
    module = import_module(name)
    import_module("tensorvine.kernels.cpu.compiling").start_numba()
    return module
