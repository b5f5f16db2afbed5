"""Timing and reporting, shared by the benchmarks."""

import argparse
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from tensorvine.errors import UserError
from tensorvine.inference.devices import find_device

Name = TypeVar("Name")
Run = TypeVar("Run", bound=Callable[[], object])
CPU = torch.device("cpu")
# An accelerator compiles in the first call, and its allocator and clocks settle in the next few.
_ACCELERATOR_WARM_UP = 5


def add_device_option(parser: argparse.ArgumentParser) -> None:
    def device(name: str) -> torch.device:
        try:
            return find_device(name)
        except UserError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    parser.add_argument("--device", type=device, default=CPU, help="cpu, cuda, cuda:N or mps")


def backward(total: Callable[[], Tensor], *leaves: Tensor) -> Callable[[], Tensor]:
    def run() -> Tensor:
        for leaf in leaves:
            leaf.grad = None
        result = total()
        result.sum().backward()
        return result

    return run


def runnable(runs: dict[str, Run], device: torch.device) -> dict[str, Run]:
    """Off the CPU, leave out a peer that fails and any run that outgrows the device, and say so."""
    if device.type == "cpu":
        return runs
    kept = {}
    for name, run in runs.items():
        try:
            run()
        except (RuntimeError, TypeError) as error:
            if name == "ours" and not isinstance(error, torch.OutOfMemoryError):
                raise
            reason = str(error).partition("\n")[0]
            print(f"Left out on {device}: {name} ({type(error).__name__}: {reason})\n")
        else:
            kept[name] = run
    return kept


def _finished(run: Callable[[], object], device: torch.device) -> Callable[[], object]:
    """Make the run wait for an accelerator, as a call only queues its work."""

    def waiting() -> None:
        run()
        torch.accelerator.synchronize(device)

    return run if device.type == "cpu" else waiting


def side_by_side(
    runs: Mapping[Name, Callable[[], object]],
    rounds: int = 21,
    seconds: float = 0.05,
    device: torch.device = CPU,
    warm_up: bool = True,
) -> dict[Name, float]:
    """Return each run's median seconds for a call.

    The runs take turns, so that a slow spell of the machine hits them all. Turn `warm_up` off only
    for runs that have been called before.
    """
    runs = {name: _finished(run, device) for name, run in runs.items()}
    for run in runs.values() if warm_up else ():
        for _ in range(1 if device.type == "cpu" else _ACCELERATOR_WARM_UP):
            run()
    medians: dict[Name, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            times: list[float] = []
            while sum(times) < seconds:
                start = time.perf_counter()
                run()
                times.append(time.perf_counter() - start)
            medians[name].append(statistics.median(times))
    return {name: statistics.median(times) for name, times in medians.items()}


def milliseconds(times: Mapping[str, float], name: str, decimals: int) -> str:
    return f"{times[name] * 1e3:.{decimals}f}" if name in times else "-"


def speed_up(times: Mapping[str, float], name: str, peers: Iterable[str], decimals: int) -> str:
    """Format the speed-up of the named run over the fastest of the peers that ran."""
    theirs = [times[peer] for peer in peers if peer in times]
    return f"{min(theirs) / times[name]:.{decimals}f}x" if theirs and name in times else "-"


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """Format the rows as a Markdown table."""
    lines = [list(header), *map(list, rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def machine(device: torch.device = CPU) -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    host = (
        f"{named[1] if named else platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{torch.get_num_threads()} threads, torch {torch.__version__}"
    )
    if device.type == "cuda":
        return f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}, with {host}"
    return host if device.type == "cpu" else f"{device}, with {host}"


_PRINT_PEAK = r"""
import re
print(int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1]) * 1024)
"""


def in_new_process(program: str) -> float:
    """Run the program in a new Python process, and return the number that it prints."""
    return float(subprocess.check_output([sys.executable, "-c", program]))


def peak_memory(program: str) -> float:
    """Return the peak bytes of a new process that runs the program. This works only on Linux."""
    return in_new_process(program + _PRINT_PEAK)


def page_with(marker: str) -> Callable[[str], Path]:
    """Return an argparse type that refuses a page without the markers, before anything is timed."""

    def page(name: str) -> Path:
        path = Path(name)
        if not path.is_file() or f"<!-- end of {marker} -->" not in path.read_text():
            raise argparse.ArgumentTypeError(
                f"expected {name} to be a page with markers for {marker}"
            )
        return path

    return page


def write_results(page: Path, sections: list[str], marker: str = "results") -> None:
    """Print the sections, and put them between the page's markers."""
    results = "\n\n".join(sections)
    print(results)
    between = re.compile(rf"(?<=<!-- {marker} -->\n).*(?=<!-- end of {marker} -->)", re.DOTALL)
    page.write_text(between.sub(lambda _: f"{results}\n", page.read_text()))
