"""Where the kernels keep things.

A sentence's chart has tables of [width, side, head], so that neighbouring lanes read neighbouring
floats. Side 0 is left and side 1 is right. Filed by head, the sides mirror each other, and one rule
serves both: with d = -1 or 1 for the side,

    arc(w, h)  = score(h -> h + d w) * sum over t < w of half(t, h) * facing(w - 1 - t, h + d w)
    half(w, h) = sum over t < w of arc(t + 1, h) * half(w - 1 - t, h + d (t + 1))

where `facing` is a half of the other side. Its spine has tables of [word, state] in float64,
as those weights grow with the sentence.
"""

import triton
import triton.language as tl

from tensorvine.kernels.gpu import cells

# The halves' tables come first. Arcs have no width 0, so that row holds each word's offset.
ARCS = cells.TABLES
# The probability that the spine gives each arc, and at width 0 each empty half.
SPINE_MASS = tl.constexpr(2 * cells.TABLES.value)
CHART_TABLES = tl.constexpr(SPINE_MASS.value + 1)

# The climbing items take left arcs and the descending ones right arcs, so a side names each table.
# NOTES tables on are their probabilities, or in a search the widths of their best arcs. PLANTED has
# each word's weight as a root, or in a search the best state before it, and before the end.
NOTES, PLANTED, SPINE_TABLES = tl.constexpr(2), tl.constexpr(4), tl.constexpr(5)


@triton.jit
def open_chart(
    charts: tl.tensor, lengths: tl.tensor, words: tl.tensor, k: tl.tensor
) -> tuple[tl.tensor, ...]:
    """This program's sentence, its length, widest arc and chart, and a row's and table's size."""
    sentence = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + sentence).to(tl.int64)
    row = words.to(tl.int64) * 2
    table = row * (k + 1)
    chart = charts + sentence * table * CHART_TABLES
    return sentence, length, tl.minimum(length - 1, k), chart, row, table


@triton.jit
def open_spine(
    spines: tl.tensor, sentence: tl.tensor, words: tl.tensor, states: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """A sentence's spine, and the size of its tables."""
    table = (words.to(tl.int64) + 1) * states
    return spines + sentence * table * SPINE_TABLES, table


@triton.jit
def spans(
    first: tl.tensor, width: tl.tensor, length: tl.tensor, words: tl.tensor, lanes: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """A block of the 2 * (length - width) spans of one width: the left ones, then the right ones.

    Gives which lanes are live, their heads and directions, and the places in a row of the head's
    cell on this side and on the other.
    """
    lane, count = tl.arange(0, lanes).to(tl.int64) + first, length - width
    right = lane >= count
    head = tl.where(right, lane - count, lane + width)
    here, facing = tl.where(right, head + words, head), tl.where(right, head, head + words)
    return lane < count * 2, head, tl.where(right, 1, -1).to(tl.int64), here, facing
