"""Decorators that compile kernels on first use and cache them on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import ffi
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import cpu_target
from numba.core.typed_passes import NativeLowering
from numba.extending import register_jitable

from tensorvine.kernels.cpu.caching import keep_on_disk
from tensorvine.kernels.cpu.first_call import watch
from tensorvine.process import take_before_forks

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in memory that the caller owns, so they need no reference counts.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

take_before_forks(global_compiler_lock)
if hasattr(ffi.lib, "_lock"):
    take_before_forks(ffi.lib._lock)


class _PlainLower(Lower):
    """A lowering that keeps each pass a function of its own, and its loops as they are written.

    Left alone, LLVM merges and unrolls them all into one function, which takes twice as long to
    compile and runs slower.
    """

    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")
        if "alwaysinline" not in self.function.attributes:
            self.function.attributes.add("noinline")


@register_pass(mutates_CFG=True, analysis_only=False)
class _PlainLowering(NativeLowering):
    _name = "tensorvine_lowering"
    lowering_class = _PlainLower


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_PlainLowering if step is NativeLowering else step, name)
            for step, name in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


def _jitable(function: Function, *, inline: bool) -> Function:
    register = register_jitable(forceinline=inline, pipeline_class=_Compiler, **OPTIONS)
    return cast(Function, register(function))


def inlined(function: Function) -> Function:
    """Mark a small step of a kernel, which is compiled into each of its callers."""
    return _jitable(function, inline=True)


def routine(function: Function) -> Function:
    """Mark a whole pass, which is compiled once and called from kernels."""
    return _jitable(function, inline=False)


def kernel(function: Function) -> Function:
    """Mark an entry point that Python calls. It is cached on disk, and releases the GIL."""
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        keep_on_disk(dispatcher, function)
        watch(dispatcher)
    return cast(Function, dispatcher)


def start_numba() -> None:
    """Load numba's own implementations, which it would otherwise do in the first kernel call."""
    cpu_target.target_context.refresh()
