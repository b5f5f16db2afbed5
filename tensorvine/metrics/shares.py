"""Precision and recall from counts, and the shuffling test of a difference in F1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class MatchCounts(NamedTuple):
    """The counts behind a precision and a recall, of one sentence or of many."""

    matched: int
    gold: int
    predicted: int


def percent(part: int, whole: int) -> float:
    return 100 * part / whole if whole else 0.0


def precision_and_recall(counts: MatchCounts) -> dict[str, float]:
    return {
        "precision": percent(counts.matched, counts.predicted),
        "recall": percent(counts.matched, counts.gold),
        "f1": percent(2 * counts.matched, counts.predicted + counts.gold),
    }


SHUFFLES = 10_000


def shuffling_test(first: Sequence[MatchCounts], second: Sequence[MatchCounts]) -> float:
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
