"""What a kernel call hands to its threads."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.sums import Cells
from tensorvine.kernels.cpu.vectors import view

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.int64]


class Parts(NamedTuple):
    """Scores or marginals, as in `vine.Scores` but flat. An absent one is empty."""

    arcs: Floats
    root: Floats
    first: Floats
    childless: Floats
    final: Floats


class Shape(NamedTuple):
    words: int
    k: int
    states: int
    single_root: int
    # The arc from h to d in sentence b is at origin + b * sentence_step + d * word_step
    # + (h - d) * head_step, which describes both a band and a dense matrix.
    origin: int
    sentence_step: int
    word_step: int
    head_step: int


class Batch(NamedTuple):
    scores: Parts
    lengths: Integers
    root_states: Integers  # flat; empty without a root model
    shape: Shape


class Memory(NamedTuple):
    """One thread's scratch. The spine is float64, as its exponents grow with the sentence."""

    chart: Floats
    spine: NDArray[np.float64]
    stack: Integers
    summing: bool


class Plan(NamedTuple):
    """Job j parses sentences `order[bounds[j]:bounds[j + 1]]`. Scratch has one row a thread."""

    order: Integers
    bounds: Integers
    window: int  # words, or 0 for whole sentences
    charts: Floats
    spines: NDArray[np.float64]
    stacks: Integers


@inlined
def cells(array: Floats, start: int, lanes: int, summing: bool) -> Cells:
    """The three planes of a chart or spine, read `lanes` at a time from element `start`."""
    plane = len(array) // 3
    return Cells(
        view(array, start, lanes),
        view(array, start + plane, lanes),
        view(array, start + 2 * plane, lanes),
        summing,
    )
