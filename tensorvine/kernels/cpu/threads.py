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
from types import FunctionType
from typing import Any, Generic, TypeVar

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from tensorvine.kernels.cpu.compiling import OPTIONS, inlined, kernel
from tensorvine.process import is_fork

# The threads of one call share an array, the team, which holds these counters and settings.
_NEXT_MEMBER, _NEXT_JOB, _OPENMP, _SIZE, _JOBS, _WORKERS = range(6)
_Team = NDArray[np.int64]
Task = TypeVar("Task")

_BYTES = ir.IntType(8).as_pointer()
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_FLUSH_DENORMALS = 0x8040  # the FTZ and DAZ bits of x86's MXCSR


def _find_openmp() -> int:
    """Return the address of GOMP_parallel in the runtime that torch loaded, or 0."""
    if sys.platform != "linux":
        return 0
    function = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    return (ctypes.cast(function, ctypes.c_void_p).value or 0) if function else 0


_openmp = _find_openmp()


class ParallelKernel(Generic[Task]):
    """A decorator that makes a kernel of `do_job(task, job, thread)`, to run on several threads.

    The task is a NamedTuple of arrays, numbers and more NamedTuples. Jobs and threads count from 0.
    """

    def __init__(self, do_job: Callable[[Task, int, int], None]) -> None:
        step = inlined(do_job)

        def take_jobs(team: _Team, task: Task) -> None:
            thread = _next_member(team)
            while thread < team[_WORKERS]:
                job = _next_job(team)
                if job >= team[_JOBS]:
                    break
                step(task, job, thread)

        take_jobs.__qualname__ = f"{do_job.__name__}_jobs"
        # Numba keys its cache on a function's file and closure. So the entry point takes the file
        # of `do_job`, and finds its worker in a global.
        code = _enter.__code__.replace(co_filename=do_job.__code__.co_filename)
        entry = FunctionType(code, {"__name__": do_job.__module__, "_work": _on_team(take_jobs)})
        entry.__qualname__ = do_job.__name__
        self.compiled = kernel(entry)

    def __call__(self, task: Task, jobs: int, threads: int, *, exact: bool = True) -> None:
        """Do the jobs on `threads` threads. Unless `exact`, others that OpenMP wakes help too."""
        openmp = _openmp if threads > 1 and not is_fork() else 0
        # OpenMP gets torch's whole team, as it ends and restarts threads when the size changes.
        settings = openmp, torch.get_num_threads(), jobs, threads if exact else sys.maxsize
        team = np.array([0, 0, *settings], dtype=np.int64)
        if openmp or threads <= 1:
            self.compiled(team, task)
            return
        helpers = [
            threading.Thread(target=self.compiled, args=(team, task)) for _ in range(threads - 1)
        ]
        # A call with no jobs compiles the kernel here, where Ctrl-C can stop it, if need be.
        self.compiled(np.zeros_like(team), task)
        for helper in helpers:
            helper.start()
        self.compiled(team, task)
        for helper in helpers:
            helper.join()


_work: Any = None


def _enter(team: _Team, task: Any) -> None:
    _work(team, task)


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


# Each returns 0, 1, 2, ... to whichever thread asks next.
_next_member = _counter(_NEXT_MEMBER)
_next_job = _counter(_NEXT_JOB)


def _on_team(worker: Callable[..., None]) -> Any:
    """Return a function of (team, task) for kernels, which calls the worker on every thread."""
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
    """Emit a C function `void entry(void *arguments)` that unpacks them and calls the worker."""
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
