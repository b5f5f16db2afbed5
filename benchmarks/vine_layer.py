"""`VineCRF` beside torch-struct and SuPar: float32, through the public classes, in one run."""

import argparse
import math
import statistics
from collections.abc import Callable

import supar.structs
import torch
import torch_struct
from torch import Tensor

import tensorvine as tv
from benchmarks.peak import multiply_adds_per_second
from benchmarks.timing import (
    CPU,
    add_device_option,
    backward,
    in_new_process,
    machine,
    milliseconds,
    peak_memory,
    runnable,
    side_by_side,
    speed_up,
    table,
)

SIZES = [(64, 25), (64, 40), (16, 128)]
LONG = (100_000, 1_000_000)
PEERS = ("torch-struct", "SuPar")
Runs = dict[str, Callable[[], Tensor]]


def contenders(
    batch: int, words: int, single_root: bool, deviation: float = 1, device: torch.device = CPU
) -> tuple[Runs, Runs]:
    """Return runs for the log partition and for the best tree, all on the same scores."""
    scores, root = (
        deviation * torch.randn(batch, words, words, device=device),
        deviation * torch.randn(batch, words, device=device),
    )
    lengths = torch.full((batch,), words, device=device)
    diagonal = scores.diagonal_scatter(root, dim1=1, dim2=2).requires_grad_()
    rooted = torch.nn.functional.pad(torch.cat([root[..., None], scores.mT], dim=2), (0, 0, 1, 0))
    for leaf in (scores, root, rooted):
        leaf.requires_grad_()

    def ours() -> tv.VineCRF:
        return tv.VineCRF.from_dense(scores, root, lengths, k=None, single_root=single_root)

    def struct() -> torch_struct.DependencyCRF:
        return torch_struct.DependencyCRF(diagonal, lengths, multiroot=not single_root)

    def su() -> supar.structs.DependencyCRF:
        return supar.structs.DependencyCRF(rooted, lengths, multiroot=not single_root)

    sums = {
        "ours": backward(lambda: ours().log_partition, scores, root),
        "torch-struct": backward(lambda: struct().partition, diagonal),
        "SuPar": backward(lambda: su().log_partition, rooted),
    }
    trees = {
        "ours": lambda: ours().mode,
        "torch-struct": lambda: struct().argmax,
        "SuPar": lambda: su().argmax,
    }
    sums, trees = runnable(sums, device), runnable(trees, device)
    for peer in filter(sums.__contains__, PEERS):
        torch.testing.assert_close(sums["ours"](), sums[peer](), rtol=1e-4, atol=0)
    if "SuPar" in trees:
        torch.testing.assert_close(ours().max, su().max, rtol=1e-4, atol=0)
    return sums, trees


def banded(
    batch: int, words: int, k: int, single_root: bool, device: torch.device = CPU
) -> Callable[[], Tensor]:
    arcs = torch.randn(batch, words, 2 * k + 1, device=device, requires_grad=True)
    root = torch.randn(batch, words, device=device, requires_grad=True)
    lengths = torch.full((batch,), words, device=device)
    return backward(
        lambda: tv.VineCRF(arcs, root, lengths, single_root=single_root).log_partition, arcs, root
    )


def multiply_adds(batch: int, words: int) -> int:
    """Count the multiply-adds: three for each term of the chart's three sums and the spine's two.

    The inside pass takes one of the three, and the outside pass two.
    """
    return 3 * batch * sum((words - width) * (3 * width + 2) for width in range(1, words))


def against_peers(single_root: bool, device: torch.device) -> None:
    def row(work: str, size: str, ours: str, times: dict[str, float]) -> list[str]:
        cells = [milliseconds(times, ours, 2), *(milliseconds(times, peer, 0) for peer in PEERS)]
        return [work, size, *cells, speed_up(times, ours, PEERS, 0)]

    on_cpu = device.type == "cpu"
    peak = multiply_adds_per_second() if on_cpu else math.nan
    sum_rows, tree_rows, band_rows, efficiency = [], [], [], []
    for batch, words in SIZES:
        size = f"{batch}x{words}"
        sums, trees = contenders(batch, words, single_root, device=device)
        if on_cpu:
            sums["sharp"] = contenders(batch, words, single_root, deviation=10)[0]["ours"]
        if words == 40:
            sums["banded"] = banded(batch, words, 8, single_root, device)
        times = side_by_side(sums, device=device)
        sum_rows.append(row("log partition + backward", size, "ours", times))
        if "banded" in times:
            band_rows.append(row("the same, k = 8 (peers: no bound)", size, "banded", times))
        if on_cpu:
            rate = multiply_adds(batch, words) / times["ours"]
            sharp = times["sharp"] / times["ours"]
            efficiency.append([size, f"{sharp:.2f}x", f"{rate / 1e9:.1f}", f"{rate / peak:.0%}"])
        times = side_by_side(trees, device=device)
        tree_rows.append(row("best tree", size, "ours", times))

    header = ["work", "batch x words", "ours, ms", *(f"{peer}, ms" for peer in PEERS), "speed-up"]
    print(table(header, sum_rows + band_rows + tree_rows), end="\n\n")
    if on_cpu:
        header = ["batch x words", "time at deviation 10", "G multiply-adds/s"]
        print(table([*header, f"of the peak ({peak / 1e9:.0f} G/s)"], efficiency), end="\n\n")


PEAK_MEMORY = """
import torch, tensorvine as tv
arcs = torch.randn(1, {words}, 33, requires_grad=True)
root = torch.randn(1, {words}, requires_grad=True)
tv.VineCRF(arcs, root, single_root=False).log_partition.sum().backward()
"""

FIRST_CALL = """
import time, torch
arcs, root = torch.randn(64, 40, 17, requires_grad=True), torch.randn(64, 40)
start = time.perf_counter()
import tensorvine as tv
tv.VineCRF(arcs, root, single_root=True).log_partition.sum().backward()
print(time.perf_counter() - start)
"""


def long_sequences(single_root: bool) -> None:
    times = side_by_side({n: banded(1, n, 16, single_root) for n in LONG}, rounds=11, seconds=1)
    rows = []
    for words, seconds in times.items():
        memory = peak_memory(PEAK_MEMORY.format(words=words)) / 1e9
        ratio = seconds / times[LONG[0]]
        rows.append([f"{words:,}", f"{seconds:.2f}", f"{ratio:.1f}x", f"{memory:.2f}"])
    print(table(["words, k = 16", "seconds", "ratio", "process peak, GB"], rows), end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--single-root", action="store_true")
    add_device_option(parser)
    options = parser.parse_args()
    single_root, device = options.single_root, options.device
    # Torch-struct's distributions fail current torch's argument validation.
    torch.distributions.Distribution.set_default_validate_args(False)
    torch.manual_seed(0)
    print(f"{machine(device)}, single_root={single_root}\n")
    against_peers(single_root, device)
    # These measure the host's memory and numba's cache.
    if device.type == "cpu":
        long_sequences(single_root)
        first = statistics.median(in_new_process(FIRST_CALL) for _ in range(5))
        print(f"Importing tensorvine and the first call, with compiled code cached: {first:.2f} s")


if __name__ == "__main__":
    main()
