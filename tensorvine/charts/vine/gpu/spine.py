"""The spine of `vine/recurrence.py`, forwards and back. Lanes are the root model's states."""

import triton
import triton.language as tl

from tensorvine.charts.vine.gpu.spans import (
    FROM_SPINE,
    INCOMPLETE,
    NOTES,
    ROOTED,
    open_chart,
    open_spine,
)
from tensorvine.kernels.gpu import sums
from tensorvine.kernels.gpu.launch import kernel


@triton.jit
def _weight(cells: tl.tensor, table: tl.tensor, mask: tl.tensor) -> tl.tensor:
    whole, rest = sums.load_weight(cells, table, mask)
    return whole.to(tl.float64) + rest.to(tl.float64)


@triton.jit
def _no_dependent(childless: tl.tensor | None, flat: tl.tensor, side: tl.constexpr) -> tl.tensor:
    return 0.0 if childless is None else tl.load(childless + flat * 2 + side).to(tl.float64)


@triton.jit
def _leads_to(root_states: tl.tensor | None, flat: tl.tensor) -> tl.tensor:
    return 0 if root_states is None else tl.load(root_states + flat)


@triton.jit
def _over_states(weights: tl.tensor, best: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Return the sum of the weights, and what to note in the ROOTED table."""
    if best:
        total, choice = tl.max(weights, 0, return_indices=True)
        note = choice.to(tl.float64)
    else:
        total = tl.max(weights, 0)
        if weights.shape[0] > 1:
            total += tl.log(tl.sum(tl.exp(weights - sums.finite(total)), 0))
        note = total
    return total, note


@triton.jit
def _arrive(
    own: tl.tensor,
    items: tl.tensor,
    arcs: tl.tensor,
    arc_step: tl.tensor,
    count: tl.tensor,
    live: tl.tensor,
    states: tl.tensor,
    table: tl.tensor,
    spine_table: tl.tensor,
    terms: tl.constexpr,
    best: tl.constexpr,
) -> tl.tensor:
    """Fill a word's items: `own`, plus those up to `count` words back, each times its arc."""
    top, total = own, tl.full(own.shape, 0 if best else 1, tl.float64)
    choice = tl.full(own.shape, 0, tl.int32)
    for first in range(1, count + 1, terms):
        width = tl.arange(0, terms)[:, None].to(tl.int64) + first
        near = width <= count
        weights = tl.load(items - width * states, near & live, sums.NOTHING)
        weights += _weight(arcs + width * arc_step, table, near)
        top, total, choice = sums.add_terms(top, total, choice, weights, 0.0, first, best)
    if best:
        tl.store(items + spine_table * NOTES, choice.to(tl.float64), live)
    else:
        top += tl.log(total)
    tl.store(items, top, live)
    return top


@kernel
def inside_spine(
    charts: tl.tensor,
    lengths: tl.tensor,
    words: tl.tensor,
    k: tl.tensor,
    spines: tl.tensor,
    totals: tl.tensor,
    states: tl.tensor,
    root: tl.tensor,
    childless: tl.tensor | None,
    final: tl.tensor | None,
    root_states: tl.tensor | None,
    single_root: tl.tensor,
    terms: tl.constexpr,
    lanes: tl.constexpr,
    best: tl.constexpr,
) -> None:
    sentence, length, widest, chart, row, table = open_chart(charts, lengths, words, k)
    spine, size = open_spine(spines, sentence, words, states)
    arcs, state = chart + table * INCOMPLETE, tl.arange(0, lanes)
    live = state < states
    covered = tl.where(state == states - 1, 0.0, sums.NOTHING).to(tl.float64)
    offsets = tl.full([], 0, tl.float64)
    for word in range(length):
        flat, count = sentence * words + word, tl.minimum(widest, word)
        items, lefts = spine + state + states.to(tl.int64) * word, arcs + word
        own = tl.where((single_root != 0) & (word > 0), sums.NOTHING, covered)
        own += _no_dependent(childless, flat, 0)
        climbing = _arrive(own, items, lefts, row, count, live, states, table, size, terms, best)
        offset = tl.load(arcs + word).to(tl.float64)
        roots = tl.load(root + flat * states + state, live, sums.NOTHING).to(tl.float64)
        rooted, note = _over_states(climbing + (roots - offset), best)
        tl.store(spine + size * ROOTED + word, note)
        own = tl.where(state == _leads_to(root_states, flat), rooted, sums.NOTHING)
        covered = _arrive(
            own, items + size, lefts + words, row - 1, count, live, states, table, size, terms, best
        )
        covered += _no_dependent(childless, flat, 1)
        offsets += offset
        # Later words read this one's items, in other threads.
        tl.debug_barrier()
    if final is not None:
        endings = tl.load(final + sentence * states + state, live, 0.0).to(tl.float64)
        offsets += tl.sum(tl.where(endings < sums.INFINITY, 0.0, sums.NAN), 0)
        covered += endings
    total, note = _over_states(covered, best)
    tl.store(spine + size * ROOTED + length, note)
    tl.store(totals + sentence, total + offsets)


@triton.jit
def _share(term: tl.tensor, total: tl.tensor) -> tl.tensor:
    return tl.exp(term - sums.finite(total))


@triton.jit
def _depart(
    marginal: tl.tensor,
    own: tl.tensor,
    items: tl.tensor,
    arcs: tl.tensor,
    arc_step: tl.tensor,
    count: tl.tensor,
    live: tl.tensor,
    states: tl.tensor,
    table: tl.tensor,
    spine_table: tl.tensor,
    terms: tl.constexpr,
) -> tl.tensor:
    """Gather a word's marginals from the items up to `count` words on, and store the arcs'."""
    for first in range(1, count + 1, terms):
        width = tl.arange(0, terms)[:, None].to(tl.int64) + first
        near, later, taken = width <= count, items + width * states, arcs + width * arc_step
        used = near & live
        moved = _share(own + _weight(taken, table, near), tl.load(later, used, 0.0))
        moved *= tl.load(later + spine_table * NOTES, used, 0.0)
        tl.store(taken + table * (FROM_SPINE - INCOMPLETE), tl.sum(moved, 1)[:, None], near)
        marginal += tl.sum(moved, 0)
    tl.store(items + spine_table * NOTES, marginal, live)
    return marginal


@kernel
def outside_spine(
    charts: tl.tensor,
    lengths: tl.tensor,
    words: tl.tensor,
    k: tl.tensor,
    spines: tl.tensor,
    totals: tl.tensor,
    states: tl.tensor,
    root: tl.tensor,
    childless: tl.tensor | None,
    final: tl.tensor | None,
    root_states: tl.tensor | None,
    single_root: tl.tensor,
    root_out: tl.tensor,
    final_out: tl.tensor | None,
    terms: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    sentence, length, widest, chart, row, table = open_chart(charts, lengths, words, k)
    spine, size = open_spine(spines, sentence, words, states)
    arcs, empties = chart + table * INCOMPLETE, chart + table * FROM_SPINE
    state = tl.arange(0, lanes)
    live = state < states

    # `marginal` is that of the covered items after each word. Terms add in the inside pass's order.
    descending = tl.load(spine + size + (length - 1) * states + state, live, sums.NOTHING)
    ending = descending + _no_dependent(childless, sentence * words + length - 1, 1)
    if final is not None:
        ending += tl.load(final + sentence * states + state, live, 0.0).to(tl.float64)
    marginal = _share(ending, tl.load(spine + size * ROOTED + length))
    marginal = tl.where(tl.load(totals + sentence) < sums.INFINITY, marginal, sums.NAN)
    if final is not None:
        tl.store(final_out + sentence * states + state, marginal, live)

    for word in range(length - 1, -1, -1):
        flat, count = sentence * words + word, tl.minimum(widest, length - 1 - word)
        items, lefts = spine + state + states.to(tl.int64) * word, arcs + word
        if childless is not None:
            tl.store(empties + words + word, tl.sum(marginal, 0))
        descents, rights = items + size, lefts + words
        marginal = _depart(
            marginal, descending, descents, rights, row, count, live, states, table, size, terms
        )
        rooted = tl.load(spine + size * ROOTED + word)
        own = tl.where(state == _leads_to(root_states, flat), rooted, sums.NOTHING)
        marginal *= _share(own, descending)
        climbing = tl.load(items, live, sums.NOTHING)
        if lanes > 1:
            roots = tl.load(root + flat * states + state, live, sums.NOTHING).to(tl.float64)
            roots -= tl.load(arcs + word).to(tl.float64)
            marginal = tl.sum(marginal, 0) * _share(climbing + roots, rooted)
        tl.store(root_out + flat * states + state, marginal, live)
        marginal = _depart(
            marginal, climbing, items, lefts, row + 1, count, live, states, table, size, terms
        )

        descending = tl.load(descents - states, live & (word > 0), sums.NOTHING)
        own = descending + _no_dependent(childless, flat - (word > 0), 1)
        own = tl.where(single_root != 0, sums.NOTHING, own)
        own = tl.where((state == states - 1) & (word == 0), 0.0, own)
        marginal *= _share(own + _no_dependent(childless, flat, 0), climbing)
        if childless is not None:
            tl.store(empties + word, tl.sum(marginal, 0))
        # Earlier words read the marginal of this one's items, in other threads.
        tl.debug_barrier()
