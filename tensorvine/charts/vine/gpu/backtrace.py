"""Reads off the best parse: back along the spine, and then down through all its arcs at once."""

import triton.language as tl

from tensorvine.charts.vine.gpu.layout import ARCS, NOTES, PLANTED, open_chart, open_spine, spans
from tensorvine.kernels.gpu import sums
from tensorvine.kernels.gpu.cells import CHOICE, MARK
from tensorvine.kernels.gpu.launch import kernel


@kernel
def trace_heads(
    charts: tl.tensor,
    lengths: tl.tensor,
    words: tl.tensor,
    k: tl.tensor,
    spines: tl.tensor,
    totals: tl.tensor,
    states: tl.tensor,
    all_heads: tl.tensor,
    lanes: tl.constexpr,
) -> None:
    sentence, length, widest, halves, row, table = open_chart(charts, lengths, words, k)
    spine, size = open_spine(spines, sentence, words, states)
    heads, arcs = all_heads + sentence * words, halves + table * ARCS
    half_marks, arc_marks = halves + table * MARK, arcs + table * MARK

    if tl.abs(tl.load(totals + sentence)) < sums.INFINITY:
        word, side = length - 1, tl.full([], 1, tl.int64)
        state = tl.load(spine + size * PLANTED + length).to(tl.int64)
        while word >= 0:
            step = tl.load(spine + size * (side + NOTES) + word * states + state).to(tl.int64)
            if step > 0:
                tl.store(arc_marks + row * step + word + side * (words - step), 1.0)
                word -= step
            elif side == 1:
                tl.store(heads + word, 0)
                state = tl.load(spine + size * PLANTED + word).to(tl.int64)
                side -= 1
            else:
                word -= 1
                side += 1

        # A parse has each cell at most once, so no two lanes mark the same one.
        for width in range(widest, 0, -1):
            # The arcs of this width were marked by the spine and by halves, in other threads.
            tl.debug_barrier()
            for start in range(0, 2 * (length - width), lanes):
                live, head, way, here, facing = spans(start, width, length, words, lanes)
                place, reach = row * width + here, way * width
                marked = tl.load(arc_marks + place, live, 0.0) != 0
                term = tl.load(arcs + table * CHOICE + place, marked, 0.0).to(tl.int64)
                tl.store(heads + head + reach, head + 1, marked)
                tl.store(half_marks + row * term + here, 1.0, marked)
                tl.store(half_marks + row * (width - 1 - term) + facing + reach, 1.0, marked)
            # The halves one narrower were marked by those arcs and by wider halves.
            tl.debug_barrier()
            for start in range(0, tl.where(width > 1, 2 * (length - width + 1), 0), lanes):
                live, _, way, here, _ = spans(start, width - 1, length, words, lanes)
                place = row * (width - 1) + here
                marked = tl.load(half_marks + place, live, 0.0) != 0
                reach = tl.load(halves + table * CHOICE + place, marked, 0.0).to(tl.int64) + 1
                tl.store(arc_marks + row * reach + here, 1.0, marked)
                tl.store(half_marks + place + (way - row) * reach, 1.0, marked)
