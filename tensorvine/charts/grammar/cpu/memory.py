"""Sizes and carves up the threads' scratch."""

import math
from itertools import accumulate
from typing import Any

import numpy as np

from tensorvine.charts.grammar.cpu.lists import CHUNK
from tensorvine.charts.grammar.cpu.tables import LANES, Tables, whole_vectors
from tensorvine.charts.grammar.cpu.task import RECORD, Memory, Regions
from tensorvine.kernels.cpu.scratch import CACHE_LINE, scratch


def make_regions(tables: Tables, *, node_scores: bool) -> Regions:
    complete, incomplete = tables.first_incomplete, len(tables.tiles_from) - tables.first_incomplete
    levels = tables.levels * complete
    sizes = [LANES * len(tables.tile_block), levels, levels + incomplete + CHUNK, complete, 1, 1]
    sizes += [len(tables.rule_row), len(tables.unary_row), complete]
    pairs, scored, bottom, *rest = accumulate(map(whole_vectors, sizes), initial=0)
    scored, bottom = scored + levels - complete, bottom + levels - complete
    return Regions(pairs, bottom, scored if node_scores else bottom, *rest)


def bytes_per_weight(summing: bool) -> int:
    return (3 if summing else 1) * 8 + 4


def make_memory(
    tables: Tables, threads: int, words: int, cells: int, weights: int, *, summing: bool
) -> Memory:
    """Uninitialised. The system gives it pages only where a kernel writes."""
    weights = whole_vectors(weights)
    longest_list = max(len(tables.counting), len(tables.tiles_from)) + CACHE_LINE
    shapes: list[tuple[Any, tuple[int, ...]]] = [
        (np.float64, ((3 if summing else 1) * weights,)),
        (np.uint32, (weights,)),
        (np.uint32, (4, longest_list)),
        (np.uint8, (len(tables.tile_block) + 2 * CHUNK,)),
        (np.int64, (len(tables.tile_block) // CHUNK + 4, 3)),
        (np.int64, (cells + 2, RECORD)),
        (np.int64, (words + 3, 3)),
        (np.uint8, (words + CACHE_LINE, 2, len(tables.symbol_of_lane) // LANES)),
        (np.int64, (words + 3, 3)),
    ]
    sizes = [threads * math.prod(shape) * np.dtype(kind).itemsize for kind, shape in shapes]
    *starts, end = accumulate((-(-size // CACHE_LINE) * CACHE_LINE for size in sizes), initial=0)
    memory = scratch(end)
    return Memory._make(
        np.ndarray((threads, *shape), kind, memory, start)
        for (kind, shape), start in zip(shapes, starts, strict=True)
    )
