"""The Triton kernels of the span chart.

A sentence's chart has tables of [width, start]. Its list has a row for each width: how many cells
are open, and then their starts. The passes visit those alone, with a program for each sentence.
The two kernels that read the scores have independent cells, so there a program takes one width.
"""

import triton
import triton.language as tl

from tensorvine.kernels.gpu import cells, sums
from tensorvine.kernels.gpu.launch import kernel

# After the tables of `cells` come the top and the total of the sum over a cell's labels. The top is
# NaN if a label's score is faulty. NOTE is the cell's marginal, or in a search its best label.
LABEL_TOP, LABEL_TOTAL, NOTE, TABLES = (tl.constexpr(cells.TABLES.value + n) for n in range(4))


@triton.jit
def open_chart(
    charts: tl.tensor, lists: tl.tensor, lengths: tl.tensor, words: tl.tensor, sentence: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Return a sentence's length, chart and list, and the sizes of the chart's rows and tables."""
    row = words.to(tl.int64)
    table, length = row * row, tl.load(lengths + sentence).to(tl.int64)
    return length, charts + sentence * table * TABLES, lists + sentence * (table + row), row, table


@triton.jit
def listed(
    starts: tl.tensor, first: tl.tensor, count: tl.tensor, lanes: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Take a block from one row of a list. Return which lanes are live, and their starts."""
    lane = tl.arange(0, lanes) + first
    live = lane < count
    return live, tl.load(starts + 1 + lane, live, 0).to(tl.int64)


@triton.jit
def _allowed(
    fixed: tl.tensor | None, place: tl.tensor, live: tl.tensor, label: tl.tensor, labels: tl.tensor
) -> tl.tensor:
    allowed = (label < labels) & live
    if fixed is not None:
        only = tl.load(fixed + place, live, -1)
        allowed &= (only < 0) | (only == label)
    return allowed


@kernel
def list_cells(
    charts: tl.tensor,
    lists: tl.tensor,
    lengths: tl.tensor,
    words: tl.tensor,
    scores: tl.tensor,
    fixed: tl.tensor | None,
    labels: tl.tensor,
    mask: tl.tensor | None,
    terms: tl.constexpr,
    lanes: tl.constexpr,
    best: tl.constexpr,
) -> None:
    """List the open cells, and sum the labels of each."""
    program = tl.program_id(0).to(tl.int64)
    sentence, width = program // words, program % words
    length, chart, rows, row, table = open_chart(charts, lists, lengths, words, sentence)
    own, starts, diagonal = chart + row * width, rows + (row + 1) * width, sentence * table + width

    count = tl.full([], 0, tl.int32)
    for first in range(0, length - width, lanes):
        start = tl.arange(0, lanes) + first
        is_open = start < length - width
        if mask is not None:
            closed = tl.load(mask + diagonal + start * (row + 1), is_open, 1) == 0
            cells.store_closed(own + start, closed, table)
            is_open &= ~closed
        ones = is_open.to(tl.int32)
        tl.store(starts + count + tl.cumsum(ones, 0), start, is_open)
        count += tl.sum(ones, 0)
    tl.store(starts, count)
    # Each lane now reads a start that another thread listed.
    tl.debug_barrier()

    for first in range(0, count, lanes):
        live, start = listed(starts, first, count, lanes)
        place, faults = diagonal + start * (row + 1), tl.full([lanes], 0, tl.int32)
        top, total, choice = sums.no_terms(lanes, charts.dtype.element_ty, best)
        for lowest in range(0, labels, terms):
            label = tl.arange(0, terms)[:, None] + lowest
            allowed = _allowed(fixed, place, live, label, labels)
            found = tl.load(scores + place * labels + label, allowed, sums.NOTHING)
            whole, rest = sums.split(found)
            top, total, choice = sums.add_terms(top, total, choice, whole, rest, lowest, best)
            faults += sums.faults(found)
        tl.store(own + table * LABEL_TOP + start, tl.where(faults == 0, top, sums.NAN), live)
        tl.store(own + table * LABEL_TOTAL + start, total, live)
        if best:
            tl.store(own + table * NOTE + start, choice.to(top.dtype), live)


@kernel
def inside(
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
def outside(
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
            # The cell is the left child of the wider cells at its start.
            counts, after = tl.where(live, most - start, 0), chart + start + (width + 1)
            marginal = cells.gather_marginal(
                whole, rest, after, row, own + row, row, None, counts, most, table, terms
            )
            # The cell is the right child of the wider cells at its end. Idle lanes start at 0.
            before, step = chart + start - 1, row - 1
            marginal += cells.gather_marginal(
                whole, rest, before, step, own + step, step, None, start, most, table, terms
            )
            marginal = tl.where((most == 0) & (total > sums.NOTHING), 1.0, marginal)
            marginal = tl.where(total < sums.INFINITY, marginal, sums.NAN)
            tl.store(own + table * NOTE, marginal, live)
            cells.store_marginal(own, marginal, live, table)
        # Narrower cells gather from the cells of this width, which other threads wrote.
        tl.debug_barrier()


@kernel
def share_labels(
    charts: tl.tensor,
    lists: tl.tensor,
    lengths: tl.tensor,
    words: tl.tensor,
    scores: tl.tensor,
    fixed: tl.tensor | None,
    labels: tl.tensor,
    out: tl.tensor,
    terms: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """Share each open cell's marginal among its labels. Unused cells are not read."""
    program = tl.program_id(0).to(tl.int64)
    sentence, width = program // words, program % words
    _, chart, rows, row, table = open_chart(charts, lists, lengths, words, sentence)
    own, starts, diagonal = chart + row * width, rows + (row + 1) * width, sentence * table + width
    count = tl.load(starts)
    for first in range(0, count, lanes):
        live, start = listed(starts, first, count, lanes)
        marginal = tl.load(own + table * NOTE + start, live, 0.0)
        place, live = diagonal + start * (row + 1), marginal != 0
        top = tl.load(own + table * LABEL_TOP + start, live, 0.0)
        unit = marginal / tl.load(own + table * LABEL_TOTAL + start, live, 1.0)
        for lowest in range(0, labels, terms):
            label = tl.arange(0, terms)[:, None] + lowest
            allowed, entry = _allowed(fixed, place, live, label, labels), place * labels + label
            whole, rest = sums.split(tl.load(scores + entry, allowed, sums.NOTHING))
            tl.store(out + entry, unit * tl.exp(whole - top + rest), allowed)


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
