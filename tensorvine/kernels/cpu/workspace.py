"""Working memory for kernels, kept between calls so that its pages are not faulted in each time.

A thread's memory is a named tuple, which declares each array's type and shape with jaxtyping, as
`Int64[np.ndarray, "k+1 2"]`. Python calls `plan` with the sizes and then `allocate`, and each
thread calls `own_copy`. The vine and span charts take plain `scratch_rows` instead, as their calls
are so short that a new plan for each batch would show.
"""

import math
import threading
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

CACHE_LINE = 64
_LARGEST_KEPT = 64 << 20
_kept = threading.local()
# Planning would otherwise take as long as parsing a short sentence.
_remembered: Any = lru_cache(maxsize=1024)


def scratch(size: int) -> NDArray[np.uint8]:
    """Return uninitialised bytes that start on a cache line, valid until this thread asks again."""
    memory: NDArray[np.uint8] | None = getattr(_kept, "memory", None)
    if memory is None or len(memory) < size:
        memory = np.empty(size + CACHE_LINE, dtype=np.uint8)
        memory = memory[-memory.ctypes.data % CACHE_LINE :]
        if size <= _LARGEST_KEPT:
            _kept.memory = memory
    return memory[:size]


def scratch_rows(threads: int, *rows: tuple[int, np.dtype[Any]]) -> list[NDArray[Any]]:
    """Divide the scratch into an array for each (size, dtype), with a row for each thread."""
    memory = scratch(threads * sum([size * dtype.itemsize for size, dtype in rows]))
    arrays: list[NDArray[Any]] = []
    start = 0
    for size, dtype in rows:
        arrays.append(np.ndarray((threads, size), dtype, memory, start))
        start += threads * size * dtype.itemsize
    return arrays


class Workspace(NamedTuple):
    first: Any  # the plan, filled in with the arrays of thread 0
    stride: int  # the bytes from one thread's arrays to the next thread's
    threads: int


class _Reservation(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    size: int  # in bytes, rounded up to whole cache lines


def reserve(dtype: Any, *shape: int) -> Any:
    """Return a stand-in for an array, for a field whose class does not declare its shape."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    return _Reservation(shape, dtype, -(-size // CACHE_LINE) * CACHE_LINE)


@cache
def _declared_arrays(kind: Any) -> dict[str, tuple[Any, Any]]:
    """Return the dtype of each array field, and the code that computes its shape."""
    return {
        name: (np.dtype(*hint.dtypes), compile(",".join([*hint.dim_str.split(), ""]), name, "eval"))
        for name, hint in kind.__annotations__.items()
        if hasattr(hint, "dim_str")
    }


@_remembered
def plan(kind: Any, **given: Any) -> Any:
    """Return a named tuple of this class that has a reservation in place of each declared array.

    `given` holds the sizes that the shapes name, and the other fields, which are None if left out.
    Those may be plans themselves.
    """
    arrays = _declared_arrays(kind).items()
    fields = given | {name: reserve(dtype, *eval(shape, given)) for name, (dtype, shape) in arrays}
    return kind._make(map(fields.get, kind._fields))


@_remembered
def _size(planned: Any) -> int:
    if isinstance(planned, _Reservation):
        return planned.size
    return sum(map(_size, planned)) if isinstance(planned, tuple) else 0


def allocate(planned: Any, threads: int, most_bytes: int = 2 << 30) -> Workspace:
    """Return uninitialised memory for `threads`, or for as many as fit in `most_bytes` if fewer.

    The system gives it pages only where a kernel writes.
    """
    stride = int(_size(planned))
    threads = max(1, min(threads, most_bytes // stride))
    return Workspace(_carve(planned, scratch(threads * stride), 0)[0], stride, threads)


def _carve(planned: Any, memory: NDArray[np.uint8], start: int) -> tuple[Any, int]:
    """Return the plan with arrays that begin at byte `start`, and the byte after them."""
    fields = []
    for field in planned:
        if isinstance(field, _Reservation):
            field, start = np.ndarray(field.shape, field.dtype, memory, start), start + field.size
        elif isinstance(field, tuple):
            field, start = _carve(field, memory, start)
        fields.append(field)
    return planned._make(fields), start


@intrinsic
def own_copy(_: Any, workspace: Any, thread: Any) -> Any:
    """In a kernel, return the workspace's named tuple with the arrays of this thread."""

    def moved(context: Any, builder: Any, kind: Any, value: Any, offset: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.data = cgutils.pointer_add(builder, array.data, offset)
            return array._getvalue()
        if isinstance(kind, types.BaseTuple):
            fields = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
            values = [moved(context, builder, *field, offset) for field in fields]
            return context.make_tuple(builder, kind, values)
        return value

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        first, stride, _ = cgutils.unpack_tuple(builder, args[0], 3)
        return moved(context, builder, workspace[0], first, builder.mul(stride, args[1]))

    return workspace[0](workspace, types.int64), emit
