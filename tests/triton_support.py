"""Runs Triton kernels where there may be no GPU: interpreted, watched, or only compiled."""

import ctypes
import dataclasses
import importlib
import os
import pickle
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch

HAS_TRITON = find_spec("triton") is not None
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
# Where the kernels' tensors belong.
DEVICE = "cuda" if torch.cuda.is_available() and not INTERPRETED else "cpu"
# For suites whose tensors are on the CPU.
TRITON = pytest.param("triton", marks=[pytest.mark.interpreted, pytest.mark.slow])
# The same for long suites: only each test's last case runs, unless --whole-triton is given.
THINNED_TRITON = pytest.param(
    "triton", marks=[pytest.mark.interpreted(thinned=True), pytest.mark.slow]
)
ARCHITECTURES = (80, 90)


def hasten_interpreter():
    """It patches the whole language at each call of a device function. Once a launch is enough."""
    interpreter = importlib.import_module("triton.runtime.interpreter")
    builder = interpreter.interpreter_builder
    patch, run, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def patch_once(function):
        family = function.__module__.partition(".")[0]
        if family not in patched:
            patched.add(family)
            return patch(function)

    def run_afresh(*arguments, **constants):
        patched.clear()
        return run(*arguments, **constants)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = patch_once, run_afresh
    # These checks are worked out at each integer operation, and then ignored.
    if hasattr(builder.options, "sanitize_overflow"):
        builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)


@contextmanager
def repeats_remembered():
    """Interpret a launch only once if it comes again with the very same bytes in its tensors."""
    executor = importlib.import_module("triton.runtime.interpreter").GridExecutor
    run, results = executor.__call__, {}

    def contents(tensor):
        storage = tensor.untyped_storage()
        return ctypes.string_at(storage.data_ptr(), storage.nbytes())

    def described(value):
        return (
            (value.dtype, value.storage_offset(), contents(value))
            if torch.is_tensor(value)
            else value
        )

    def run_once(launch, *arguments, **constants):
        values = [*arguments, *constants.values()]
        tensors = list(filter(torch.is_tensor, values))
        key = (launch.fn, launch.grid, *map(described, values))
        if key not in results:
            run(launch, *arguments, **constants)
            results[key] = list(map(contents, tensors))
        for tensor, after in zip(tensors, results[key], strict=True):
            ctypes.memmove(tensor.untyped_storage().data_ptr(), after, len(after))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(executor, "__call__", run_once)
        yield


class _Watch:
    """The addresses that one launch touches."""

    def __init__(self, name, tensors):
        storages = [tensor.untyped_storage() for tensor in tensors]
        self.bounds = np.array([(s.data_ptr(), s.data_ptr() + s.nbytes()) for s in storages])
        self.name, self.program = name, None
        self.read, self.written = set(), set()  # since the last barrier
        self.program_read, self.program_written = set(), set()
        self.others_read, self.others_written = set(), set()

    def barrier(self):
        self.program_read |= self.read
        self.program_written |= self.written
        self.read, self.written = set(), set()

    def touch(self, program, pointers, mask, *, writing):
        if program != self.program:
            self.barrier()
            self.others_read |= self.program_read
            self.others_written |= self.program_written
            self.program, self.program_read, self.program_written = program, set(), set()
        listed = pointers.data[np.broadcast_to(mask.data, pointers.data.shape)].astype(np.int64)
        inside = (self.bounds[:, :1] <= listed) & (listed < self.bounds[:, 1:])
        assert inside.any(0).all(), f"{self.name} goes outside its tensors"
        addresses = set(listed.tolist())
        assert addresses.isdisjoint(self.written), f"{self.name} needs a barrier after a store"
        assert addresses.isdisjoint(self.others_written), f"{self.name}: programs share a cell"
        if writing:
            assert len(addresses) == len(listed), f"{self.name}: two lanes store to one cell"
            assert addresses.isdisjoint(self.read), f"{self.name} needs a barrier after a load"
            assert addresses.isdisjoint(self.others_read), f"{self.name}: programs share a cell"
        (self.written if writing else self.read).update(addresses)


@contextmanager
def watched_memory():
    """Fail an interpreted kernel that goes out of bounds, or that could race on a GPU.

    Any thread may hold any element of a block. So between two barriers, an address that is stored
    to must be touched by nothing else; and no other program of the launch may touch it at all.
    """
    if not INTERPRETED:
        yield
        return
    interpreter = importlib.import_module("triton.runtime.interpreter")
    builder, run, watch = interpreter.interpreter_builder, interpreter.GridExecutor.__call__, None
    load, store = builder.create_masked_load, builder.create_masked_store

    def watched_run(executor, *arguments, **constants):
        nonlocal watch
        tensors = [each for each in [*arguments, *constants.values()] if torch.is_tensor(each)]
        watch = _Watch(executor.fn.__name__, tensors)
        return run(executor, *arguments, **constants)

    def watched_load(pointers, mask, *others):
        watch.touch(builder.grid_idx, pointers, mask, writing=False)
        return load(pointers, mask, *others)

    def watched_store(pointers, values, mask, *others):
        watch.touch(builder.grid_idx, pointers, mask, writing=True)
        return store(pointers, values, mask, *others)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interpreter.GridExecutor, "__call__", watched_run)
        patch.setattr(builder, "create_masked_load", watched_load)
        patch.setattr(builder, "create_masked_store", watched_store)
        patch.setattr(builder, "create_barrier", lambda: watch.barrier())
        yield


@contextmanager
def counted_loads():
    """Gives a list of how many elements each interpreted load reads."""
    builder = importlib.import_module("triton.runtime.interpreter").interpreter_builder
    load, counts = builder.create_masked_load, []

    def counted(pointers, mask, *others):
        counts.append(int(mask.data.sum()))
        return load(pointers, mask, *others)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builder, "create_masked_load", counted)
        yield counts


@contextmanager
def no_host_sync():
    """On a GPU, anything that waits for it is an error."""
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@contextmanager
def recorded_launches():
    """Gives a list of the launches made within, none of which is run."""
    launches = []

    def light(value):
        return value.dtype if torch.is_tensor(value) else value

    def record(kernel, grid):
        def note(*arguments, **constants):
            named = {name: light(value) for name, value in constants.items()}
            launches.append(
                (kernel.fn.__module__, kernel.fn.__name__, [*map(light, arguments)], named)
            )

        return note

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("triton.runtime.jit.KernelInterface.__getitem__", record)
        yield launches


@dataclasses.dataclass
class Compiled:
    name: str
    architecture: int
    launches: int  # how many of those recorded it serves
    registers: int
    spilled_bytes: int
    ptx: str = dataclasses.field(repr=False)


def compiled(launches, architectures=ARCHITECTURES):
    """Each distinct kernel that the launches need, compiled in a process with no interpreter."""
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "launches"
        file.write_bytes(pickle.dumps((launches, architectures)))
        command, root = [sys.executable, "-m", __name__, file], Path(__file__).parent.parent
        done = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-5000:]
        return [Compiled(*fields) for fields in pickle.loads(file.read_bytes())]


def assert_compile_without_spills(launches):
    kernels = compiled(launches)
    assert kernels
    spilling = [kernel for kernel in kernels if kernel.spilled_bytes]
    assert not spilling, spilling
    return kernels


def _compile(launches, architecture):
    """Bind the arguments as a launch does, so that this is the code that a GPU would get."""
    triton = importlib.import_module("triton")
    target = triton.backends.compiler.GPUTarget("cuda", architecture, 32)
    backend, found = triton.compiler.make_backend(target), {}

    def heavy(value):
        return torch.empty(1, dtype=value) if isinstance(value, torch.dtype) else value

    for module, name, arguments, constants in launches:
        kernel = getattr(importlib.import_module(module), name)
        named = {key: heavy(value) for key, value in constants.items()}
        bind = triton.runtime.jit.create_function_from_signature(
            kernel.signature, kernel.params, backend
        )
        options, *source = kernel._pack_args(backend, named, *bind(*map(heavy, arguments), **named))
        binary = triton.compile(triton.compiler.ASTSource(kernel, *source), target, vars(options))
        found.setdefault(binary.hash, []).append(binary)
    for binary, *others in found.values():
        ptx = binary.asm["ptx"]
        usage = _usage(triton.knobs.nvidia.ptxas.path, ptx)
        yield binary.name, architecture, 1 + len(others), *usage, ptx


def _usage(ptxas, ptx):
    """Registers, and bytes spilled."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernel.ptx").write_text(ptx)
        target = re.search(r"\.target (\w+)", ptx)[1]
        command = [ptxas, "-v", "--regAllocOptLevel=2", f"--gpu-name={target}", "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    spills = re.findall(r"(\d+) bytes spill", log)
    assert spills, log
    return int(re.search(r"Used (\d+) registers", log)[1]), sum(map(int, spills))


if __name__ == "__main__":
    file = Path(sys.argv[1])
    launches, architectures = pickle.loads(file.read_bytes())
    file.write_bytes(
        pickle.dumps([row for each in architectures for row in _compile(launches, each)])
    )
