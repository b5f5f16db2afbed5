import gc
import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

import tensorvine as tv
from tensorvine import process
from tests.conftest import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs forks and POSIX signals")


def python(program, *arguments):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)


def parsed(model):
    return list(model.parse(list(tv.read_conllu(ROOT / "examples/sample/dev.conllu"))))


POOLS = """
import multiprocessing, pathlib, torch, tensorvine as tv
from tests.test_process import parsed

torch.set_num_threads(2)
folders = [None, *(path.parent for path in pathlib.Path().glob("tests/fixtures/*/*/config.json"))]
models = list(map(tv.load, folders))
arcs, root, spans = torch.randn(64, 30, 17), torch.randn(64, 30), torch.randn(32, 20, 20, 8)

def work():
    assert torch.ones(1_000_000).exp().sum() > 0  # This starts OpenMP's threads, or needs them.
    layers = tv.VineCRF(arcs, root, single_root=True), tv.SpanCRF(spans)
    return list(map(parsed, models)), [layer.log_partition.tolist() for layer in layers]

def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(work).get(600)

first = in_a_fork()
assert first == work() == in_a_fork()
assert torch.get_num_threads() == 2
with multiprocessing.get_context("spawn").Pool(1) as pool:
    assert pool.map_async(parsed, models).get(120) == first[0]
print(len(models))
"""


def test_every_model_and_the_layers_work_in_a_pool():
    done = python(POOLS)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) >= 7


FORK_BESIDE_A_BUSY_THREAD = """
import gc, os, signal, threading, time
from llvmlite.binding import ffi
from tensorvine import process
from tensorvine.kernels import cpu
from tensorvine.kernels.cpu import compiling

def hold(context):
    with context:
        holding.set()
        time.sleep(0.2)

for context in cpu._importing, compiling.global_compiler_lock, ffi.lib._lock, None:
    holding = threading.Event()
    thread = threading.Thread(target=hold, args=[context or process.collector_paused()])
    thread.start()
    holding.wait()
    if os.fork() == 0:
        signal.alarm(30)
        with cpu._importing, compiling.global_compiler_lock, ffi.lib._lock:
            os._exit(0 if gc.isenabled() else 1)
    assert os.wait()[1] == 0, context
    thread.join()
"""


def test_a_fork_inherits_no_lock_or_pause_of_another_thread():
    done = python(FORK_BESIDE_A_BUSY_THREAD)
    assert done.returncode == 0, done.stderr


def test_nested_pauses_of_the_collector_end_with_the_outer_one():
    with process.collector_paused():
        with process.collector_paused():
            pass
        assert not gc.isenabled()
    assert gc.isenabled()


TERMINATED = """
import os, signal, sys
from contextlib import nullcontext
from tensorvine.process import signals_held, unwinding_on_termination

number, case = int(sys.argv[1]), sys.argv[2]
signal.signal(signal.SIGHUP, signal.SIG_IGN if case == "nohup" else signal.SIG_DFL)
with unwinding_on_termination():
    if case == "fork" and os.fork():
        sys.exit(-os.waitstatus_to_exitcode(os.wait()[1]))
    try:
        with signals_held() if case == "held" else nullcontext():
            signal.raise_signal(number)
            print("worked", flush=True)
    finally:
        if case == "twice":
            signal.raise_signal(number)
        print("tidied", flush=True)
        if case == "untidy":
            raise OSError
"""


@pytest.mark.parametrize(
    ("name", "case", "printed", "status"),
    [
        ("SIGTERM", "plain", "tidied", -15),
        ("SIGHUP", "plain", "tidied", -1),
        ("SIGHUP", "twice", "tidied", -1),
        ("SIGHUP", "untidy", "tidied", -1),
        ("SIGHUP", "nohup", "worked tidied", 0),
        ("SIGTERM", "held", "worked tidied", -15),
        ("SIGTERM", "fork", "", 15),
    ],
)
def test_a_terminating_signal_tidies_up_quietly(name, case, printed, status):
    done = python(TERMINATED, int(getattr(signal, name)), case)
    assert (done.stdout.split(), done.stderr, done.returncode) == (printed.split(), "", status)


def test_a_held_ctrl_c_cannot_be_swallowed():
    def swallow():
        with process.signals_held() as handle:
            os.kill(os.getpid(), signal.SIGINT)
            with suppress(KeyboardInterrupt):
                handle()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            swallow()
    finally:
        signal.signal(signal.SIGINT, before)
