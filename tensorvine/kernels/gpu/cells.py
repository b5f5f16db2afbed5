"""The inside and outside steps for a block of cells that are sums of products of two others.

A chart is four tables, `table` floats apart, and a cell is a pointer into the first. In the outside
pass each cell gathers its marginal from the wider cells that it is a factor of. So there are no
atomics, and results are the same on every run.
"""

import triton
import triton.language as tl

from tensorvine.kernels.gpu import sums

# The tables hold the whole and the rest of a cell's weight, then the top and the total of its sum.
# The outside pass replaces the total by the cell's marginal divided by it.
TOP, TOTAL, TABLES = tl.constexpr(2), tl.constexpr(3), tl.constexpr(4)
# Viterbi search keeps there the best term's number, and whether the best parse has the cell.
CHOICE, MARK = TOP, TOTAL


@triton.jit
def _factors(
    cells: tl.tensor, table: tl.tensor, mask: tl.tensor, term: tl.tensor, lead: tl.tensor | None
) -> tuple[tl.tensor, tl.tensor]:
    whole, rest = sums.load_weight(cells, table, mask)
    if lead is not None:
        lead_whole, lead_rest = sums.split(lead[None, :])
        whole, rest = tl.where(term == 0, lead_whole, whole), tl.where(term == 0, lead_rest, rest)
    return whole, rest


@triton.jit
def sum_products(
    ones: tl.tensor,
    one_step: tl.tensor,
    others: tl.tensor,
    other_step: tl.tensor,
    lead: tl.tensor | None,
    count: tl.tensor,
    live: tl.tensor,
    table: tl.tensor,
    terms: tl.constexpr,
    best: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Sum ones[t * one_step] * others[t * other_step] over t < count, in each live lane.

    `lead` is a score to take in place of ones[0].
    """
    top, total, choice = sums.no_terms(ones.shape[0], ones.dtype.element_ty, best)
    for first in range(0, count, terms):
        term = tl.arange(0, terms)[:, None].to(tl.int64) + first
        mask = (term < count) & live[None, :]
        one, one_rest = _factors(ones + term * one_step, table, mask, term, lead)
        other, other_rest = sums.load_weight(others + term * other_step, table, mask)
        top, total, choice = sums.add_terms(
            top, total, choice, one + other, one_rest + other_rest, first, best
        )
    return top, total, choice


@triton.jit
def store_sum(
    cells: tl.tensor,
    top: tl.tensor,
    total: tl.tensor,
    choice: tl.tensor,
    whole: tl.tensor,
    rest: tl.tensor,
    live: tl.tensor,
    table: tl.tensor,
    best: tl.constexpr,
) -> None:
    """Fill cells with their sums times their own weights."""
    whole, rest = sums.finish(top, total, whole, rest, best)
    sums.store_weight(cells, table, whole, rest, live)
    if best:
        tl.store(cells + table * CHOICE, choice.to(top.dtype), live)
        tl.store(cells + table * MARK, 0.0, live)
    else:
        # Against +inf, any term's share is 0 and none is NaN.
        tl.store(cells + table * TOP, tl.where(top == sums.NOTHING, sums.INFINITY, top), live)
        tl.store(cells + table * TOTAL, total, live)


@triton.jit
def store_closed(cells: tl.tensor, closed: tl.tensor, table: tl.tensor) -> None:
    """Fill cells that have no weight, and that neither pass will visit."""
    sums.store_weight(cells, table, sums.NOTHING, 0.0, closed)
    tl.store(cells + table * TOP, sums.INFINITY, closed)
    tl.store(cells + table * TOTAL, 0.0, closed)


@triton.jit
def gather_marginal(
    whole: tl.tensor,
    rest: tl.tensor,
    siblings: tl.tensor,
    sibling_step: tl.tensor,
    parents: tl.tensor,
    parent_step: tl.tensor,
    lead: tl.tensor | None,
    counts: tl.tensor,
    most: tl.tensor,
    table: tl.tensor,
    terms: tl.constexpr,
) -> tl.tensor:
    """Sum the marginals of the terms in which cells of this weight meet a run of siblings.

    Each lane has its own count, of at most `most`. `lead` is a score in place of siblings[0].
    """
    marginal = tl.full([terms, whole.shape[0]], 0, whole.dtype)
    for first in range(0, most, terms):
        term = tl.arange(0, terms)[:, None].to(tl.int64) + first
        mask = term < counts[None, :]
        other, other_rest = _factors(siblings + term * sibling_step, table, mask, term, lead)
        tops = parents + table * TOP + term * parent_step
        # The wholes add as they did inside, so shares sum to 1 even where that rounds.
        share = tl.exp(whole + other - tl.load(tops, mask, sums.INFINITY) + (rest + other_rest))
        marginal += share * tl.load(tops + table, mask, 0.0)
    return tl.sum(marginal, 0)


@triton.jit
def store_marginal(
    cells: tl.tensor, marginal: tl.tensor, live: tl.tensor, table: tl.tensor
) -> tl.tensor:
    """Store and return each marginal over its total, which narrower cells gather from."""
    totals = cells + table * TOTAL
    total = tl.load(totals, live, 0.0)
    unit = tl.where(total == 0, 0.0, marginal / total)
    # Several threads may hold one lane: all must have read its total before one replaces it.
    tl.debug_barrier()
    tl.store(totals, unit, live)
    return unit
