"""A linear map and a BiLSTM on bytes. A job takes `ROWS` rows, or sentences, all the way.

Each input row gets a scale of its own, so no result depends on its batch. Arrays are flat.

    weights   bytes: for each matrix, [columns / COLUMNS, depth / 4, COLUMNS, 4]
    factors   floats: for each matrix, [3, columns]: the scale, the sum of a zero row, the bias
"""

from typing import Any

from tensorvine.encoders.int8.cpu.intrinsics import COLUMNS, LANES, ROWS, multiply_tile, store_bytes
from tensorvine.kernels.cpu.compiling import inlined, kernel, routine
from tensorvine.kernels.cpu.threads import Team, next_job, next_member, on_team
from tensorvine.kernels.cpu.vectors import Vector, maximum, minimum, rounded, view

Array = Any
TILE = ROWS * COLUMNS
_TANH_IS_ONE = 4.97


@routine
def _quantise(source: Array, start: int, size: int, out: Array, at: int, spare: Array) -> float:
    """Gives the scale."""
    values = view(source, start, LANES)
    largest = values[0]
    for lane in range(0, size, LANES):
        largest = maximum(largest, maximum(values[lane], 0.0 - values[lane]))
    view(spare, 0, LANES)[0] = largest
    top = 1e-20
    for lane in range(LANES):
        top = max(top, spare[lane])
    for lane in range(0, size, LANES):
        store_bytes(out, at + lane, rounded(values[lane] * (127 / top)))
    return top / 127


@routine
def _project(
    rows: Array,
    scales: Array,
    weights: Array,
    factors: Array,
    shape: tuple[int, int],
    tile: Array,
    out: Array,
    add: bool,
) -> None:
    """Writes [ROWS, columns] to `out`, or adds to it."""
    depth, columns = shape
    factor, sums, result = view(factors, 0, LANES), view(tile, 0, LANES), view(out, 0, LANES)
    for block in range(0, columns, COLUMNS):
        multiply_tile(rows, 0, weights, block * depth, depth, tile)
        for lane in range(0, COLUMNS, LANES):
            at = block + lane
            scale, zero, bias = factor[at], factor[columns + at], factor[2 * columns + at]
            for row in range(ROWS):
                value = (sums[row * COLUMNS + lane] - zero) * scale * scales[row] + bias
                result[row * columns + at] = value + result[row * columns + at] if add else value


def _map_rows(team: Team, task: Any) -> None:
    given, weights, factors, shape, out, all_bytes, all_floats = task
    count, depth, columns = shape
    member = next_member(team)
    rows, tile, scales = all_bytes[member], all_floats[member], all_floats[member][TILE:]
    while member < len(all_floats):
        first = next_job(team) * ROWS
        if first >= count:
            break
        for row in range(min(ROWS, count - first)):
            scales[row] = _quantise(given, (first + row) * depth, depth, rows, row * depth, tile)
        _project(
            rows, scales, weights, factors, (depth, columns), tile, out[first * columns :], False
        )


@inlined
def _tanh(value: Vector) -> Vector:
    """Lambert's continued fraction, cut where it is within 1e-4."""
    x = minimum(maximum(value, -_TANH_IS_ONE), _TANH_IS_ONE)
    square = x * x
    above = ((square + 378.0) * square + 17325.0) * square + 135135.0
    return x * above / (((square * 28.0 + 3150.0) * square + 62370.0) * square + 135135.0)


@inlined
def _sigmoid(value: Vector) -> Vector:
    return _tanh(value * 0.5) * 0.5 + 0.5


@routine
def _advance(gates: Array, state: Array, out: Array, hidden: int, add: bool) -> None:
    """One sentence's step. `state` holds its cell and then its output."""
    gate, own, result = view(gates, 0, LANES), view(state, 0, LANES), view(out, 0, LANES)
    for at in range(0, hidden, LANES):
        cell = _sigmoid(gate[hidden + at]) * own[at] + _sigmoid(gate[at]) * _tanh(
            gate[2 * hidden + at]
        )
        output = _sigmoid(gate[3 * hidden + at]) * _tanh(cell)
        own[at], own[hidden + at] = cell, output
        result[at] = output + result[at] if add else output


@routine
def _layer(task: Any, member: int, first: int, layer: int, weights: Array, factors: Array) -> None:
    given, lengths, _, _, shape, out, all_bytes, all_floats = task
    words, size, hidden, _, residual = shape
    count, depth, columns = (
        min(ROWS, len(lengths) - first),
        2 * hidden if layer else size,
        4 * hidden,
    )
    source, tile = out if layer else given, all_floats[member]
    gates = tile[TILE:]
    states = gates[ROWS * columns :]
    latest_scales = states[ROWS * 2 * hidden :]
    scales = latest_scales[ROWS:]
    latest, rows = all_bytes[member], all_bytes[member][ROWS * hidden :]

    # Both directions' inputs, as [side, step, row], are copied before `out` is written over.
    steps = 0
    for row in range(count):
        length = lengths[first + row]
        steps = max(steps, length)
        for word in range(length):
            start = ((first + row) * words + word) * depth
            for slot in (word * ROWS + row, (words + length - 1 - word) * ROWS + row):
                scales[slot] = _quantise(source, start, depth, rows, slot * depth, tile)

    for side in range(2):
        inward, own = weights[side * (depth + hidden) * columns :], factors[side * 6 * columns :]
        again, again_factors = inward[depth * columns :], own[3 * columns :]
        for at in range(0, ROWS * 2 * hidden, LANES):
            view(states, at, LANES)[0] = 0.0
        for step in range(steps):
            slot = (side * words + step) * ROWS
            _project(
                rows[slot * depth :],
                scales[slot:],
                inward,
                own,
                (depth, columns),
                tile,
                gates,
                False,
            )
            if step:
                _project(
                    latest,
                    latest_scales,
                    again,
                    again_factors,
                    (hidden, columns),
                    tile,
                    gates,
                    True,
                )
            for row in range(count):
                if step < lengths[first + row]:
                    word = lengths[first + row] - 1 - step if side else step
                    place = out[(((first + row) * words + word) * 2 + side) * hidden :]
                    state = states[row * 2 * hidden :]
                    _advance(gates[row * columns :], state, place, hidden, residual and layer > 0)
                    latest_scales[row] = _quantise(
                        state, hidden, hidden, latest, row * hidden, tile
                    )


def _encode_sentences(team: Team, task: Any) -> None:
    _, lengths, all_weights, factors, shape, _, _, all_floats = task
    _, size, hidden, layers, _ = shape
    member = next_member(team)
    while member < len(all_floats):
        first = next_job(team) * ROWS
        if first >= len(lengths):
            break
        weights = all_weights[0:]
        for layer in range(layers):
            _layer(task, member, first, layer, weights, factors[layer * 48 * hidden :])
            weights = weights[8 * hidden * ((2 * hidden if layer else size) + hidden) :]


_map_on_team, _encode_on_team = on_team(_map_rows), on_team(_encode_sentences)


@kernel
def map_rows(team: Team, task: Any) -> None:
    _map_on_team(team, task)


@kernel
def encode_sentences(team: Team, task: Any) -> None:
    _encode_on_team(team, task)
