"""The passes that touch the scores. Their cells are independent, so a program takes one width."""

import triton
import triton.language as tl

from tensorvine.charts.span.gpu.layout import LABEL_TOP, LABEL_TOTAL, NOTE, listed, open_chart
from tensorvine.kernels.gpu import cells, sums
from tensorvine.kernels.gpu.launch import kernel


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
    """Share each open cell's probability among its labels. Cells with none are not read."""
    program = tl.program_id(0).to(tl.int64)
    sentence, width = program // words, program % words
    _, chart, rows, row, table = open_chart(charts, lists, lengths, words, sentence)
    own, starts, diagonal = chart + row * width, rows + (row + 1) * width, sentence * table + width
    count = tl.load(starts)
    for first in range(0, count, lanes):
        live, start = listed(starts, first, count, lanes)
        mass = tl.load(own + table * NOTE + start, live, 0.0)
        place, live = diagonal + start * (row + 1), mass != 0
        top = tl.load(own + table * LABEL_TOP + start, live, 0.0)
        unit = mass / tl.load(own + table * LABEL_TOTAL + start, live, 1.0)
        for lowest in range(0, labels, terms):
            label = tl.arange(0, terms)[:, None] + lowest
            allowed, entry = _allowed(fixed, place, live, label, labels), place * labels + label
            whole, rest = sums.split(tl.load(scores + entry, allowed, sums.NOTHING))
            tl.store(out + entry, unit * tl.exp(whole - top + rest), allowed)
