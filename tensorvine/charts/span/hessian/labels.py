"""Pools each cell's labels for the chart, and shares its slope among them afterwards."""

import math
from typing import NamedTuple

import numpy as np

from tensorvine.charts.span.cpu.labels import label_weights, top_label
from tensorvine.charts.span.cpu.task import (
    LANES,
    Batch,
    Doubles,
    Floats,
    clear,
    fixed_label,
    is_open,
    open_bits,
    row_place,
)
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.vectors import (
    lane_sum,
    load_first,
    lowest_lane,
    prefetch,
    store_first,
    view,
    where,
)


class Pooled(NamedTuple):
    """For each open cell, flat."""

    score: Doubles  # NaN if a label is faulty
    mean: Doubles  # of the labels' upstream
    top: Doubles  # the best label's score
    total: Doubles  # of the labels' weights, with the best as 1


@inlined
def _fetch_below(batch: Batch, upstream: Floats, place: int) -> None:
    """As `cpu.labels.fetch_below`, for the upstream too."""
    start = (place + batch.words) * batch.labels
    if is_open(batch, min(place + batch.words, len(batch.mask) - 1)):
        for at in range(start, start + batch.labels, LANES):
            prefetch(batch.scores, at)
            prefetch(upstream, at)


@inlined
def _pool(batch: Batch, upstream: Floats, place: int, pooled: Pooled) -> None:
    labels, start, fixed = batch.labels, place * batch.labels, fixed_label(batch, place)
    if fixed >= 0:
        pooled.score[place] = batch.scores[start + fixed]
        pooled.mean[place] = upstream[start + fixed]
        return
    scores, given = view(batch.scores, start, LANES), view(upstream, start, LANES)
    top, sound = top_label(scores, labels)
    weights = label_weights(load_first(scores, 0, labels) - top)
    moments = where(weights > 0.0, weights * load_first(given, 0, labels), 0.0)
    for at in range(LANES, labels, LANES):
        more = label_weights(load_first(scores, at, labels - at) - top)
        weights += more
        moments += where(more > 0.0, more * load_first(given, at, labels - at), 0.0)
    total = max(lane_sum(weights), 1.0)
    pooled.score[place] = top + math.log(total) if sound else np.nan
    pooled.mean[place] = lane_sum(moments) / total
    pooled.top[place], pooled.total[place] = top, total


@routine
def pool_sentence(batch: Batch, upstream: Floats, sentence: int, pooled: Pooled) -> None:
    length = batch.lengths[sentence]
    for start in range(length):
        row = row_place(batch, sentence, start)
        for base in range(start, length, 64):
            bits = open_bits(batch, row + base, length - base) if len(batch.mask) else -1
            while bits and base + lowest_lane(bits) < length:
                place = row + base + lowest_lane(bits)
                bits &= bits - 1
                _fetch_below(batch, upstream, place)
                _pool(batch, upstream, place, pooled)


@inlined
def _share(
    batch: Batch,
    upstream: Floats,
    place: int,
    pooled: Pooled,
    mass: float,
    slope: float,
    out: Floats,
) -> None:
    """A label of probability p gets `p * (slope + mass * (its upstream - the cell's))`."""
    labels, start, fixed = batch.labels, place * batch.labels, fixed_label(batch, place)
    if fixed >= 0:
        clear(out, start, start + labels)
        out[start + fixed] = slope
        return
    scores, given = view(batch.scores, start, LANES), view(upstream, start, LANES)
    top, mean = pooled.top[place], pooled.mean[place]
    mass, slope = mass / pooled.total[place], slope / pooled.total[place]
    for at in range(0, labels, LANES):
        weights = label_weights(load_first(scores, at, labels - at) - top)
        gains = (load_first(given, at, labels - at) - mean) * mass + slope
        # The mass of a faulty sentence is NaN, which all its labels get.
        shares = where(weights > 0.0, weights * gains, 0.0 * mass)
        store_first(view(out, start, LANES), at, labels - at, shares)


@routine
def share_sentence(
    batch: Batch,
    upstream: Floats,
    sentence: int,
    pooled: Pooled,
    masses: Doubles,
    slopes: Doubles,
    out: Floats,
) -> None:
    """Cells with no mass are not read."""
    written, stop = row_place(batch, sentence, 0), row_place(batch, sentence + 1, 0)
    for place in range(written, stop):
        if masses[place] != 0:
            clear(out, written * batch.labels, place * batch.labels)
            _fetch_below(batch, upstream, place)
            _share(batch, upstream, place, pooled, masses[place], slopes[place], out)
            written = place + 1
    clear(out, written * batch.labels, stop * batch.labels)
