"""The layout of the chart, and the passes over its spans. One program takes one sentence.

A sentence's chart has tables of [width, side, head], so that neighbouring lanes read neighbouring
floats. Side 0 is left and side 1 is right. With spans filed by head the sides mirror each other,
and one rule serves both. Let d be -1 or 1 for the side, and `facing` the other side's `complete`:

    incomplete(w, h) = score(h -> h + d w) * sum over t < w of
                       complete(t, h) * facing(w - 1 - t, h + d w)
    complete(w, h)   = sum over t < w of incomplete(t + 1, h) * complete(w - 1 - t, h + d (t + 1))

The spine has tables of [word, state] in float64, as those weights grow with the sentence.
"""

import triton
import triton.language as tl

from tensorvine.kernels.gpu import cells, sums
from tensorvine.kernels.gpu.cells import CHOICE, MARK
from tensorvine.kernels.gpu.launch import kernel

# The complete spans' tables come first. Incomplete spans have no width 0, so that row holds the
# offset that is subtracted from each word's scores.
INCOMPLETE = cells.TABLES
# The marginal that the spine gives each incomplete span, and at width 0 each complete one.
FROM_SPINE = tl.constexpr(2 * cells.TABLES.value)
CHART_TABLES = tl.constexpr(FROM_SPINE.value + 1)

# The spine's first two tables are its climbing and descending items, which take the arcs of side 0
# and 1. The two NOTES tables hold their marginals, or in Viterbi search their best arcs' widths.
# ROOTED holds each word's weight as a root, or in a search the best state before it.
NOTES, ROOTED, SPINE_TABLES = tl.constexpr(2), tl.constexpr(4), tl.constexpr(5)


@triton.jit
def open_chart(
    charts: tl.tensor, lengths: tl.tensor, words: tl.tensor, k: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Return the program's sentence, length, widest arc and chart, and a row's and table's size."""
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
    """Return a sentence's spine, and the size of its tables."""
    table = (words.to(tl.int64) + 1) * states
    return spines + sentence * table * SPINE_TABLES, table


@triton.jit
def spans(
    first: tl.tensor, width: tl.tensor, length: tl.tensor, words: tl.tensor, lanes: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """Take a block of the 2 * (length - width) spans of one width: left ones, then right ones.

    Return which lanes are live, their heads, the signs of their directions, and the places in a row
    of the head's cell on this side and on the other.
    """
    lane, count = tl.arange(0, lanes).to(tl.int64) + first, length - width
    right = lane >= count
    head = tl.where(right, lane - count, lane + width)
    here, facing = tl.where(right, head + words, head), tl.where(right, head, head + words)
    return lane < count * 2, head, tl.where(right, 1, -1).to(tl.int64), here, facing


@kernel
def inside_spans(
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
    """Run Eisner's algorithm, for sums or for the `best` parse."""
    sentence, length, widest, complete, row, table = open_chart(charts, lengths, words, k)
    incomplete, slots = complete + table * INCOMPLETE, sentence * sentence_step + origin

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
        empties = complete + side * words + word
        sums.store_weight(empties, table, empty_whole, empty_rest, live[None, :])
        offset = tl.where(faults == 0, sums.finite(tl.floor(top + 0.5)), sums.NAN)
        tl.store(incomplete + word, offset, live)

    for width in range(1, widest + 1):
        # Incomplete spans read the offsets and narrower complete spans, which other threads wrote.
        tl.debug_barrier()
        for start in range(0, 2 * (length - width), lanes):
            live, head, sign, here, facing = spans(start, width, length, words, lanes)
            reach = sign * width
            slot = slots + (head + reach) * word_step - reach * head_step
            lead = None if first is None else tl.load(first + slot, live, sums.NOTHING)
            others = complete + row * (width - 1) + facing + reach
            top, total, choice = cells.sum_products(
                complete + here, row, others, -row, lead, width, live, table, terms, best
            )
            whole, rest = sums.split(tl.load(arcs + slot, live, sums.NOTHING))
            whole -= tl.load(incomplete + head + reach, live, 0.0)
            filled = incomplete + row * width + here
            cells.store_sum(filled, top, total, choice, whole, rest, live, table, best)
        # Complete spans read the incomplete ones of this width.
        tl.debug_barrier()
        for start in range(0, tl.where(width < widest, 2 * (length - width), 0), lanes):
            live, _, sign, here, _ = spans(start, width, length, words, lanes)
            ones, others = incomplete + row + here, complete + row * (width - 1) + here + sign
            top, total, choice = cells.sum_products(
                ones, row, others, sign - row, None, width, live, table, terms, best
            )
            filled = complete + row * width + here
            cells.store_sum(filled, top, total, choice, 0.0, 0.0, live, table, best)


@kernel
def outside_spans(
    charts: tl.tensor,
    lengths: tl.tensor,
    words: tl.tensor,
    k: tl.tensor,
    first: tl.tensor | None,
    origin: tl.tensor,
    sentence_step: tl.tensor,
    word_step: tl.tensor,
    head_step: tl.tensor,
    arcs_out: tl.tensor,
    first_out: tl.tensor | None,
    childless_out: tl.tensor | None,
    terms: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """Gather marginals from the widest spans down, once the spine has given out its own."""
    sentence, length, widest, complete, row, table = open_chart(charts, lengths, words, k)
    incomplete, from_spine = complete + table * INCOMPLETE, complete + table * FROM_SPINE
    slots = sentence * sentence_step + origin

    for width in range(widest, -1 if childless_out is not None else 0, -1):
        # No complete span is as wide as the widest arc, but an empty one is always there.
        count = tl.where((width < widest) | (width == 0), 2 * (length - width), 0)
        for start in range(0, count, lanes):
            live, head, sign, here, facing = spans(start, width, length, words, lanes)
            own, most = complete + row * width + here, widest - width
            whole, rest = sums.load_weight(own, table, live)
            ahead = tl.where(sign > 0, length - 1 - head, head)
            wider = tl.where(live, tl.minimum(ahead, widest) - width, 0)
            reach = sign * (width + 1)
            beyond, next_arcs = complete + facing + reach, incomplete + row * (width + 1)
            # The span is the head's part under a wider arc. There `first` replaces an empty one.
            counts = wider if first is None else tl.where(width == 0, 0, wider)
            parents, step = next_arcs + here, row + sign
            marginal = cells.gather_marginal(
                whole, rest, beyond, step, parents, row, None, counts, most, table, terms
            )
            # The span is the dependent's part under a wider arc that points the other way.
            slot = slots + head * word_step + reach * head_step
            lead = None if first is None else tl.load(first + slot, wider > 0, sums.NOTHING)
            parents = next_arcs + facing + reach
            marginal += cells.gather_marginal(
                whole, rest, beyond, step, parents, step, lead, wider, most, table, terms
            )
            # The span ends a wider complete one, after an arc to its head.
            counts = tl.where(live, tl.minimum(length - 1 - ahead, most - 1), 0)
            before, parents, step = incomplete + row + here - sign, own + row - sign, row - sign
            marginal += cells.gather_marginal(
                whole, rest, before, step, parents, step, None, counts, most - 1, table, terms
            )
            cells.store_marginal(own, marginal, live & (width > 0), table)
            if childless_out is not None:
                empty = live & (width == 0)
                marginal += tl.load(from_spine + here, empty, 0.0)
                entry = childless_out + (sentence * words + head) * 2 + (sign > 0)
                tl.store(entry, marginal, empty)
        # Incomplete spans gather from the complete ones of this width, which other threads wrote.
        tl.debug_barrier()
        for start in range(0, tl.where(width > 0, 2 * (length - width), 0), lanes):
            live, head, sign, here, facing = spans(start, width, length, words, lanes)
            place, most, reach = row * width + here, widest - width, sign * width
            own = incomplete + place
            whole, rest = sums.load_weight(own, table, live)
            # The span starts a complete one of its head's, which goes on with its dependent's.
            ahead = tl.where(sign > 0, length - 1 - head, head)
            counts = tl.where(live, tl.minimum(ahead - width + 1, most), 0)
            beyond, parents = complete + here + reach, complete + place
            marginal = tl.load(from_spine + place, live, 0.0) + cells.gather_marginal(
                whole, rest, beyond, row, parents, row, None, counts, most, table, terms
            )
            unit = cells.store_marginal(own, marginal, live, table)
            slot = slots + (head + reach) * word_step - reach * head_step
            tl.store(arcs_out + slot, marginal, live)
            if first is not None:
                whole, rest = sums.split(tl.load(first + slot, live, sums.NOTHING))
                inner = complete + row * (width - 1) + facing + reach
                other, other_rest = sums.load_weight(inner, table, live)
                top = tl.load(own + table * cells.TOP, live, sums.INFINITY)
                share = tl.exp(whole + other - top + (rest + other_rest))
                tl.store(first_out + slot, unit * share, live)
        # Narrower complete spans gather from the incomplete ones of this width.
        tl.debug_barrier()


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
    """Read the best parse: back along the spine, and then down through all its arcs at once."""
    sentence, length, widest, complete, row, table = open_chart(charts, lengths, words, k)
    spine, size = open_spine(spines, sentence, words, states)
    heads, arcs = all_heads + sentence * words, complete + table * INCOMPLETE
    complete_marks, arc_marks = complete + table * MARK, arcs + table * MARK

    if tl.abs(tl.load(totals + sentence)) < sums.INFINITY:
        word, side = length - 1, tl.full([], 1, tl.int64)
        state = tl.load(spine + size * ROOTED + length).to(tl.int64)
        while word >= 0:
            step = tl.load(spine + size * (side + NOTES) + word * states + state).to(tl.int64)
            if step > 0:
                tl.store(arc_marks + row * step + word + side * (words - step), 1.0)
                word -= step
            elif side == 1:
                tl.store(heads + word, 0)
                state = tl.load(spine + size * ROOTED + word).to(tl.int64)
                side -= 1
            else:
                word -= 1
                side += 1

        # A parse has each cell at most once, so no two lanes mark the same one.
        for width in range(widest, 0, -1):
            # Other threads marked the incomplete spans of this width, from the spine or above.
            tl.debug_barrier()
            for start in range(0, 2 * (length - width), lanes):
                live, head, sign, here, facing = spans(start, width, length, words, lanes)
                place, reach = row * width + here, sign * width
                marked = tl.load(arc_marks + place, live, 0.0) != 0
                term = tl.load(arcs + table * CHOICE + place, marked, 0.0).to(tl.int64)
                tl.store(heads + head + reach, head + 1, marked)
                tl.store(complete_marks + row * term + here, 1.0, marked)
                tl.store(complete_marks + row * (width - 1 - term) + facing + reach, 1.0, marked)
            # Those, and wider complete spans, marked the complete spans one narrower.
            tl.debug_barrier()
            for start in range(0, tl.where(width > 1, 2 * (length - width + 1), 0), lanes):
                live, _, sign, here, _ = spans(start, width - 1, length, words, lanes)
                place = row * (width - 1) + here
                marked = tl.load(complete_marks + place, live, 0.0) != 0
                reach = tl.load(complete + table * CHOICE + place, marked, 0.0).to(tl.int64) + 1
                tl.store(arc_marks + row * reach + here, 1.0, marked)
                tl.store(complete_marks + place + (sign - row) * reach, 1.0, marked)
