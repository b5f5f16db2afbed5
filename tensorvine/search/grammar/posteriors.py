"""Inside and outside in the coarse grammar, which decide what the fine search may build.

A live cell has a row of inside weights, scaled so that the largest is 1, and then a row of outside
weights, scaled so that their product is a posterior.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float32, Float64, Int64

from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.vectors import lane_bits, view
from tensorvine.search.grammar.items import (
    CLOSED,
    OPEN,
    OWN,
    TagLattice,
    cell_number,
    cell_state,
    column_height,
    column_start,
)
from tensorvine.search.grammar.tables import LANES, CoarseGrammar, Singles

_DEAD = -1
_UNDERFLOW = 1e-30
# A cell passes nothing down if its posteriors are all below this share of the threshold.
_NEGLIGIBLE = 0.1


class CoarseChart(NamedTuple):
    rows: Int64[np.ndarray, " cells"]  # where each cell's weights are
    scale: Float64[np.ndarray, " cells"]  # the logarithm of each cell's unit
    weights: Float32[np.ndarray, " 2*size*live"]
    # The current cell: the rows of each midpoint's children, and their unit in the cell's own.
    midpoints: Int64[np.ndarray, "k 3"]
    units: Float64[np.ndarray, " k"]
    lefts: Float32[np.ndarray, " k*size"]
    rights: Float32[np.ndarray, " k*size"]
    pairs: Float32[np.ndarray, " size*size"]  # by left child and right child
    flipped: Float32[np.ndarray, " size*size"]  # by right child and left child
    spare: Float32[np.ndarray, " size"]


@inlined
def _add_product(
    out: tuple[Singles, int, int],
    vector: tuple[Singles, int, int],
    matrix: tuple[Singles, int, int],
    rows: int,
) -> None:
    """Add vector @ matrix to out. Each is an array, a start, and a length (out) or a stride."""
    sums, entries = view(out[0], out[1], LANES), view(matrix[0], matrix[1], LANES)
    for block in range(0, out[2], LANES):
        total = sums[block]
        for row in range(rows):
            factor = vector[0][np.uint64(vector[1] + row * vector[2])]
            total += entries[row * matrix[2] + block] * factor
        sums[block] = total


@inlined
def _clear(array: Singles, start: int, size: int) -> None:
    zeros = view(array, start, LANES)
    for block in range(0, size, LANES):
        zeros[block] = 0.0


@inlined
def _copy(target: Singles, at: int, source: Singles, start: int, size: int, factor: Any) -> None:
    copies, values = view(target, at, LANES), view(source, start, LANES)
    for block in range(0, size, LANES):
        copies[block] = values[block] * factor


@inlined
def _list_midpoints(
    sentence: TagLattice, sums: CoarseChart, start: int, stop: int
) -> tuple[int, float]:
    """List the live midpoints, with log units. Return their number and the largest log unit."""
    listed, largest = 0, -math.inf
    for middle in range(max(start, stop - sentence.k) + 1, stop + 1):
        left, right = cell_number(sentence, start, middle - 1), cell_number(sentence, middle, stop)
        if sums.rows[right] != _DEAD and sums.rows[left] != _DEAD:
            own = sums.midpoints[listed]
            own[0], own[1], own[2] = sums.rows[left], sums.rows[right], middle
            unit = sums.units[listed] = sums.scale[left] + sums.scale[right]
            listed, largest = listed + 1, max(largest, unit)
    return listed, largest


@inlined
def _tag_rules(
    coarse: CoarseGrammar,
    sentence: TagLattice,
    sums: CoarseChart,
    index: int,
    start: int,
    stop: int,
    outward: bool,
) -> bool:
    """At one midpoint, apply the rules that have a tag as a child. The parents are in `spare`.

    Return whether the right child holds phrases, and not just a bare tag.
    """
    weights, size, tags = sums.weights, len(coarse.root), len(coarse.rules_from) // 2 - 1
    (lefts, rights, middle), unit = sums.midpoints[index], sums.units[index]
    has_phrases = cell_state(sentence, middle, stop) == OPEN
    for side in range(0 if middle == stop else 1, 1 + (middle == start + 1) * has_phrases):
        word = start if side else stop
        for entry in range(sentence.tags_from[word + 1], sentence.tags_from[word + 2]):
            group = 1 + side * tags + sentence.tag[entry]
            for rule in range(coarse.rules_from[group], coarse.rules_from[group + 1]):
                parent, chance = coarse.rules[rule, 0], coarse.chance[rule] * np.float32(unit)
                left = np.uint64(lefts + coarse.rules[rule, 1])
                right = np.uint64(rights + coarse.rules[rule, 2])
                if outward:
                    chance *= sums.spare[parent]
                    weights[left + np.uint64(size)] += chance * weights[right]
                    weights[right + np.uint64(size)] += chance * weights[left]
                else:
                    sums.spare[parent] += chance * weights[left] * weights[right]
    return has_phrases


@routine
def inside(coarse: CoarseGrammar, sentence: TagLattice, sums: CoarseChart) -> None:
    weights, spare, size = sums.weights, sums.spare, len(coarse.root)
    phrases, first_tag = coarse.phrases, coarse.first_tag
    narrow, free = (phrases + LANES - 1) // LANES * LANES, 0
    for stop in range(sentence.length):
        for height in range(column_height(sentence, stop)):
            start = column_start(sentence, stop, height)
            cell, state = cell_number(sentence, start, stop), cell_state(sentence, start, stop)
            sums.rows[cell] = _DEAD
            if state == CLOSED:
                continue
            _clear(spare, 0, size)
            listed, scale = _list_midpoints(sentence, sums, start, stop)
            if start == stop:
                scale = 0.0
                for entry in range(sentence.tags_from[stop + 1], sentence.tags_from[stop + 2]):
                    chance = math.exp(sentence.tag_scores[entry, OWN])
                    spare[first_tag + sentence.tag[entry]] = chance
            joined = 0
            for index in range(listed):
                left, right = sums.midpoints[index, 0], sums.midpoints[index, 1]
                unit = sums.units[index] = math.exp(sums.units[index] - scale)
                if _tag_rules(coarse, sentence, sums, index, start, stop, False):
                    _copy(sums.lefts, joined * size, weights, left, first_tag, 1.0)
                    _copy(sums.rights, joined * narrow, weights, right, narrow, unit)
                    joined += 1
            if joined:
                # pair(B, C) = sum over m of B(start, m - 1) * C(m, stop)
                _clear(sums.pairs, 0, first_tag * narrow)
                for symbol in range(first_tag):
                    out = sums.pairs, symbol * narrow, narrow
                    _add_product(out, (sums.lefts, symbol, size), (sums.rights, 0, narrow), joined)
                for rule in range(coarse.rules_from[1]):
                    pair = np.uint64(coarse.rules[rule, 1] * narrow + coarse.rules[rule, 2])
                    spare[coarse.rules[rule, 0]] += coarse.chance[rule] * sums.pairs[pair]
            _copy(weights, free, spare, 0, size, 1.0)
            if state == OPEN:
                first, rows = (first_tag, size - first_tag) if start == stop else (0, phrases)
                chains = coarse.upward, first * size, size
                _add_product((weights, free, narrow), (spare, first, 1), chains, rows)
            else:
                weights[free : free + phrases] = 0
            largest = np.float32(0)
            for symbol in range(size if start == stop else first_tag):
                largest = max(largest, weights[np.uint64(free + symbol)])
            if largest > _UNDERFLOW:
                _copy(weights, free, weights, free, size, 1 / largest)
                _clear(weights, free + size, size)
                sums.rows[cell], sums.scale[cell] = free, scale + math.log(largest)
                free += 2 * size


@inlined
def _pass_down(
    coarse: CoarseGrammar, sentence: TagLattice, sums: CoarseChart, start: int, stop: int
) -> None:
    """Add the outside weights in `spare` to those of the cell's children."""
    weights, size, phrases = sums.weights, len(coarse.root), coarse.phrases
    first_tag, narrow = coarse.first_tag, (phrases + LANES - 1) // LANES * LANES
    listed, _ = _list_midpoints(sentence, sums, start, stop)
    _clear(sums.pairs, 0, first_tag * narrow)
    _clear(sums.flipped, 0, phrases * size)
    for rule in range(coarse.rules_from[1] if listed else 0):
        parent, left, right = coarse.rules[rule, 0], coarse.rules[rule, 1], coarse.rules[rule, 2]
        share = coarse.chance[rule] * sums.spare[parent]
        sums.pairs[np.uint64(left * narrow + right)] += share
        sums.flipped[np.uint64(right * size + left)] += share
    scale = sums.scale[cell_number(sentence, start, stop)]
    for index in range(listed):
        lefts, rights = sums.midpoints[index, 0], sums.midpoints[index, 1]
        unit = sums.units[index] = math.exp(sums.units[index] - scale)
        if _tag_rules(coarse, sentence, sums, index, start, stop, True):
            _copy(sums.lefts, 0, weights, lefts, first_tag, unit)
            _copy(sums.rights, 0, weights, rights, phrases, unit)
            out = weights, lefts + size, first_tag
            _add_product(out, (sums.rights, 0, 1), (sums.flipped, 0, size), phrases)
            out = weights, rights + size, narrow
            _add_product(out, (sums.lefts, 0, 1), (sums.pairs, 0, narrow), first_tag)


@routine
def outside(
    coarse: CoarseGrammar, sentence: TagLattice, sums: CoarseChart, threshold: float
) -> None:
    """Set each cell's row to 0 for the symbols that reach the threshold, and -inf for others."""
    weights, spare, size = sums.weights, sums.spare, len(coarse.root)
    top, total = sums.rows[sentence.length - 1], 0.0
    for symbol in range(size if top != _DEAD else 0):
        total += coarse.root[symbol] * weights[top + symbol]
    if total > _UNDERFLOW:
        _copy(weights, top + size, coarse.root, 0, size, 1 / total)
    for stop in range(sentence.length - 1, -1, -1):
        for height in range(column_height(sentence, stop) - 1, -1, -1):
            start = column_start(sentence, stop, height)
            cell = cell_number(sentence, start, stop)
            row = sums.rows[cell]
            if row == _DEAD:
                continue
            sums.rows[cell], own, matters = _DEAD, view(weights, row, LANES), 0
            for block in range(0, size, LANES):
                matters |= lane_bits(own[block] * own[size + block] > _NEGLIGIBLE * threshold)
            if not matters:
                continue
            _copy(spare, 0, weights, row + size, size, 1.0)
            if cell_state(sentence, start, stop) == OPEN:
                above, chains = (weights, row + size, 1), (coarse.downward, 0, size)
                _add_product((spare, 0, size), above, chains, coarse.phrases)
            for symbol in range(size):
                weight = weights[row + symbol]
                # What the cell lacks passes nothing down, and so cannot overflow.
                spare[symbol] = spare[symbol] if weight > 0 else 0
                is_kept = weight * spare[symbol] >= threshold
                weights[row + symbol] = 0 if is_kept else -math.inf
                sums.rows[cell] = row if is_kept else sums.rows[cell]
            _pass_down(coarse, sentence, sums, start, stop)
