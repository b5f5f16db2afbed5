"""What the CPU kernels of every chart share: SIMD values, arithmetic, compilation and threads."""

import gc
from importlib import import_module
from types import ModuleType


def import_kernels(name: str) -> ModuleType:
    """Import a module of kernels and start numba.

    That makes many lasting objects and no garbage, so the collector, which would walk all of
    torch several times over, is paused.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        module = import_module(name)
        import_module("numba.core.registry").cpu_target.target_context.refresh()
        return module
    finally:
        if collecting:
            gc.enable()
