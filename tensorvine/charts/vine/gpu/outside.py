"""The outside pass over the spans, from the widest down, once the spine has given out its mass."""

import triton.language as tl

from tensorvine.charts.vine.gpu.layout import ARCS, SPINE_MASS, open_chart, spans
from tensorvine.kernels.gpu import cells, sums
from tensorvine.kernels.gpu.launch import kernel


@kernel
def share_chart(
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
    sentence, length, widest, halves, row, table = open_chart(charts, lengths, words, k)
    arc_cells, from_spine = halves + table * ARCS, halves + table * SPINE_MASS
    slots = sentence * sentence_step + origin

    for width in range(widest, -1 if childless_out is not None else 0, -1):
        # No half is as wide as the widest arc, but an empty one is always there.
        count = tl.where((width < widest) | (width == 0), 2 * (length - width), 0)
        for start in range(0, count, lanes):
            live, head, way, here, facing = spans(start, width, length, words, lanes)
            own, most = halves + row * width + here, widest - width
            whole, rest = sums.load_weight(own, table, live)
            ahead = tl.where(way > 0, length - 1 - head, head)
            wider = tl.where(live, tl.minimum(ahead, widest) - width, 0)
            reach = way * (width + 1)
            beyond, next_arcs = halves + facing + reach, arc_cells + row * (width + 1)
            # It is the head's half under a wider arc. There `first` stands for an empty half.
            counts = wider if first is None else tl.where(width == 0, 0, wider)
            parents, step = next_arcs + here, row + way
            mass = cells.gather_marginal(
                whole, rest, beyond, step, parents, row, None, counts, most, table, terms
            )
            # It is the dependent's half under a wider arc that points the other way.
            slot = slots + head * word_step + reach * head_step
            lead = None if first is None else tl.load(first + slot, wider > 0, sums.NOTHING)
            parents = next_arcs + facing + reach
            mass += cells.gather_marginal(
                whole, rest, beyond, step, parents, step, lead, wider, most, table, terms
            )
            # It ends a wider half, after an arc to its head.
            counts = tl.where(live, tl.minimum(length - 1 - ahead, most - 1), 0)
            before, parents, step = arc_cells + row + here - way, own + row - way, row - way
            mass += cells.gather_marginal(
                whole, rest, before, step, parents, step, None, counts, most - 1, table, terms
            )
            cells.store_marginal(own, mass, live & (width > 0), table)
            if childless_out is not None:
                empty = live & (width == 0)
                mass += tl.load(from_spine + here, empty, 0.0)
                tl.store(childless_out + (sentence * words + head) * 2 + (way > 0), mass, empty)
        # The arcs gather from the halves of this width, which other threads wrote.
        tl.debug_barrier()
        for start in range(0, tl.where(width > 0, 2 * (length - width), 0), lanes):
            live, head, way, here, facing = spans(start, width, length, words, lanes)
            place, most, reach = row * width + here, widest - width, way * width
            own = arc_cells + place
            whole, rest = sums.load_weight(own, table, live)
            # It starts a half of its head's, which goes on with its dependent's.
            ahead = tl.where(way > 0, length - 1 - head, head)
            counts = tl.where(live, tl.minimum(ahead - width + 1, most), 0)
            beyond, parents = halves + here + reach, halves + place
            mass = tl.load(from_spine + place, live, 0.0) + cells.gather_marginal(
                whole, rest, beyond, row, parents, row, None, counts, most, table, terms
            )
            unit = cells.store_marginal(own, mass, live, table)
            slot = slots + (head + reach) * word_step - reach * head_step
            tl.store(arcs_out + slot, mass, live)
            if first is not None:
                whole, rest = sums.split(tl.load(first + slot, live, sums.NOTHING))
                inner = halves + row * (width - 1) + facing + reach
                other, other_rest = sums.load_weight(inner, table, live)
                top = tl.load(own + table * cells.TOP, live, sums.INFINITY)
                share = tl.exp(whole + other - top + (rest + other_rest))
                tl.store(first_out + slot, unit * share, live)
        # The narrower halves gather from the arcs of this width.
        tl.debug_barrier()
