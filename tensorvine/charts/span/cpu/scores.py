"""Reads a batch's scores and mask, and sums, shares out or picks among the labels of a cell."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.kernels.cpu.arrays import Floats, Integers, clear
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.sums import LOG_2
from tensorvine.kernels.cpu.vectors import (
    LANES,
    Vector,
    View,
    byte_bits,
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


class SpanBatch(NamedTuple):
    """The scores and the fields of a `SpanFrame`, flat. An absent one is empty."""

    scores: Floats
    lengths: Integers
    words: int
    labels: int
    mask: NDArray[np.uint8]
    fixed: Integers


@inlined
def row_place(batch: SpanBatch, sentence: int, start: int) -> int:
    """Return the place of cell (start, 0) in the flattened [batch, words, words]."""
    return (sentence * batch.words + start) * batch.words


@inlined
def is_open(batch: SpanBatch, place: int) -> bool:
    return len(batch.mask) == 0 or pointer(batch.mask, 0)[place] != 0


@inlined
def fixed_label(batch: SpanBatch, place: int) -> int:
    return pointer(batch.fixed, 0)[place] if len(batch.fixed) else -1


@inlined
def open_bits(batch: SpanBatch, place: int, count: int) -> int:
    """Read the mask from a place on, as `count` bits or 64, whichever is fewer."""
    if place + 64 <= len(batch.mask):
        bits = byte_bits(batch.mask, place)
        return bits if count >= 64 else bits & ((1 << count) - 1)
    bits = 0
    for bit in range(count):
        bits |= int(is_open(batch, place + bit)) << bit
    return bits


@inlined
def label_weights(score: Vector) -> Vector:
    """Exponentiate scores that are at most 0. The result is exactly 0 for -inf and NaN."""
    power = maximum(score * (1 / LOG_2), -2000.0)
    exponent = rounded(power)
    return exp_near_zero((power - exponent) * LOG_2) * power_of_two(exponent)


@inlined
def last_vector(labels: int) -> int:
    return (labels - 1) & -LANES


@inlined
def top_label(row: View, labels: int) -> tuple[float, bool]:
    """Return the largest score, and whether all are valid: neither +inf nor NaN."""
    last = last_vector(labels)
    top = load_first(row, last, labels - last)
    valid = top < np.inf
    for at in range(0, last, LANES):
        top = maximum(row[at], top)
        valid = valid & (row[at] < np.inf)
    return lane_max(maximum(top, -np.inf)), lane_bits(valid) == _ALL_LANES


@inlined
def fetch_below(batch: SpanBatch, place: int) -> None:
    """Prefetch the labels of the cell in the next row, as rows are too short for the processor."""
    start = (place + batch.words) * batch.labels
    if is_open(batch, min(place + batch.words, len(batch.mask) - 1)):
        for at in range(start, start + batch.labels, LANES):
            prefetch(batch.scores, at)


@inlined
def sum_labels(batch: SpanBatch, place: int, summing: bool) -> tuple[float, float]:
    """Return a cell's weight as exp(score) * factor, which keeps the digits of a large score.

    The score is that of its best label, or NaN if any label's is NaN or +inf.
    """
    labels, fixed = batch.labels, fixed_label(batch, place)
    if fixed >= 0:
        return pointer(batch.scores, 0)[place * labels + fixed], 1.0
    row, last = view(batch.scores, place * labels, LANES), last_vector(labels)
    top, valid = top_label(row, labels)
    factor = 1.0
    if summing:
        total = label_weights(load_first(row, last, labels - last) - top)
        for at in range(0, last, LANES):
            total += label_weights(row[at] - top)
        factor = max(lane_sum(total), 1.0)
    return top if valid else np.nan, factor


@inlined
def _share(batch: SpanBatch, place: int, amount: float, out: Floats) -> None:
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
def share_sentence(
    batch: SpanBatch, sentence: int, cells: Floats, scale: float, out: Floats
) -> None:
    """Share each cell's marginal, times `scale`, among its labels. Unused cells are not read."""
    first, stop = row_place(batch, sentence, 0), row_place(batch, sentence + 1, 0)
    marginals = pointer(cells, 0)
    if batch.labels == 1 and np.isfinite(scale) and stop - first >= LANES:
        source, target = view(cells, 0, LANES), view(out, 0, LANES)
        for at in range(first, stop - LANES, LANES):
            target[at] = source[at] * scale
        target[stop - LANES] = source[stop - LANES] * scale
        return
    written = first
    for place in range(first, stop):
        if marginals[place] != 0:
            clear(out, written * batch.labels, place * batch.labels)
            fetch_below(batch, place)
            _share(batch, place, marginals[place] * scale, out)
            written = place + 1
    clear(out, written * batch.labels, stop * batch.labels)


@routine
def pick_label(batch: SpanBatch, place: int, summing: bool, uniform: float) -> int:
    """Pick the best label, or draw one by weight."""
    if batch.labels == 1 or fixed_label(batch, place) >= 0:
        return max(0, fixed_label(batch, place))
    row = pointer(batch.scores, place * batch.labels)
    top, factor = sum_labels(batch, place, summing)
    chosen, remaining = 0, uniform * factor
    for label in range(batch.labels):
        weight = math.exp(row[label] - top) if summing else 1.0 * (row[label] == top)
        # Rounding can leave a little over at the end, which must not fall to a forbidden label.
        chosen = label if weight > 0 else chosen
        remaining -= weight
        if remaining < 0:
            break
    return chosen
