"""The stratified shuffling test, for whether two parsers differ in F1 by more than chance."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tensorvine.metrics.shares import Stratum

SHUFFLES = 10_000


def shuffling_test(first: Sequence[Stratum], second: Sequence[Stratum]) -> float:
    """Return the two-sided p-value: how often random swaps make as large a difference."""
    ours, theirs = (np.array(side, dtype=np.float64).reshape(-1, 3) for side in (first, second))
    changes = (theirs - ours)[(theirs != ours).any(1)]
    our_total, their_total = ours.sum(0), theirs.sum(0)
    # The margin lets an equal difference count, despite rounding.
    observed = abs(_f1(our_total) - _f1(their_total)) - 1e-12
    generator, as_large = np.random.default_rng(0), 0
    for _ in range(SHUFFLES // 100):
        moved = generator.integers(2, size=(100, len(changes)), dtype=np.bool_) @ changes
        as_large += int((abs(_f1(our_total + moved) - _f1(their_total - moved)) >= observed).sum())
    return (as_large + 1) / (SHUFFLES + 1)


def _f1(counts: NDArray[np.float64]) -> NDArray[np.float64]:
    return 2 * counts[..., 0] / np.maximum(counts[..., 1] + counts[..., 2], 1)
