"""The inside and outside steps of `sums`, differentiated in forward mode.

The scores move along a *direction*, which gives each part a number. Each cell gets two derivatives:

- `expected` is that of its log weight. It is the expected sum of the direction over the parts of
  the cell's derivations, as in an expectation semiring.
- `d_marginal` is that of its marginal.
"""

from typing import NamedTuple

from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.sums import (
    SMALLEST_TOTAL,
    Cells,
    RuleTerms,
    term_weight,
    too_coarse,
    top_exponent,
)
from tensorvine.kernels.cpu.vectors import (
    Vector,
    View,
    binary_exponent,
    binary_mantissa,
    maximum,
    minimum,
)


class DualCells(NamedTuple):
    """The cells of a chart, with the derivatives of their log weights and of their marginals."""

    cells: Cells
    expected: View  # finite even in a cell of no weight
    d_marginal: View


@inlined
def shared_part(lowest: Vector, highest: Vector) -> Vector:
    """Return what to subtract from some directions, of which every parse has the same number.

    That changes no derivative, and keeps float32 from spending its digits on what the values share.
    It is the point of their range nearest 0, so that one vast value cannot swamp the others.
    """
    return minimum(maximum(lowest, 0.0), highest)


@inlined
def _sums(
    xs: DualCells, ys: DualCells, rule: RuleTerms, top: Vector, origin: Vector
) -> tuple[Vector, Vector]:
    """Return the terms' total in units of 2 ** top, and their expectation less `origin`."""
    x, y = rule.lead_x, rule.lead_y
    total = term_weight(xs.cells, ys.cells, x, y, top)
    moment = total * (xs.expected[x] - origin + ys.expected[y])
    for t in range(rule.run):
        x, y = rule.x + t * rule.x_step, rule.y + t * rule.y_step
        term = term_weight(xs.cells, ys.cells, x, y, top)
        total += term
        moment += term * (xs.expected[x] - origin + ys.expected[y])
    return total, moment / maximum(total, SMALLEST_TOTAL)


@inlined
def dual_inside_step(xs: DualCells, ys: DualCells, at: int, rule: RuleTerms) -> None:
    """Set the weight and the expectation of `xs[at]` from the rule's terms."""
    top = top_exponent(xs.cells, ys.cells, rule)
    total, xs.expected[at] = _sums(xs, ys, rule, top, 0.0)
    xs.cells.mantissa[at] = binary_mantissa(total)
    xs.cells.exponent[at] = top + binary_exponent(total)


@inlined
def dual_outside_step(
    xs: DualCells,
    ys: DualCells,
    at: int,
    rule: RuleTerms,
    marginal: Vector,
    d_marginal: Vector,
    deep: bool,
) -> None:
    """Share the marginal of `xs[at]`, and its derivative, among the factors of its terms.

    A term of probability p gets `p * marginal`, whose derivative is
    `p * (d_marginal + marginal * (the term's expectation - the cell's))`. The rounding error of the
    cell's expectation adds up along a `deep` chain of cells, so there it is corrected.
    """
    top, total, expected = xs.cells.exponent[at], xs.cells.mantissa[at], xs.expected[at]
    if deep or too_coarse(top, marginal):
        # Summing again measures the rounding error, and keeps the shares adding up to one.
        top = top_exponent(xs.cells, ys.cells, rule)
        total, error = _sums(xs, ys, rule, top, expected)
        total, d_marginal = maximum(total, SMALLEST_TOTAL), d_marginal - marginal * error
    marginal, d_marginal = marginal / total, d_marginal / total
    x, y = rule.lead_x, rule.lead_y
    for t in range(rule.run + 1):
        term = term_weight(xs.cells, ys.cells, x, y, top)
        share = term * marginal
        change = term * d_marginal + share * (xs.expected[x] - expected + ys.expected[y])
        xs.cells.marginal[x] += share
        ys.cells.marginal[y] += share
        xs.d_marginal[x] += change
        ys.d_marginal[y] += change
        x, y = rule.x + t * rule.x_step, rule.y + t * rule.y_step
