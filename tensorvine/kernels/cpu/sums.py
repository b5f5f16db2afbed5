"""Sums of products of chart cells, with no limit on their range.

A weight is `mantissa * 2 ** exponent`, each part a float of its own. The exponent is a whole
number, or -inf for a weight of zero. A sum aligns its terms on the largest exponent, so nothing can
overflow, only negligible terms underflow, and the inner loop needs no exp or log.

Best-path search is the same arithmetic without mantissas: the exponent holds the score itself.
"""

import math
from typing import NamedTuple

from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.vectors import (
    Vector,
    View,
    binary_exponent,
    binary_mantissa,
    exp_near_zero,
    first_lane,
    lane_bits,
    maximum,
    minimum,
    power_of_two,
    rounded,
    whole_number_limit,
)

LOG_2 = math.log(2)
# log(2) in two parts. The first has nine bits, so its product with an exponent is exact.
_LOG_2_HIGH = 355 / 512
_LOG_2_LOW = -2.1219444005469057e-4


class Cells(NamedTuple):
    """Three planes of memory that share one index."""

    exponent: View
    mantissa: View
    mass: View  # the probability that a parse uses the cell
    summing: bool  # False for best-path search, which touches the exponents only


class Rule(NamedTuple):
    """The terms `xs[x] * ys[y]` that add up to one cell: a leading one, then a strided run."""

    lead_x: int
    lead_y: int
    x: int
    x_step: int
    y: int
    y_step: int
    run: int


@inlined
def exponentiate(cells: Cells, at: int) -> None:
    """Turn a score, held in a cell's exponent, into its weight."""
    if cells.summing:
        score = cells.exponent[at]
        exponent = rounded(score * (1 / LOG_2))
        rest = score - exponent * _LOG_2_HIGH - exponent * _LOG_2_LOW
        # The clamp acts on infinite and vast scores only, whose exponent says it all.
        cells.mantissa[at] = exp_near_zero(minimum(maximum(rest, -1.0), 1.0))
        cells.exponent[at] = exponent


@inlined
def logarithm(cells: Cells, at: int) -> float:
    """The score of the first lane's weight."""
    exponent = first_lane(cells.exponent[at])
    if cells.summing:
        return float(exponent * LOG_2 + math.log(first_lane(cells.mantissa[at])))
    return float(exponent)


@inlined
def multiply(cells: Cells, at: int, factor: int) -> None:
    cells.exponent[at] += cells.exponent[factor]
    if cells.summing:
        cells.mantissa[at] = cells.mantissa[at] * cells.mantissa[factor]


@inlined
def _term(xs: Cells, ys: Cells, x: int, y: int, top: Vector) -> Vector:
    """One product, in units of 2 ** top."""
    return xs.mantissa[x] * ys.mantissa[y] * power_of_two(xs.exponent[x] + ys.exponent[y] - top)


@inlined
def _top_exponent(xs: Cells, ys: Cells, rule: Rule) -> Vector:
    top = xs.exponent[rule.lead_x] + ys.exponent[rule.lead_y]
    for t in range(rule.run):
        x, y = rule.x + t * rule.x_step, rule.y + t * rule.y_step
        top = maximum(top, xs.exponent[x] + ys.exponent[y])
    return top


@inlined
def _total(xs: Cells, ys: Cells, rule: Rule, top: Vector) -> Vector:
    total = _term(xs, ys, rule.lead_x, rule.lead_y, top)
    for t in range(rule.run):
        total += _term(xs, ys, rule.x + t * rule.x_step, rule.y + t * rule.y_step, top)
    return total


@inlined
def derive(xs: Cells, ys: Cells, at: int, rule: Rule) -> None:
    """The inside step: set `xs[at]` to the sum of the rule's terms, or to the best of them."""
    top = _top_exponent(xs, ys, rule)
    if xs.summing:
        total = _total(xs, ys, rule, top)
        xs.mantissa[at] = binary_mantissa(total)
        top += binary_exponent(total)
    xs.exponent[at] = top


@inlined
def spread(xs: Cells, ys: Cells, at: int, rule: Rule, mass: Vector) -> None:
    """The outside step: share the mass of `xs[at]` among its terms, and credit their factors."""
    top, total = xs.exponent[at], xs.mantissa[at]
    # Scores such as -1e9 give exponents too coarse to have taken up the mantissa's overflow.
    # Summing again keeps the shares adding up to one.
    if lane_bits((mass > 0.0) & (maximum(top, 0.0 - top) > whole_number_limit(top))):
        top = _top_exponent(xs, ys, rule)
        total = maximum(_total(xs, ys, rule, top), 0.01)
    unit = mass / total
    share = unit * _term(xs, ys, rule.lead_x, rule.lead_y, top)
    xs.mass[rule.lead_x] += share
    ys.mass[rule.lead_y] += share
    for t in range(rule.run):
        x, y = rule.x + t * rule.x_step, rule.y + t * rule.y_step
        share = unit * _term(xs, ys, x, y, top)
        xs.mass[x] += share
        ys.mass[y] += share


@inlined
def choose(xs: Cells, ys: Cells, rule: Rule, uniform: float) -> int:
    """The best term, or one drawn by weight: 0 for the leading one, then 1 to `rule.run`."""
    chosen = 0
    if not xs.summing:
        best = first_lane(xs.exponent[rule.lead_x] + ys.exponent[rule.lead_y])
        for t in range(rule.run):
            x, y = rule.x + t * rule.x_step, rule.y + t * rule.y_step
            score = first_lane(xs.exponent[x] + ys.exponent[y])
            chosen = t + 1 if score > best else chosen
            best = score if score > best else best
        return chosen
    top = _top_exponent(xs, ys, rule)
    remaining = uniform * first_lane(_total(xs, ys, rule, top))
    remaining -= first_lane(_term(xs, ys, rule.lead_x, rule.lead_y, top))
    for t in range(rule.run):
        if remaining < 0:
            break
        weight = first_lane(_term(xs, ys, rule.x + t * rule.x_step, rule.y + t * rule.y_step, top))
        # Rounding can leave a little over at the end, which must not fall to a forbidden term.
        chosen = t + 1 if weight > 0 else chosen
        remaining -= weight
    return chosen
