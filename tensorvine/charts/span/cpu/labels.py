"""The labels of one cell: their sum, their shares of its probability, and a choice among them."""

import math

import numpy as np

from tensorvine.charts.span.cpu.task import (
    LANES,
    Batch,
    Floats,
    clear,
    fixed_label,
    is_open,
    row_place,
)
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.sums import LOG_2
from tensorvine.kernels.cpu.vectors import (
    Vector,
    View,
    exp_near_zero,
    lane_bits,
    lane_max,
    lane_sum,
    load_first,
    maximum,
    pointer,
    power_of_two,
    prefetch,
    rounded,
    store_first,
    view,
)

_ALL_LANES = (1 << LANES) - 1


@inlined
def label_weights(score: Vector) -> Vector:
    """Of scores up to 0. Exactly 0 for -inf and NaN."""
    power = maximum(score * (1 / LOG_2), -2000.0)
    exponent = rounded(power)
    return exp_near_zero((power - exponent) * LOG_2) * power_of_two(exponent)


@inlined
def last_vector(labels: int) -> int:
    return (labels - 1) & -LANES


@inlined
def top_label(row: View, labels: int) -> tuple[float, bool]:
    """The largest score, and whether all are below +inf, which NaN is not."""
    last = last_vector(labels)
    top = load_first(row, last, labels - last)
    sound = top < np.inf
    for at in range(0, last, LANES):
        top = maximum(row[at], top)
        sound = sound & (row[at] < np.inf)
    return lane_max(maximum(top, -np.inf)), lane_bits(sound) == _ALL_LANES


@inlined
def fetch_below(batch: Batch, place: int) -> None:
    """Ask for the labels of the cell in the next row. Rows are too short for the processor to."""
    start = (place + batch.words) * batch.labels
    if is_open(batch, min(place + batch.words, len(batch.mask) - 1)):
        for at in range(start, start + batch.labels, LANES):
            prefetch(batch.scores, at)


@inlined
def weigh(batch: Batch, place: int, summing: bool) -> tuple[float, float]:
    """A cell's weight as exp(score) * factor, which keeps the digits of a large score.

    The score is its best label's, or NaN if one is faulty.
    """
    labels, fixed = batch.labels, fixed_label(batch, place)
    if fixed >= 0:
        return pointer(batch.scores, 0)[place * labels + fixed], 1.0
    row, last = view(batch.scores, place * labels, LANES), last_vector(labels)
    top, sound = top_label(row, labels)
    factor = 1.0
    if summing:
        total = label_weights(load_first(row, last, labels - last) - top)
        for at in range(0, last, LANES):
            total += label_weights(row[at] - top)
        factor = max(lane_sum(total), 1.0)
    return top if sound else np.nan, factor


@inlined
def _share(batch: Batch, place: int, amount: float, out: Floats) -> None:
    labels, fixed = batch.labels, fixed_label(batch, place)
    start, last = place * labels, last_vector(labels)
    if fixed >= 0:
        clear(out, start, start + labels)
        out[start + fixed] = amount
        return
    row, shares = view(batch.scores, start, LANES), view(out, start, LANES)
    top, _ = top_label(row, labels)
    total = tail = label_weights(load_first(row, last, labels - last) - top)
    for at in range(0, last, LANES):
        weights = label_weights(row[at] - top)
        shares[at] = weights
        total = total + weights
    unit = amount / lane_sum(total)
    for at in range(0, last, LANES):
        shares[at] = shares[at] * unit
    store_first(shares, last, labels - last, tail * unit)


@routine
def share_sentence(batch: Batch, sentence: int, mass: Floats, scale: float, out: Floats) -> None:
    """Share each cell's mass, times `scale`, among its labels. Cells with none are not read."""
    first, stop = row_place(batch, sentence, 0), row_place(batch, sentence + 1, 0)
    masses = pointer(mass, 0)
    if batch.labels == 1 and np.isfinite(scale) and stop - first >= LANES:
        source, target = view(mass, 0, LANES), view(out, 0, LANES)
        for at in range(first, stop - LANES, LANES):
            target[at] = source[at] * scale
        target[stop - LANES] = source[stop - LANES] * scale
        return
    written = first
    for place in range(first, stop):
        if masses[place] != 0:
            clear(out, written * batch.labels, place * batch.labels)
            fetch_below(batch, place)
            _share(batch, place, masses[place] * scale, out)
            written = place + 1
    clear(out, written * batch.labels, stop * batch.labels)


@routine
def pick_label(batch: Batch, place: int, summing: bool, uniform: float) -> int:
    """The best label, or one drawn by weight."""
    if batch.labels == 1 or fixed_label(batch, place) >= 0:
        return max(0, fixed_label(batch, place))
    row = pointer(batch.scores, place * batch.labels)
    top, factor = weigh(batch, place, summing)
    chosen, remaining = 0, uniform * factor
    for label in range(batch.labels):
        weight = math.exp(row[label] - top) if summing else 1.0 * (row[label] == top)
        # Rounding can leave a little over at the end, which must not fall to a forbidden label.
        chosen = label if weight > 0 else chosen
        remaining -= weight
        if remaining < 0:
            break
    return chosen
