"""Timing and reporting, shared by the benchmarks."""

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

Name = TypeVar("Name")


def backward(total: Callable[[], Tensor], *leaves: Tensor) -> Callable[[], Tensor]:
    def run() -> Tensor:
        for leaf in leaves:
            leaf.grad = None
        result = total()
        result.sum().backward()
        return result

    return run


def side_by_side(
    runs: Mapping[Name, Callable[[], object]], rounds: int = 21, seconds: float = 0.05
) -> dict[Name, float]:
    """Median seconds a call. The runs take turns, so that a slow spell of the machine hits all."""
    for run in runs.values():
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


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """A Markdown table."""
    lines = [list(header), *map(list, rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{named[1] if named else platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{torch.get_num_threads()} threads, torch {torch.__version__}"
    )


_PRINT_PEAK = r"""
import re
print(int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1]) * 1024)
"""


def in_new_process(program: str) -> float:
    """The number that it prints."""
    return float(subprocess.check_output([sys.executable, "-c", program]))


def peak_memory(program: str) -> float:
    """In bytes, of a whole new process. Linux only."""
    return in_new_process(program + _PRINT_PEAK)


def write_results(page: Path, sections: list[str]) -> None:
    """Print them, and put them between the page's markers."""
    results = "\n\n".join(sections)
    print(results)
    between = re.compile(r"(?<=<!-- results -->\n).*(?=<!-- end of results -->)", re.DOTALL)
    page.write_text(between.sub(lambda _: f"{results}\n", page.read_text()))
