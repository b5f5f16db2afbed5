"""The best score of every item of one sentence. The items are those of `vine/recurrence.py`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.kernels.cpu.compiling import inlined, routine

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.int64]

RIGHT_HALF, LEFT_HALF, RIGHT_ARC, LEFT_ARC, CLIMBING, DESCENDING = range(6)
SPAN_KINDS = 4


class Chart(NamedTuple):
    """In float64 whatever the input, as the runners-up of a long sentence are very close."""

    spans: Floats  # [kind, last word, width]
    climbing: Floats  # [word]
    descending: Floats
    single_root: bool


@inlined
def covered(chart: Chart, words: int) -> float:
    """The best whole fragments over the first words, if another may follow."""
    if words == 0:
        return 0.0
    return -np.inf if chart.single_root else chart.descending[words - 1]


@inlined
def _improve(best: Floats, parts: Floats, rest: float) -> None:
    if rest > -np.inf:
        for index in range(len(best)):
            term = parts[index] + rest
            best[index] = term if term > best[index] else best[index]


@routine
def _fill_spans(spans: Floats, arcs: Floats, end: int, widest: int) -> bool:
    """The spans that end at one word. Gives False if an arc is NaN or +inf.

    Each item, once it is final, is offered to all the wider ones: that reads rows in order, and
    skips the items that are forbidden.
    """
    k, stop, sound = arcs.shape[1] // 2, widest + 1, True
    right_half, left_half = spans[RIGHT_HALF, end], spans[LEFT_HALF, end]
    right_arc, left_arc = spans[RIGHT_ARC, end], spans[LEFT_ARC, end]
    right_half[0] = left_half[0] = 0.0
    for width in range(1, stop):
        right_half[width] = left_half[width] = right_arc[width] = -np.inf
    for width in range(1, stop):
        start = end - width
        # Until its turn, a right arc holds what lies under it:
        # under(i, j) = max over m of right_half(i, m) + left_half(m + 1, j)
        _improve(right_arc[width:stop], spans[RIGHT_HALF, start], left_half[width - 1])
        rightward, leftward = arcs[end, k - width], arcs[start, k + width]
        sound = sound and rightward < np.inf and leftward < np.inf
        left_arc[width] = right_arc[width] + leftward
        right_arc[width] += rightward
        # left_half(i, j) = max over m of left_half(i, m) + left_arc(m, j)
        _improve(left_half[width:stop], spans[LEFT_HALF, start], left_arc[width])
        # right_half(i, j) = max over m of right_arc(i, m) + right_half(m, j)
        right_half[width] = max(right_half[width], right_arc[width])
        _improve(right_half[width + 1 : stop], spans[RIGHT_ARC, start][1:], right_half[width])
    return sound


@inlined
def _along(spine: Floats, arcs: Floats, end: int, widest: int, best: float) -> float:
    for width in range(1, widest + 1):
        best = max(best, spine[end - width] + arcs[width])
    return best


@routine
def fill(chart: Chart, arcs: Floats, root: Floats) -> float:
    """Gives the best parse's score, or NaN if a score that is not ignored is NaN or +inf."""
    spans, climbing, descending = chart.spans, chart.climbing, chart.descending
    for end in range(len(root)):
        widest = min(end, spans.shape[2] - 1)
        if not (_fill_spans(spans, arcs, end, widest) and root[end] < np.inf):
            return np.nan
        climbing[end] = _along(climbing, spans[LEFT_ARC, end], end, widest, covered(chart, end))
        planted = climbing[end] + root[end]
        descending[end] = _along(descending, spans[RIGHT_ARC, end], end, widest, planted)
    total = descending[len(root) - 1]
    return total if total < np.inf else np.nan
