"""Decorators that compile kernels on first use and cache them on disk."""

import hashlib
import re
import warnings
from collections.abc import Callable
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import cpu_target
from numba.core.typed_passes import NativeLowering
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in memory that the caller owns, so they need no reference counts.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

_PACKAGE = Path(__file__).parents[2]
# An import from this package at the start of a line. Parsing with `ast` would slow every start.
_IMPORT = re.compile(r"\n(?:from|import) tensorvine\b([\w.]*)(?: import (\([^)]*|.*))?")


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
    # Numba notices edits to the kernel's own file only, and would go on running the old code of
    # a helper. It names cache files after the function, so the name carries a hash of the sources.
    function.__qualname__ += f"_{_sources_digest(Path(function.__code__.co_filename))}"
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


def start_numba() -> None:
    """Load numba's own implementations, which it would otherwise do in the first kernel call."""
    cpu_target.target_context.refresh()


@cache
def _sources_digest(source: Path) -> str:
    """Hash the sources that this file's kernels can call, to key numba's cache."""
    reached = sorted(_reachable(source))
    return hashlib.sha256(b"".join(_read(path)[0] for path in reached)).hexdigest()[:12]


def _reachable(source: Path) -> set[Path]:
    """Return a file and the modules of this package that it imports, directly or not."""
    reached, waiting = {source}, [source]
    while waiting:
        found = _read(waiting.pop())[1] - reached
        reached |= found
        waiting.extend(found)
    return reached


@cache
def _read(source: Path) -> tuple[bytes, set[Path]]:
    """Return a file's hash, and the files of this package that it imports at its top level."""
    text = source.read_bytes() if source.is_file() else b""
    modules = set()
    for module, names in _IMPORT.findall("\n" + text.decode()):
        modules.add(stem := _PACKAGE.joinpath(*module.split(".")))
        if stem.is_dir():
            # The names that are imported from a package may be modules themselves.
            modules.update(stem / name for name in re.findall(r"\w+", names))
    files = (stem / "__init__.py" for stem in modules), (Path(f"{stem}.py") for stem in modules)
    return hashlib.sha256(text).digest(), set(filter(Path.is_file, chain(*files)))
