"""Replacements for `nn.Linear` and `BiLSTM` that compute in 8-bit integers, with no gradient."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from tensorvine.encoders.int8 import kernels
from tensorvine.encoders.int8.intrinsics import COLUMNS, LANES, ROWS, ZERO, has
from tensorvine.encoders.int8.kernels import TILE, Int8LinearTask, Int8LSTMTask, PackedMatrices
from tensorvine.encoders.recurrent import BiLSTM, Vectors

_CACHE_LINE = 64

Matrix = tuple[Float[Tensor, "columns depth"], Float[Tensor, " columns"]]


def supported(*, seven_bits: bool = False) -> bool:
    return has("avx512vnni") or (seven_bits and has("avx2"))


def largest_weight() -> int:
    return 127 if has("avx512vnni") else 64


def quantised(module: nn.Module) -> nn.Module | None:
    """Return the int8 version of a module, or None if its kind or its sizes have none."""
    if isinstance(module, nn.Linear) and module.in_features % LANES == 0:
        return Int8Linear(module)
    if isinstance(module, BiLSTM):
        first = module.forwards[0]
        if first.input_size % LANES == first.hidden_size % LANES == 0:  # type: ignore[operator]
            return Int8BiLSTM(module)
    return None


def _packed(matrices: Sequence[Matrix]) -> PackedMatrices:
    """Quantise matrices and lay them out for the kernels, in torch's memory, which is aligned."""
    weights, factors = [], []
    for matrix, bias in matrices:
        spare = -len(matrix) % COLUMNS
        matrix = nn.functional.pad(matrix.detach(), (0, 0, 0, spare))
        scale = matrix.abs().amax(1).clamp_min(1e-20) / largest_weight()
        whole = (matrix / scale[:, None]).round()
        # [tile, column, depth / 4, 4] becomes [tile, depth / 4, column, 4].
        tiles = whole.to(torch.int8).view(-1, COLUMNS, matrix.shape[1] // 4, 4)
        weights.append(tiles.transpose(1, 2).flatten())
        factors += [scale, ZERO * whole.sum(1), nn.functional.pad(bias.detach(), (0, spare))]
    return PackedMatrices(torch.cat(weights).numpy(), torch.cat(factors).numpy())


def _scratch(bytes_each: int, floats_each: int) -> tuple[np.ndarray, np.ndarray]:
    """Allocate each thread's scratch, zeroed because a tile's idle rows are multiplied too."""
    sizes = {torch.uint8: bytes_each, torch.float32: floats_each}
    small, large = (
        torch.zeros(torch.get_num_threads(), size + -size % _CACHE_LINE, dtype=dtype).numpy()
        for dtype, size in sizes.items()
    )
    return small, large


def _flat(tensor: Tensor) -> np.ndarray:
    return tensor.float().numpy(force=True).ravel()


class Int8Linear(nn.Module):
    def __init__(self, linear: nn.Linear) -> None:
        super().__init__()
        bias = torch.zeros(linear.out_features) if linear.bias is None else linear.bias
        self._matrix = _packed([(linear.weight, bias)])
        self._size = linear.out_features

    def forward(self, rows: Float[Tensor, "*rows depth"]) -> Float[Tensor, "*rows columns"]:
        depth, columns = rows.shape[-1], self._size + -self._size % COLUMNS
        count = rows.numel() // depth
        out = torch.empty(count + -count % ROWS, columns, dtype=torch.float32)
        scratch = _scratch(ROWS * depth, TILE + ROWS)
        arrays = _flat(rows), _flat(out), self._matrix
        task = Int8LinearTask(*arrays, count, depth, columns, *scratch)
        threads = min(torch.get_num_threads(), 1 + count // 64)
        kernels.linear(task, -(-count // ROWS), threads, exact=False)
        return out[:count, : self._size].unflatten(0, rows.shape[:-1])


class Int8BiLSTM(nn.Module):
    def __init__(self, context: BiLSTM) -> None:
        super().__init__()
        matrices: list[Matrix] = []
        for pair in zip(context.forwards, context.backwards, strict=True):
            for lstm in pair:
                inward, recurrent, bias, other_bias = lstm.parameters()
                matrices += [(inward, bias + other_bias), (recurrent, torch.zeros_like(bias))]
        self._matrices = _packed(matrices)
        self._hidden, self._layers = context.size // 2, len(context.forwards)
        self._residual = context.residual

    def forward(self, vectors: Vectors, lengths: Int[Tensor, " batch"]) -> Vectors:
        (batch, words, size), hidden = vectors.shape, self._hidden
        out = torch.zeros(batch, words, 2 * hidden, dtype=torch.float32)
        scratch = _scratch(
            ROWS * (hidden + 2 * words * max(size, 2 * hidden)),
            TILE + ROWS * (6 * hidden + 1 + 2 * words),
        )
        arrays = _flat(vectors), lengths.numpy(), _flat(out), self._matrices
        task = Int8LSTMTask(*arrays, words, size, hidden, self._layers, self._residual, *scratch)
        jobs = -(-batch // ROWS)
        kernels.lstm(task, jobs, min(torch.get_num_threads(), jobs), exact=False)
        return out
