"""The inside and outside steps of `kernels.cpu.sums`, with their derivatives along the upstream.

That of a cell's log weight is its mean: the total upstream that its derivations are expected to
have. That of its mass is its slope.
"""

from typing import Any, NamedTuple

from numba.extending import intrinsic

from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.sums import Cells, Rule, _term, _top_exponent
from tensorvine.kernels.cpu.vectors import (
    Vector,
    View,
    _convert,
    binary_exponent,
    binary_mantissa,
    lane_bits,
    maximum,
    minimum,
    whole_number_limit,
)

# A sum that has any term is above this, in the units of its top exponent.
_SMALLEST_TOTAL = 0.01


class Duals(NamedTuple):
    """Five planes of memory that share one index. A cell of no weight has a finite mean too."""

    cells: Cells
    mean: View
    slope: View


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """The vector `chosen` in the lanes where a comparison holds, and a number in the rest."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        rest = _convert(context, builder, args[2], otherwise, chosen)
        return builder.select(args[0], args[1], rest)

    return chosen(mask, chosen, otherwise), emit


@inlined
def shared_part(lowest: Vector, highest: Vector) -> Vector:
    """What to take off some upstream values, of which every parse has the same number.

    That changes no slope, and keeps float32 from spending its digits on what the values share. It
    is the point of their range nearest 0, so a rare part's vast upstream cannot swamp the rest.
    """
    return minimum(maximum(lowest, 0.0), highest)


@inlined
def _sums(xs: Duals, ys: Duals, rule: Rule, top: Vector, origin: Vector) -> tuple[Vector, Vector]:
    """The terms' total in units of 2 ** top, and how far their mean is from `origin`."""
    x, y = rule.lead_x, rule.lead_y
    total = _term(xs.cells, ys.cells, x, y, top)
    moment = total * (xs.mean[x] - origin + ys.mean[y])
    for t in range(rule.run):
        x, y = rule.x + t * rule.x_step, rule.y + t * rule.y_step
        term = _term(xs.cells, ys.cells, x, y, top)
        total += term
        moment += term * (xs.mean[x] - origin + ys.mean[y])
    return total, moment / maximum(total, _SMALLEST_TOTAL)


@inlined
def derive(xs: Duals, ys: Duals, at: int, rule: Rule) -> None:
    """The inside step: set the weight and the mean of `xs[at]` from the rule's terms."""
    top = _top_exponent(xs.cells, ys.cells, rule)
    total, xs.mean[at] = _sums(xs, ys, rule, top, 0.0)
    xs.cells.mantissa[at] = binary_mantissa(total)
    xs.cells.exponent[at] = top + binary_exponent(total)


@inlined
def spread(
    xs: Duals, ys: Duals, at: int, rule: Rule, mass: Vector, slope: Vector, deep: bool
) -> None:
    """The outside step: share the mass and the slope of `xs[at]` among its terms' factors.

    A term of probability p gets `p * mass`, and `p * (slope + mass * (its mean - the cell's))`.
    Rounding the cell's mean leaks a little slope, which tells in a `deep` chain of cells.
    """
    top, total, mean = xs.cells.exponent[at], xs.cells.mantissa[at], xs.mean[at]
    # Summing again finds that leak, and mends exponents too coarse to have taken up the overflow.
    if deep or lane_bits((mass > 0.0) & (maximum(top, 0.0 - top) > whole_number_limit(top))):
        top = _top_exponent(xs.cells, ys.cells, rule)
        total, leak = _sums(xs, ys, rule, top, mean)
        total, slope = maximum(total, _SMALLEST_TOTAL), slope - mass * leak
    mass, slope = mass / total, slope / total
    x, y = rule.lead_x, rule.lead_y
    for t in range(rule.run + 1):
        term = _term(xs.cells, ys.cells, x, y, top)
        share = term * mass
        change = term * slope + share * (xs.mean[x] - mean + ys.mean[y])
        xs.cells.mass[x] += share
        ys.cells.mass[y] += share
        xs.slope[x] += change
        ys.slope[y] += change
        x, y = rule.x + t * rule.x_step, rule.y + t * rule.y_step
