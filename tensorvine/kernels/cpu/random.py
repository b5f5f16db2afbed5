"""Random numbers that depend on a seed and a counter alone, and so not on the threads."""

import numpy as np
import torch

from tensorvine.kernels.cpu.arrays import Integers
from tensorvine.kernels.cpu.compiling import inlined


def draw_seeds(*samples: int) -> Integers:
    """Draw a seed for each sample, so that no sample depends on which thread or job makes it."""
    return torch.randint(2**62, samples, device="cpu").numpy()


@inlined
def uniform(seed: int, draw: int) -> float:
    """Return output number `draw` of SplitMix64 (Steele, Lea and Flood, 2014), in [0, 1)."""
    bits = np.uint64(seed) + np.uint64(draw) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
