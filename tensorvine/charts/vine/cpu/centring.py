"""Takes each word's best score off its arcs and roots.

Every parse gives a word exactly one head, so this moves all their scores alike. It keeps float32
from spending its digits on what they share, such as a word masked with -1e9 throughout.
"""

import numpy as np

from tensorvine.charts.vine.cpu.layout import (
    LANES,
    LEFT_ARC,
    RIGHT_ARC,
    Layout,
    offset_row,
    root_row,
    row,
    row_size,
)
from tensorvine.charts.vine.cpu.task import Memory
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.vectors import maximum, view

# Sums are exact on smaller scores than this, and subtracting would only round them.
_LARGE = 2.0**16


@inlined
def _sweep_row(memory: Memory, start: int, size: int, first_offset: int, subtract: bool) -> None:
    scores, offsets = view(memory.chart, start, LANES), view(memory.chart, first_offset, LANES)
    for at in range(0, size, LANES):
        if subtract:
            scores[at] = scores[at] - offsets[at]
        else:
            offsets[at] = maximum(scores[at], offsets[at])


@inlined
def _sweep(layout: Layout, memory: Memory, subtract: bool) -> None:
    """Meet each score with its dependent's offset: to raise the offset, or to subtract it."""
    offsets = offset_row(layout)
    for width in range(1, layout.k + 1):
        size, right_ends = row_size(layout, width), offsets + width * layout.group
        _sweep_row(memory, row(layout, LEFT_ARC, width), size, offsets, subtract)
        _sweep_row(memory, row(layout, RIGHT_ARC, width), size, right_ends, subtract)
    for state in range(layout.states):
        _sweep_row(memory, root_row(layout, state), layout.pitch, offsets, subtract)


@routine
def centre(layout: Layout, memory: Memory) -> None:
    offsets = memory.chart[offset_row(layout) : offset_row(layout) + layout.pitch]
    offsets[:] = -np.inf
    _sweep(layout, memory, False)
    smallest, needed = _LARGE if memory.summing else 0.0, False
    for at in range(len(offsets)):
        worthwhile = smallest < abs(offsets[at]) < np.inf
        offsets[at] = offsets[at] if worthwhile else 0
        needed |= worthwhile
    if needed:
        _sweep(layout, memory, True)


@inlined
def total_offset(layout: Layout, memory: Memory, lane: int, length: int) -> float:
    """What `centre` took off one member's parses in this window. The end counts as a word."""
    total = 0.0
    for word in range(layout.start, min(layout.stop, length + 1 - layout.origin)):
        total += memory.chart[offset_row(layout) + word * layout.group + lane]
    return total
