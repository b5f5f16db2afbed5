"""What the CPU kernels of every chart share: SIMD values, arithmetic, compilation and threads."""

from functools import cache
from importlib import import_module
from types import ModuleType

from tensorvine.process import collector_paused


@cache
@collector_paused()
def import_kernels(name: str) -> ModuleType:
    """Import a module of kernels, and start numba."""
    module = import_module(name)
    import_module("numba.core.registry").cpu_target.target_context.refresh()
    return module
