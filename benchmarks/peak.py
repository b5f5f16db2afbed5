"""The machine's float32 multiply-add peak, measured with the kernels' own vectors."""

import numba
import numpy as np
import torch

from benchmarks.timing import side_by_side
from tensorvine.kernels.cpu.vectors import view

_STEPS, _WIDTH = 2_000_000, 192


@numba.njit
def _multiply_add(data: np.ndarray) -> None:
    # Twelve AVX-512 registers' worth of independent chains, which hides the latency.
    memory = view(data, 0, 64)
    first, second, third = memory[0], memory[64], memory[128]
    for _ in range(_STEPS):
        first, second, third = first * 0.5 + 1.0, second * 0.5 + 1.0, third * 0.5 + 1.0
    memory[0], memory[64], memory[128] = first, second, third


def multiply_adds_per_second() -> float:
    """One core's peak, times torch's threads."""
    data = np.ones(_WIDTH, dtype=np.float32)
    seconds = side_by_side({"peak": lambda: _multiply_add(data)})["peak"]
    return torch.get_num_threads() * _STEPS * _WIDTH / seconds
