"""What a kernel call hands to its threads."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.vectors import byte_bits, pointer, view

Floats = NDArray[np.floating[Any]]
Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]

LANES = 16


class Batch(NamedTuple):
    """The scores and the fields of a `Frame`, flat. An absent one is empty."""

    scores: Floats
    lengths: Integers
    words: int
    labels: int
    mask: NDArray[np.uint8]
    fixed: Integers


class Plan(NamedTuple):
    """Job j parses sentences `order[bounds[j]:bounds[j + 1]]`. Scratch has one row a thread.

    Jobs from `first_sparse` on have one sentence each, with few open cells.
    """

    order: Integers
    bounds: Integers
    first_sparse: int
    charts: Floats
    reals: Doubles
    numbers: NDArray[np.int32]
    bits: Integers


class Picks(NamedTuple):
    """A seed for each sample, or none for the best trees; and the flat fields of `Spans`."""

    seeds: Integers
    cells: Integers
    labels: Integers


@inlined
def row_place(batch: Batch, sentence: int, start: int) -> int:
    """The place of cell (start, 0) in the flattened [batch, words, words]."""
    return (sentence * batch.words + start) * batch.words


@inlined
def is_open(batch: Batch, place: int) -> bool:
    return len(batch.mask) == 0 or pointer(batch.mask, 0)[place] != 0


@inlined
def fixed_label(batch: Batch, place: int) -> int:
    return pointer(batch.fixed, 0)[place] if len(batch.fixed) else -1


@inlined
def open_bits(batch: Batch, place: int, count: int) -> int:
    """The mask from a place on, as `count` bits or 64, whichever is fewer."""
    if place + 64 <= len(batch.mask):
        bits = byte_bits(batch.mask, place)
        return bits if count >= 64 else bits & ((1 << count) - 1)
    bits = 0
    for bit in range(count):
        bits |= int(is_open(batch, place + bit)) << bit
    return bits


@inlined
def clear(array: Floats, start: int, stop: int) -> None:
    vectors, scalars = view(array, 0, LANES), pointer(array, 0)
    if stop - start < LANES:
        for at in range(start, stop):
            scalars[at] = 0
    else:
        for at in range(start, stop - LANES, LANES):
            vectors[at] = 0.0
        vectors[stop - LANES] = 0.0
