"""Stand-ins for `nn.Linear` and `BiLSTM` that compute on bytes. They give no gradient."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from tensorvine.encoders.int8.cpu.intrinsics import COLUMNS, LANES, ROWS, ZERO, has
from tensorvine.encoders.int8.cpu.kernels import TILE, encode_sentences, map_rows
from tensorvine.encoders.recurrent import BiLSTM, Vectors
from tensorvine.kernels.cpu.threads import run

_CACHE_LINE = 64

Matrix = tuple[Float[Tensor, "columns depth"], Float[Tensor, " columns"]]


def supported(*, seven_bits: bool = False) -> bool:
    return has("avx512vnni") or (seven_bits and has("avx2"))


def largest_weight() -> int:
    return 127 if has("avx512vnni") else 64


def stand_in(module: nn.Module) -> nn.Module | None:
    if isinstance(module, nn.Linear) and module.in_features % LANES == 0:
        return Int8Linear(module)
    if isinstance(module, BiLSTM):
        first = module.forwards[0]
        if first.input_size % LANES == first.hidden_size % LANES == 0:  # type: ignore[operator]
            return Int8BiLSTM(module)
    return None


def _packed(matrices: Sequence[Matrix]) -> tuple[np.ndarray, np.ndarray]:
    """The kernels' `weights` and `factors`, in torch's memory, which is aligned."""
    weights, factors = [], []
    for matrix, bias in matrices:
        spare = -len(matrix) % COLUMNS
        matrix = nn.functional.pad(matrix.detach(), (0, 0, 0, spare))
        scale = matrix.abs().amax(1).clamp_min(1e-20) / largest_weight()
        whole = (matrix / scale[:, None]).round()
        tiles = whole.to(torch.int8).view(-1, COLUMNS, matrix.shape[1] // 4, 4)
        weights.append(tiles.transpose(1, 2).flatten())
        factors += [scale, ZERO * whole.sum(1), nn.functional.pad(bias.detach(), (0, spare))]
    return torch.cat(weights).numpy(), torch.cat(factors).numpy()


def _scratch(bytes_each: int, floats_each: int) -> tuple[np.ndarray, np.ndarray]:
    """For each thread. Zeros, as the idle rows of a tile are multiplied too."""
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
        self._packed = _packed([(linear.weight, bias)])
        self._size = linear.out_features

    def forward(self, given: Float[Tensor, "*rows depth"]) -> Float[Tensor, "*rows columns"]:
        depth, columns = given.shape[-1], self._size + -self._size % COLUMNS
        count = given.numel() // depth
        out = torch.empty(count + -count % ROWS, columns, dtype=torch.float32)
        scratch = _scratch(ROWS * depth, TILE + ROWS)
        task = _flat(given), *self._packed, (count, depth, columns), _flat(out), *scratch
        run(map_rows, min(torch.get_num_threads(), 1 + count // 64), task)
        return out[:count, : self._size].unflatten(0, given.shape[:-1])


class Int8BiLSTM(nn.Module):
    def __init__(self, context: BiLSTM) -> None:
        super().__init__()
        matrices: list[Matrix] = []
        for pair in zip(context.forwards, context.backwards, strict=True):
            for lstm in pair:
                inward, again, bias, other_bias = lstm.parameters()
                matrices += [(inward, bias + other_bias), (again, torch.zeros_like(bias))]
        self._packed = _packed(matrices)
        self._shape = context.size // 2, len(context.forwards), context.residual

    def forward(self, vectors: Vectors, lengths: Int[Tensor, " batch"]) -> Vectors:
        (batch, words, size), hidden = vectors.shape, self._shape[0]
        out = torch.zeros(batch, words, 2 * hidden, dtype=torch.float32)
        scratch = _scratch(
            ROWS * (hidden + 2 * words * max(size, 2 * hidden)),
            TILE + ROWS * (6 * hidden + 1 + 2 * words),
        )
        shape = words, size, *self._shape
        task = _flat(vectors), lengths.numpy(), *self._packed, shape, _flat(out), *scratch
        run(encode_sentences, min(torch.get_num_threads(), -(-batch // ROWS)), task)
        return out
