"""The inside and outside passes and the backtrace. One program takes one sentence."""

import triton.language as tl

from tensorvine.charts.span.gpu.layout import LABEL_TOP, LABEL_TOTAL, NOTE, listed, open_chart
from tensorvine.kernels.gpu import cells, sums
from tensorvine.kernels.gpu.launch import kernel


@kernel
def fill_chart(
    charts: tl.tensor,
    lists: tl.tensor,
    lengths: tl.tensor,
    words: tl.tensor,
    totals: tl.tensor,
    terms: tl.constexpr,
    lanes: tl.constexpr,
    best: tl.constexpr,
) -> None:
    sentence = tl.program_id(0).to(tl.int64)
    length, chart, rows, row, table = open_chart(charts, lists, lengths, words, sentence)
    offsets = tl.full([lanes], 0, tl.float64)
    for width in range(length):
        starts = rows + (row + 1) * width
        count = tl.load(starts)
        for first in range(0, count, lanes):
            live, start = listed(starts, first, count, lanes)
            lefts = chart + start
            own = lefts + row * width
            # span(i, j) = weight(i, j) * sum over m of span(i, m) * span(m + 1, j)
            top, total, choice = cells.sum_products(
                lefts, row, own + (1 - row), 1 - row, None, width, live, table, terms, best
            )
            if width == 0:
                top = tl.full([lanes], 0, top.dtype)
                total = top if best else top + 1
            # Every tree has the words and the whole sentence. Taking their scores out saves the
            # digits of the others, and takes a fault's NaN out to the total too.
            score = tl.load(own + table * LABEL_TOP, live, 0.0)
            shared = (width == 0) | (width == length - 1) | (score != score)
            offset = tl.where(shared, sums.finite(score), 0.0)
            offsets += offset.to(tl.float64)
            labelled = tl.load(own + table * LABEL_TOTAL, live, 0.0)
            whole, rest = sums.finish(score - offset, labelled, 0.0, 0.0, best)
            cells.store_sum(own, top, total, choice, whole, rest, live, table, best)
        # Wider cells, and the total, read the cells of this width, which other threads wrote.
        tl.debug_barrier()
    root = chart + row * (length - 1)
    weight = tl.load(root).to(tl.float64) + tl.load(root + table).to(tl.float64)
    tl.store(totals + sentence, weight + tl.sum(offsets, 0))


@kernel
def share_chart(
    charts: tl.tensor,
    lists: tl.tensor,
    lengths: tl.tensor,
    words: tl.tensor,
    totals: tl.tensor,
    terms: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    sentence = tl.program_id(0).to(tl.int64)
    length, chart, rows, row, table = open_chart(charts, lists, lengths, words, sentence)
    total = tl.load(totals + sentence)
    for most in range(length):
        width = length - 1 - most
        starts = rows + (row + 1) * width
        count = tl.load(starts)
        for first in range(0, count, lanes):
            live, start = listed(starts, first, count, lanes)
            own = chart + row * width + start
            whole, rest = sums.load_weight(own, table, live)
            # It is the left child of the wider cells at its start.
            counts, after = tl.where(live, most - start, 0), chart + start + (width + 1)
            mass = cells.gather_marginal(
                whole, rest, after, row, own + row, row, None, counts, most, table, terms
            )
            # It is the right child of the wider cells at its end. Idle lanes start at 0.
            before, step = chart + start - 1, row - 1
            mass += cells.gather_marginal(
                whole, rest, before, step, own + step, step, None, start, most, table, terms
            )
            mass = tl.where((most == 0) & (total > sums.NOTHING), 1.0, mass)
            mass = tl.where(total < sums.INFINITY, mass, sums.NAN)
            tl.store(own + table * NOTE, mass, live)
            cells.store_marginal(own, mass, live, table)
        # Narrower cells gather from the cells of this width, which other threads wrote.
        tl.debug_barrier()


@kernel
def trace_tree(
    charts: tl.tensor,
    lists: tl.tensor,
    lengths: tl.tensor,
    words: tl.tensor,
    totals: tl.tensor,
    all_cells: tl.tensor,
    all_labels: tl.tensor,
) -> None:
    """List the best tree's spans, each before its children. The list is its own queue."""
    sentence = tl.program_id(0).to(tl.int64)
    length, chart, _, row, table = open_chart(charts, lists, lengths, words, sentence)
    tree, labels = all_cells + sentence * (2 * row - 1), all_labels + sentence * (2 * row - 1)
    if tl.abs(tl.load(totals + sentence)) < sums.INFINITY:
        tl.store(tree, length - 1)
        for span in range(2 * length - 1):
            # One thread wrote this span, and all of them read it.
            tl.debug_barrier()
            cell = tl.load(tree + span)
            start, end = cell // row, cell % row
            own = chart + row * (end - start) + start
            tl.store(labels + span, tl.load(own + table * NOTE).to(tl.int64))
            if start < end:
                left_words = tl.load(own + table * cells.CHOICE).to(tl.int64) + 1
                tl.store(tree + span + 1, start * (row + 1) + left_words - 1)
                tl.store(tree + span + 2 * left_words, cell + left_words * row)
