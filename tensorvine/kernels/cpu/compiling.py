"""Decorators that compile kernels on first use and cache them on disk."""

import hashlib
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in memory that the caller owns, so they need no reference counts.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


class _PlainLower(Lower):
    """Keeps each pass a function of its own, and its loops as they are written.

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
    """A step of a kernel, compiled into each of its callers."""
    return _jitable(function, inline=True)


def routine(function: Function) -> Function:
    """A whole pass, called from kernels."""
    return _jitable(function, inline=False)


def kernel(function: Function) -> Function:
    """An entry point that Python calls. It releases the GIL."""
    # Numba notices edits to the kernel's own file only, and would go on running the old code of
    # a helper. It names cache files after the function, so the name carries every source.
    function.__qualname__ += f"_{_sources_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **OPTIONS)(function))
    except RuntimeError:
        # Numba has tried the package's folder, and then the user's cache folder.
        warnings.warn(
            "tensorvine found no writable folder for compiled kernels and will compile them in "
            "every process; set NUMBA_CACHE_DIR to a writable folder",
            stacklevel=1,
        )
        return cast(Function, numba.njit(nogil=True, **OPTIONS)(function))


@cache
def _sources_digest(folder: Path) -> str:
    """Of all that a kernel in this folder can call."""
    sources = [*sorted(Path(__file__).parent.glob("*.py")), *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
