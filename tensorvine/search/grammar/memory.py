"""Sizes and carves up the threads' scratch. Each list of shapes follows its kernel's fields."""

import math
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from tensorvine.kernels.cpu.scratch import CACHE_LINE, scratch
from tensorvine.search.grammar.boundaries import Boundaries
from tensorvine.search.grammar.projection import Coarse
from tensorvine.search.grammar.tables import LANES, Rules

Shapes = list[tuple[Any, ...]]  # of each array, its type and then its axes


class Sizes(NamedTuple):
    rules: Rules
    boundaries: Boundaries
    words: int
    k: int
    items: int  # a power of two

    @property
    def cells(self) -> int:
        return self.words * (self.k + 1)

    @property
    def symbols(self) -> int:
        return self.boundaries.after.shape[1]


def sentence_shapes(sizes: Sizes, right_rows: int) -> Shapes:
    tags = sizes.words * sizes.rules.tags + 2
    return [
        (np.int64, sizes.words + 3),
        (np.uint32, tags),
        (np.float64, tags, 3),
        (np.float32, sizes.words * sizes.boundaries.before.shape[1]),
        (np.float32, right_rows * sizes.symbols),
    ]


def item_shapes(sizes: Sizes) -> Shapes:
    return [(kind, sizes.items) for kind in (np.uint32, np.float64, np.int64, np.int64)]


def chart_shapes(sizes: Sizes) -> Shapes:
    rules, column, symbols = sizes.rules, sizes.k + 1, sizes.symbols + LANES
    pairs = len(rules.rules_from) // 2 + 1
    return [
        (np.int64, sizes.cells),
        (np.int64, column),
        (np.int64, column, len(rules.siblings)),
        (np.uint32, column, rules.complete),
        *((kind, pairs) for kind in (np.uint32, np.float64, np.int64)),
        *((kind, symbols) for kind in (np.uint32, np.float64, np.int64, np.float64)),
        (np.uint32, 1 << rules.complete.bit_length()),
        (np.float32, symbols),
    ]


def sum_shapes(sizes: Sizes, coarse: Coarse) -> Shapes:
    size, k = len(coarse.root), sizes.k
    live = sizes.words + k * (2 * sizes.words - k + 1) // 2
    return [
        (np.int64, sizes.cells),
        (np.float64, sizes.cells),
        (np.float32, 2 * size * live),
        (np.int64, k, 3),
        (np.float64, k),
        *((np.float32, rows * size) for rows in (k, k, size, size, 1)),
    ]


def agenda_shapes(sizes: Sizes) -> Shapes:
    return [
        (np.float64, sizes.cells),
        (np.uint32, 2 * sizes.items),
        (np.int64, sizes.items),
        (np.int64, sizes.words + 1, 2),
        (np.uint32, sizes.items, 2),
        (np.float32, sizes.items),
        (np.uint32, sizes.items),
        (np.int64, sizes.items, 3),
    ]


def _bytes(shape: tuple[Any, ...]) -> int:
    return int(np.dtype(shape[0]).itemsize * math.prod(shape[1:]))


def bytes_per_thread(groups: list[Shapes]) -> int:
    return sum(_bytes(shape) for shapes in groups for shape in shapes)


def carve(groups: list[Shapes], threads: int) -> list[tuple[Any, ...]]:
    """Uninitialised arrays, with a row for each thread. Pages are given only where written."""
    sizes = (threads * _bytes(shape) for shapes in groups for shape in shapes)
    *starts, end = accumulate((-(-size // CACHE_LINE) * CACHE_LINE for size in sizes), initial=0)
    memory, start = scratch(end), iter(starts)
    return [
        tuple(np.ndarray((threads, *axes), kind, memory, next(start)) for kind, *axes in shapes)
        for shapes in groups
    ]
