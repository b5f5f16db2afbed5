"""The inside pass over the spans, and the same for a search. One program fills one sentence."""

import triton.language as tl

from tensorvine.charts.vine.gpu.layout import ARCS, open_chart, spans
from tensorvine.kernels.gpu import cells, sums
from tensorvine.kernels.gpu.launch import kernel


@kernel
def fill_chart(
    charts: tl.tensor,
    lengths: tl.tensor,
    words: tl.tensor,
    k: tl.tensor,
    arcs: tl.tensor,
    first: tl.tensor | None,
    origin: tl.tensor,
    sentence_step: tl.tensor,
    word_step: tl.tensor,
    head_step: tl.tensor,
    root: tl.tensor,
    childless: tl.tensor | None,
    states: tl.tensor,
    terms: tl.constexpr,
    lanes: tl.constexpr,
    best: tl.constexpr,
) -> None:
    sentence, length, widest, halves, row, table = open_chart(charts, lengths, words, k)
    arc_cells, slots = halves + table * ARCS, sentence * sentence_step + origin

    # Every parse gives a word one head, so taking its best score off them all moves all parses
    # alike, and saves the digits of a word that is masked with -1e9 throughout. That offset is NaN
    # if any score of the word is faulty.
    for start in range(0, length, lanes):
        word = tl.arange(0, lanes).to(tl.int64) + start
        live, flat, term = word < length, sentence * words + word, tl.arange(0, terms)[:, None]
        top = tl.full([lanes], sums.NOTHING, charts.dtype.element_ty)
        faults = tl.full([lanes], 0, tl.int32)
        for nearest in range(-widest, widest + 1, terms):
            reach = term.to(tl.int64) + nearest
            head, slot = word + reach, slots + word * word_step + reach * head_step
            used = live & (reach != 0) & (reach <= widest) & (head >= 0) & (head < length)
            scores = tl.load(arcs + slot, used, sums.NOTHING)
            top, faults = tl.maximum(top, tl.max(scores, 0)), faults + sums.faults(scores)
            if first is not None:
                faults += sums.faults(tl.load(first + slot, used, 0.0))
        for lowest in range(0, states, terms):
            state = term + lowest
            roots = tl.load(root + flat * states + state, live & (state < states), sums.NOTHING)
            top, faults = tl.maximum(top, tl.max(roots, 0)), faults + sums.faults(roots)
        side = tl.arange(0, 2)[:, None].to(tl.int64)
        if childless is None:
            empty = tl.full([2, lanes], 0, top.dtype)
        else:
            empty = tl.load(childless + flat * 2 + side, live[None, :], 0.0)
            faults += sums.faults(empty)
        empty_whole, empty_rest = sums.split(empty)
        empties = halves + side * words + word
        sums.store_weight(empties, table, empty_whole, empty_rest, live[None, :])
        offset = tl.where(faults == 0, sums.finite(tl.floor(top + 0.5)), sums.NAN)
        tl.store(arc_cells + word, offset, live)

    for width in range(1, widest + 1):
        # The arcs read the offsets and the narrower halves, which other threads wrote.
        tl.debug_barrier()
        for start in range(0, 2 * (length - width), lanes):
            live, head, way, here, facing = spans(start, width, length, words, lanes)
            reach = way * width
            slot = slots + (head + reach) * word_step - reach * head_step
            lead = None if first is None else tl.load(first + slot, live, sums.NOTHING)
            others = halves + row * (width - 1) + facing + reach
            top, total, choice = cells.sum_products(
                halves + here, row, others, -row, lead, width, live, table, terms, best
            )
            whole, rest = sums.split(tl.load(arcs + slot, live, sums.NOTHING))
            whole -= tl.load(arc_cells + head + reach, live, 0.0)
            filled = arc_cells + row * width + here
            cells.store_sum(filled, top, total, choice, whole, rest, live, table, best)
        # The halves read the arcs of this width.
        tl.debug_barrier()
        for start in range(0, tl.where(width < widest, 2 * (length - width), 0), lanes):
            live, _, way, here, _ = spans(start, width, length, words, lanes)
            ones, others = arc_cells + row + here, halves + row * (width - 1) + here + way
            top, total, choice = cells.sum_products(
                ones, row, others, way - row, None, width, live, table, terms, best
            )
            filled = halves + row * width + here
            cells.store_sum(filled, top, total, choice, 0.0, 0.0, live, table, best)
