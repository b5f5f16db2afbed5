"""Encodes sequences of any length, in overlapping windows."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from jaxtyping import Float
from torch import Tensor

Item = TypeVar("Item")
Encode = Callable[[Sequence[Sequence[Item]]], Float[Tensor, "batch items size"]]

_ITEMS_AT_ONCE = 8192


def windowed(
    encode: Encode[Item], sequences: Sequence[Sequence[Item]], width: int
) -> Float[Tensor, "batch items size"]:
    """An item has an eighth of the width as context on each side, where its sequence has that."""
    longest = max(map(len, sequences))
    if longest <= width:
        return encode(sequences)
    windows = [
        (row, *window)
        for row, sequence in enumerate(sequences)
        for window in _windows(len(sequence), width)
    ]
    whole, step = None, max(1, _ITEMS_AT_ONCE // width)
    for group in (windows[at : at + step] for at in range(0, len(windows), step)):
        found = encode([sequences[row][start : start + width] for row, start, _, _ in group])
        if whole is None:
            whole = found.new_zeros(len(sequences), longest, found.shape[2])
        for vectors, (row, start, first, end) in zip(found, group, strict=True):
            whole[row, first:end] = vectors[first - start : end - start]
    assert whole is not None
    return whole


def _windows(length: int, width: int) -> list[tuple[int, int, int]]:
    """Where each starts, and the range of items that it answers for."""
    margin, windows, first = width // 8, [], 0
    while first < length:
        start = max(0, min(first - margin, length - width))
        end = length if start + width >= length else start + width - margin
        windows.append((start, first, end))
        first = end
    return windows
