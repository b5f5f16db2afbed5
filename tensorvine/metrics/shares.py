"""Counts as percentages."""

from typing import NamedTuple


class Stratum(NamedTuple):
    """The counts behind a precision and a recall, of one sentence or of many."""

    matched: int
    gold: int
    predicted: int


def percent(part: int, whole: int) -> float:
    return 100 * part / whole if whole else 0.0


def precision_and_recall(counts: Stratum) -> dict[str, float]:
    return {
        "precision": percent(counts.matched, counts.predicted),
        "recall": percent(counts.matched, counts.gold),
        "f1": percent(2 * counts.matched, counts.predicted + counts.gold),
    }
