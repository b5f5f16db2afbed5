"""Arithmetic on the weights of `kernels.cpu.sums`, for sums whose terms come in any order."""

import math

from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.sums import Cells, exponentiate
from tensorvine.kernels.cpu.vectors import (
    Vector,
    binary_exponent,
    binary_mantissa,
    first_lane,
    lane_bits,
    lane_sum,
    maximum,
    power_of_two,
)


@inlined
def clear(cells: Cells, at: int) -> None:
    cells.exponent[at] = -math.inf
    if cells.summing:
        cells.mantissa[at] = 0.0
        cells.mass[at] = 0.0


@inlined
def set_score(cells: Cells, at: int, score: float) -> None:
    clear(cells, at)
    cells.exponent[at] = score
    exponentiate(cells, at)


@inlined
def normalise(cells: Cells, at: int) -> None:
    if cells.summing:
        cells.exponent[at] += binary_exponent(cells.mantissa[at])
        cells.mantissa[at] = binary_mantissa(cells.mantissa[at])


@inlined
def copy_normalised(cells: Cells, at: int, source: int) -> None:
    """Copy a weight, with its mantissa brought back to between 1 and 2."""
    exponent = cells.exponent[source]
    if cells.summing:
        exponent += binary_exponent(cells.mantissa[source])
        cells.mantissa[at] = binary_mantissa(cells.mantissa[source])
        cells.mass[at] = 0.0
    cells.exponent[at] = exponent


@inlined
def live_lanes(cells: Cells, at: int) -> int:
    """A bit for each weight that is not zero."""
    return lane_bits(cells.exponent[at] > -math.inf)


@inlined
def _add(cells: Cells, at: int, exponent: Vector, mantissa: Vector) -> None:
    old = cells.exponent[at]
    top = maximum(exponent, old)
    kept = cells.mantissa[at] * power_of_two(old - top)
    cells.mantissa[at] = kept + mantissa * power_of_two(exponent - top)
    cells.exponent[at] = top


@inlined
def _share(cells: Cells, at: int, exponent: Vector, mantissa: Vector) -> Vector:
    """One term's part of the mass of a sum."""
    unit = cells.mass[at] / maximum(cells.mantissa[at], 1e-300)
    return unit * mantissa * power_of_two(exponent - cells.exponent[at])


@inlined
def term(cells: Cells, at: int, x: int, outward: bool) -> None:
    """Inward, add weight x to the sum `at`. Outward, credit x with its share of the sum's mass."""
    if not cells.summing:
        cells.exponent[at] = maximum(cells.exponent[x], cells.exponent[at])
    elif outward:
        cells.mass[x] += _share(cells, at, cells.exponent[x], cells.mantissa[x])
    else:
        _add(cells, at, cells.exponent[x], cells.mantissa[x])


@inlined
def product(cells: Cells, at: int, x: int, one: Cells, factor: int, outward: bool) -> None:
    """As `term`, for x times a single weight."""
    exponent = cells.exponent[x] + first_lane(one.exponent[factor])
    if not cells.summing:
        cells.exponent[at] = maximum(exponent, cells.exponent[at])
        return
    mantissa = cells.mantissa[x] * first_lane(one.mantissa[factor])
    if outward:
        share = _share(cells, at, exponent, mantissa)
        cells.mass[x] += share
        one.mass[factor] += lane_sum(share)
    else:
        _add(cells, at, exponent, mantissa)


@inlined
def mass(one: Cells, at: int) -> float:
    return float(first_lane(one.mass[at]))
