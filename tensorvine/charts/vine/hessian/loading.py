"""Makes the upstream that has been loaded beside a chart's scores fit to be its means."""

import numpy as np

from tensorvine.charts.vine.cpu.layout import (
    LANES,
    LEFT_ARC,
    LEFT_FIRST,
    LEFT_HALF,
    RIGHT_ARC,
    RIGHT_FIRST,
    RIGHT_HALF,
    Layout,
    gate_row,
    join_row,
    offset_row,
    root_row,
    row,
    row_size,
)
from tensorvine.charts.vine.cpu.task import Floats
from tensorvine.charts.vine.cpu.transfer import fill
from tensorvine.kernels.cpu.compiling import routine
from tensorvine.kernels.cpu.derivatives import shared_part
from tensorvine.kernels.cpu.vectors import maximum, minimum, view, where

# What a sweep does with the values of a row.
_BOUND, _CENTRE, _CLEAR = range(3)


@routine
def _sweep(chart: Floats, twin: Floats, start: int, size: int, words: int, action: int) -> None:
    """Each value's dependent has its bounds from `words` on, in the twin's first two planes."""
    scores, values = view(chart, start, LANES), view(twin, start, LANES)
    lowest, highest = view(twin, words, LANES), view(twin, words + len(twin) // 3, LANES)
    for at in range(0, size, LANES):
        allowed, value = scores[at] > -np.inf, values[at]
        if action == _BOUND:
            lowest[at] = minimum(where(allowed, value, np.inf), lowest[at])
            highest[at] = maximum(where(allowed, value, -np.inf), highest[at])
        elif action == _CENTRE:
            values[at] = where(allowed, value - shared_part(lowest[at], highest[at]), 0.0)
        else:
            values[at] = where(allowed, value, 0.0)


@routine
def settle_upstream(layout: Layout, chart: Floats, twin: Floats) -> None:
    """Clear it wherever the score is -inf, and centre it for each word, which takes one head."""
    words, pitch = offset_row(layout), layout.pitch
    fill(twin, words, pitch, np.inf)
    fill(twin, words + len(twin) // 3, pitch, -np.inf)
    for action in range(_BOUND, _CENTRE + 1):
        for width in range(1, layout.k + 1):
            size, right_ends = row_size(layout, width), words + width * layout.group
            _sweep(chart, twin, row(layout, LEFT_ARC, width), size, words, action)
            _sweep(chart, twin, row(layout, RIGHT_ARC, width), size, right_ends, action)
        for state in range(layout.states):
            _sweep(chart, twin, root_row(layout, state), pitch, words, action)

    _sweep(chart, twin, join_row(layout), pitch, words, _CLEAR)
    fill(twin, gate_row(layout, 0), layout.states * pitch, 0.0)
    for table in range(RIGHT_HALF, LEFT_HALF + 1):
        _sweep(chart, twin, row(layout, table, 0), row_size(layout, 0) + LANES, words, _CLEAR)
    for width in range(1, layout.k + 1):
        size = row_size(layout, width)
        # Shifted reads overlap the vector past a row's end.
        for table in range(RIGHT_HALF, LEFT_ARC + 1):
            fill(twin, row(layout, table, width) + size, LANES, 0.0)
        for table in range(RIGHT_FIRST, LEFT_FIRST + 1 if layout.valence else 0):
            _sweep(chart, twin, row(layout, table, width), size, words, _CLEAR)
