"""Runs one kernel on several threads, which take jobs from a shared counter.

Torch's OpenMP threads spin for a while after each operation, so a pool of our own would have to
fight them for the cores. Where torch has OpenMP, kernels borrow its threads. Elsewhere, and after
a fork, which OpenMP does not survive, they start plain threads for the call.
"""

import ctypes
import platform
import sys
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from tensorvine.kernels.cpu.compiling import OPTIONS
from tensorvine.process import is_fork

# A team is an array: these four counters and settings.
_NEXT_MEMBER, _NEXT_JOB, _OPENMP, _SIZE = range(4)
Team = NDArray[np.int64]

_BYTES = ir.IntType(8).as_pointer()
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_FLUSH_DENORMALS = 0x8040  # the FTZ and DAZ bits of x86's MXCSR


def _find_openmp() -> int:
    """The address of GOMP_parallel in the runtime that torch loaded, or 0."""
    if sys.platform != "linux":
        return 0
    function = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    return (ctypes.cast(function, ctypes.c_void_p).value or 0) if function else 0


_openmp = _find_openmp()


def run(kernel: Callable[..., None], threads: int, *args: Any) -> None:
    """Call `kernel(team, *args)` so that its `on_team` worker runs on `threads` threads or more."""
    openmp = _openmp if threads > 1 and not is_fork() else 0
    # Always torch's whole team: OpenMP ends and restarts threads when the size changes.
    team = np.array([0, 0, openmp, torch.get_num_threads()], dtype=np.int64)
    count = 0 if openmp else threads - 1
    helpers = [threading.Thread(target=kernel, args=(team, *args)) for _ in range(count)]
    for helper in helpers:
        helper.start()
    kernel(team, *args)
    for helper in helpers:
        helper.join()


def _field(context: Any, builder: ir.IRBuilder, kind: Any, team: Any, index: int) -> ir.Value:
    return builder.gep(context.make_array(kind)(context, builder, team).data, [_INT64(index)])


def _counter(index: int) -> Any:
    @intrinsic
    def take(_: Any, team: Any) -> Any:
        def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
            field = _field(context, builder, team, args[0], index)
            return builder.atomic_rmw("add", field, _INT64(1), "monotonic")

        return types.int64(team), emit

    return take


# Each gives 0, 1, 2, ... to whichever thread asks next.
next_member = _counter(_NEXT_MEMBER)
next_job = _counter(_NEXT_JOB)


def on_team(worker: Callable[..., None]) -> Any:
    """For kernels: `on_team(worker)(team, task)` calls `worker(team, task)` on every thread."""
    dispatcher = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(worker)

    @intrinsic
    def launch(typing: Any, team: Any, task: Any) -> Any:
        signature = types.none(team, task)

        def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
            packed = cgutils.alloca_once_value(
                builder, cgutils.make_anonymous_struct(builder, args)
            )
            entry = _thread_entry(context, builder, dispatcher, signature, packed.type)
            data = builder.bitcast(packed, _BYTES)
            openmp = builder.load(_field(context, builder, team, args[0], _OPENMP))
            size = builder.load(_field(context, builder, team, args[0], _SIZE))
            with builder.if_else(builder.icmp_unsigned("!=", openmp, _INT64(0))) as (many, one):
                with many:
                    parallel = ir.FunctionType(ir.VoidType(), [entry.type, _BYTES, _INT32, _INT32])
                    function = builder.inttoptr(openmp, parallel.as_pointer())
                    builder.call(function, [entry, data, builder.trunc(size, _INT32), _INT32(0)])
                with one:
                    builder.call(entry, [data])
            return context.get_dummy_value()

        return signature, emit

    return launch


def _thread_entry(
    context: Any, caller: ir.IRBuilder, worker: Any, signature: Any, packed: ir.Type
) -> ir.Function:
    """A C function `void entry(void *arguments)` that unpacks them and calls the worker."""
    compiled = worker.get_compile_result(signature)
    context.add_linking_libs([compiled.library])
    entry = ir.Function(caller.module, ir.FunctionType(ir.VoidType(), [_BYTES]), "thread_entry")
    entry.linkage = "internal"
    builder = ir.IRBuilder(entry.append_basic_block())
    args = cgutils.unpack_tuple(builder, builder.load(builder.bitcast(entry.args[0], packed)), 2)
    # Tiny probabilities are common, and many x86 chips are a hundred times slower on denormals.
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    if on_x86:
        saved, flushing = builder.alloca(_INT32), builder.alloca(_INT32)
        _control_register(builder, "stmxcsr", saved)
        builder.store(builder.or_(builder.load(saved), _INT32(_FLUSH_DENORMALS)), flushing)
        _control_register(builder, "ldmxcsr", flushing)
    context.call_internal_no_propagate(builder, compiled.fndesc, signature, args)
    if on_x86:
        _control_register(builder, "ldmxcsr", saved)
    builder.ret_void()
    return entry


def _control_register(builder: ir.IRBuilder, instruction: str, slot: ir.Value) -> None:
    kind = ir.FunctionType(ir.VoidType(), [_BYTES])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(slot, _BYTES)])
