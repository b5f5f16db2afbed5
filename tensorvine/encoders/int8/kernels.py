"""Kernels for a linear map and a BiLSTM in 8-bit integers.

One job takes `ROWS` rows through the map, or `ROWS` sentences through every layer. Each input row
is quantised with its own scale, so no result depends on its batch. Arrays are flat.
"""

from typing import Any, NamedTuple

from tensorvine.encoders.int8.intrinsics import COLUMNS, LANES, ROWS, multiply_tile, store_bytes
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.threads import ParallelKernel
from tensorvine.kernels.cpu.vectors import Vector, maximum, minimum, rounded, view

Array = Any
TILE = ROWS * COLUMNS
_TANH_IS_ONE = 4.97


class PackedMatrices(NamedTuple):
    """Quantised matrices of shape [depth, columns], one after another."""

    weights: Array  # bytes, [columns / COLUMNS, depth / 4, COLUMNS, 4] for each matrix
    factors: Array  # floats, [3, columns] for each: the scale, a zero input's sum, and the bias


class Int8LinearTask(NamedTuple):
    inputs: Array  # [rows, depth]
    out: Array  # [rows rounded up to ROWS, columns]
    matrix: PackedMatrices
    rows: int
    depth: int
    columns: int
    byte_scratch: Array  # both have a row for each thread
    float_scratch: Array


class Int8LSTMTask(NamedTuple):
    inputs: Array  # [batch, words, size]
    lengths: Array
    out: Array  # [batch, words, 2, hidden], which each layer writes over
    matrices: PackedMatrices  # for each layer and direction, the input and the recurrent matrix
    words: int
    size: int
    hidden: int
    layers: int
    residual: bool
    byte_scratch: Array  # both have a row for each thread
    float_scratch: Array


@routine
def _quantise(source: Array, start: int, size: int, out: Array, at: int, spare: Array) -> float:
    """Write `size` floats to `out` as bytes, and return their scale."""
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


@inlined
def _skip_first(matrices: PackedMatrices, depth: int, columns: int) -> PackedMatrices:
    return PackedMatrices(matrices.weights[depth * columns :], matrices.factors[3 * columns :])


@routine
def _project(
    rows: Array,
    scales: Array,
    matrix: PackedMatrices,
    depth: int,
    columns: int,
    tile: Array,
    out: Array,
    add: bool,
) -> None:
    """Multiply `ROWS` quantised rows by the matrix, and write or add the result to `out`."""
    factor = view(matrix.factors, 0, LANES)
    sums, result = view(tile, 0, LANES), view(out, 0, LANES)
    for block in range(0, columns, COLUMNS):
        multiply_tile(rows, matrix.weights, block * depth, depth, tile)
        for lane in range(0, COLUMNS, LANES):
            at = block + lane
            scale, zero, bias = factor[at], factor[columns + at], factor[2 * columns + at]
            for row in range(ROWS):
                value = (sums[row * COLUMNS + lane] - zero) * scale * scales[row] + bias
                result[row * columns + at] = value + result[row * columns + at] if add else value


@ParallelKernel
def linear(task: Int8LinearTask, job: int, thread: int) -> None:
    first, depth, columns = job * ROWS, task.depth, task.columns
    rows, tile = task.byte_scratch[thread], task.float_scratch[thread]
    scales = tile[TILE:]
    for row in range(min(ROWS, task.rows - first)):
        scales[row] = _quantise(task.inputs, (first + row) * depth, depth, rows, row * depth, tile)
    _project(rows, scales, task.matrix, depth, columns, tile, task.out[first * columns :], False)


@inlined
def _tanh(value: Vector) -> Vector:
    """Approximate tanh to within 1e-4, by Lambert's continued fraction."""
    x = minimum(maximum(value, -_TANH_IS_ONE), _TANH_IS_ONE)
    square = x * x
    above = ((square + 378.0) * square + 17325.0) * square + 135135.0
    return x * above / (((square * 28.0 + 3150.0) * square + 62370.0) * square + 135135.0)


@inlined
def _sigmoid(value: Vector) -> Vector:
    return _tanh(value * 0.5) * 0.5 + 0.5


@routine
def _lstm_cell(gates: Array, state: Array, out: Array, hidden: int, add: bool) -> None:
    """Take one step of one sentence. `state` holds its cell and then its output."""
    gate, own, result = view(gates, 0, LANES), view(state, 0, LANES), view(out, 0, LANES)
    for at in range(0, hidden, LANES):
        kept = _sigmoid(gate[hidden + at]) * own[at]
        cell = kept + _sigmoid(gate[at]) * _tanh(gate[2 * hidden + at])
        output = _sigmoid(gate[3 * hidden + at]) * _tanh(cell)
        own[at], own[hidden + at] = cell, output
        result[at] = output + result[at] if add else output


@routine
def _lstm_layer(
    task: Int8LSTMTask, thread: int, first: int, layer: int, matrices: PackedMatrices
) -> PackedMatrices:
    """Run one layer on the job that starts at sentence `first`. Return the later matrices."""
    words, hidden, lengths = task.words, task.hidden, task.lengths[first : first + ROWS]
    source, depth = (task.out, 2 * hidden) if layer else (task.inputs, task.size)
    columns, residual = 4 * hidden, task.residual and layer > 0
    tile = task.float_scratch[thread]
    gates = tile[TILE:]
    states = gates[ROWS * columns :]
    last_scales = states[ROWS * 2 * hidden :]
    scales = last_scales[ROWS:]
    last = task.byte_scratch[thread]  # the previous step's outputs
    rows = last[ROWS * hidden :]

    # Both directions' inputs, as [direction, step, row], are copied before `out` is written over.
    steps = 0
    for row in range(len(lengths)):
        steps = max(steps, lengths[row])
        for word in range(lengths[row]):
            start = ((first + row) * words + word) * depth
            for slot in (word * ROWS + row, (words + lengths[row] - 1 - word) * ROWS + row):
                scales[slot] = _quantise(source, start, depth, rows, slot * depth, tile)

    for backward in range(2):
        recurrent = _skip_first(matrices, depth, columns)
        for at in range(0, ROWS * 2 * hidden, LANES):
            view(states, at, LANES)[0] = 0.0
        for step in range(steps):
            slot = (backward * words + step) * ROWS
            inputs = rows[slot * depth :]
            _project(inputs, scales[slot:], matrices, depth, columns, tile, gates, False)
            if step:
                _project(last, last_scales, recurrent, hidden, columns, tile, gates, True)
            for row in range(len(lengths)):
                if step < lengths[row]:
                    word = lengths[row] - 1 - step if backward else step
                    out = task.out[(((first + row) * words + word) * 2 + backward) * hidden :]
                    state = states[row * 2 * hidden :]
                    _lstm_cell(gates[row * columns :], state, out, hidden, residual)
                    last_scales[row] = _quantise(state, hidden, hidden, last, row * hidden, tile)
        matrices = _skip_first(recurrent, hidden, columns)
    return matrices


@ParallelKernel
def lstm(task: Int8LSTMTask, job: int, thread: int) -> None:
    matrices = task.matrices
    for layer in range(task.layers):
        matrices = _lstm_layer(task, thread, job * ROWS, layer, matrices)
