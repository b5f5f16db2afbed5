"""Sums of products of chart cells, with no limit on their range.

A weight is `mantissa * 2 ** exponent`, each part a float of its own. The exponent is a whole
number, or -inf for a weight of zero. A sum aligns its terms on the largest exponent, so nothing can
overflow, only negligible terms underflow, and the inner loop needs no exp or log.

Viterbi search is the same arithmetic without mantissas: the exponent holds the score itself.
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
# A sum that has any term is above this, in units of 2 ** its top exponent.
SMALLEST_TOTAL = 0.01


class Cells(NamedTuple):
    """The cells of a chart, as three planes of memory that share one index."""

    exponent: View
    mantissa: View
    marginal: View  # the probability that a parse uses the cell
    summing: bool  # False for Viterbi search, which touches the exponents only


class RuleTerms(NamedTuple):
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
        # The clamp acts on infinite and vast scores only, whose mantissa does not matter.
        cells.mantissa[at] = exp_near_zero(minimum(maximum(rest, -1.0), 1.0))
        cells.exponent[at] = exponent


@inlined
def logarithm(cells: Cells, at: int) -> float:
    """Return the score of the first lane's weight."""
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
def term_weight(xs: Cells, ys: Cells, x: int, y: int, top: Vector) -> Vector:
    """Return the product `xs[x] * ys[y]`, in units of 2 ** top."""
    return xs.mantissa[x] * ys.mantissa[y] * power_of_two(xs.exponent[x] + ys.exponent[y] - top)


@inlined
def top_exponent(xs: Cells, ys: Cells, rule: RuleTerms) -> Vector:
    top = xs.exponent[rule.lead_x] + ys.exponent[rule.lead_y]
    for t in range(rule.run):
        x, y = rule.x + t * rule.x_step, rule.y + t * rule.y_step
        top = maximum(top, xs.exponent[x] + ys.exponent[y])
    return top


@inlined
def _total(xs: Cells, ys: Cells, rule: RuleTerms, top: Vector) -> Vector:
    total = term_weight(xs, ys, rule.lead_x, rule.lead_y, top)
    for t in range(rule.run):
        total += term_weight(xs, ys, rule.x + t * rule.x_step, rule.y + t * rule.y_step, top)
    return total


@inlined
def inside_step(xs: Cells, ys: Cells, at: int, rule: RuleTerms) -> None:
    """Set `xs[at]` to the sum of the rule's terms, or to the best of them."""
    top = top_exponent(xs, ys, rule)
    if xs.summing:
        total = _total(xs, ys, rule, top)
        xs.mantissa[at] = binary_mantissa(total)
        top += binary_exponent(total)
    xs.exponent[at] = top


@inlined
def too_coarse(exponent: Vector, marginal: Vector) -> bool:
    """Tell whether a cell in use has an exponent too large to have taken its mantissa's carry.

    Scores such as -1e9 cause this.
    """
    vast = maximum(exponent, 0.0 - exponent) > whole_number_limit(exponent)
    return lane_bits((marginal > 0.0) & vast) != 0


@inlined
def outside_step(xs: Cells, ys: Cells, at: int, rule: RuleTerms, marginal: Vector) -> None:
    """Share the marginal of `xs[at]` among its terms, and add each share to both factors."""
    top, total = xs.exponent[at], xs.mantissa[at]
    if too_coarse(top, marginal):
        # Summing again keeps the shares adding up to one.
        top = top_exponent(xs, ys, rule)
        total = maximum(_total(xs, ys, rule, top), SMALLEST_TOTAL)
    unit = marginal / total
    share = unit * term_weight(xs, ys, rule.lead_x, rule.lead_y, top)
    xs.marginal[rule.lead_x] += share
    ys.marginal[rule.lead_y] += share
    for t in range(rule.run):
        x, y = rule.x + t * rule.x_step, rule.y + t * rule.y_step
        share = unit * term_weight(xs, ys, x, y, top)
        xs.marginal[x] += share
        ys.marginal[y] += share


@inlined
def choose(xs: Cells, ys: Cells, rule: RuleTerms, uniform: float) -> int:
    """Pick the best term, or draw one by weight. The leading one is 0, and the run starts at 1."""
    chosen = 0
    if not xs.summing:
        best = first_lane(xs.exponent[rule.lead_x] + ys.exponent[rule.lead_y])
        for t in range(rule.run):
            x, y = rule.x + t * rule.x_step, rule.y + t * rule.y_step
            score = first_lane(xs.exponent[x] + ys.exponent[y])
            chosen = t + 1 if score > best else chosen
            best = score if score > best else best
        return chosen
    top = top_exponent(xs, ys, rule)
    remaining = uniform * first_lane(_total(xs, ys, rule, top))
    remaining -= first_lane(term_weight(xs, ys, rule.lead_x, rule.lead_y, top))
    for t in range(rule.run):
        if remaining < 0:
            break
        weight = first_lane(
            term_weight(xs, ys, rule.x + t * rule.x_step, rule.y + t * rule.y_step, top)
        )
        # Rounding can leave a little over at the end, which must not fall to a forbidden term.
        chosen = t + 1 if weight > 0 else chosen
        remaining -= weight
    return chosen
