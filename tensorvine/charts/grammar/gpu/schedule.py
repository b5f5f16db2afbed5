"""Lists the cells that a batch leaves open, on the device and in the order of the inside pass.

A cell's `start` counts from the spine's edge, and its `extent` is its number of words less one.
Cells are numbered by extent and then by start, and only the band and the spine have numbers.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorvine.charts.grammar.masks import Cell
from tensorvine.charts.grammar.problem import GrammarFrame


class Schedule(NamedTuple):
    """Each extent has two steps: its open cells, and then its partial ones."""

    cells_from: Int[Tensor, " words"]  # the first cell of each extent
    states: Int[Tensor, "batch cells"]
    places: Int[Tensor, "batch cells"]  # as `GrammarFrame.place` gives them, flattened
    queue: Int[Tensor, "batch cells"]  # step by step, with the closed cells last
    queue_from: Int[Tensor, "batch steps+1"]


def make_schedule(frame: GrammarFrame, wanted: Bool[Tensor, " batch"]) -> Schedule:
    """Every cell of a sentence that is not wanted is closed."""
    words, k, batch, device = frame.words, frame.k, len(wanted), wanted.device
    extents = torch.arange(words, device=device)
    sizes = (words - extents).masked_fill(extents >= k, 1)
    cells_from = sizes.cumsum(0) - sizes
    cell = torch.arange(k * words - k * (k - 1) // 2 + words - k, device=device)
    extent = torch.searchsorted(cells_from, cell, right=True) - 1
    start = cell - cells_from[extent]
    first = start.expand(batch, -1) if frame.left else frame.lengths[:, None] - 1 - start - extent

    states = frame.states(torch.arange(batch, device=device)[:, None], first, first + extent)
    states = (states * wanted[:, None]).to(torch.int8)
    word, slot = frame.place(first, first + extent)
    step = (2 * extent + (states == Cell.PARTIAL)).masked_fill(states == Cell.CLOSED, 2 * words)
    step, queue = step.contiguous().sort(stable=True)
    steps = torch.arange(2 * words + 1, device=device).repeat(batch, 1)
    tables = cells_from, states, word * frame.slots + slot, queue, torch.searchsorted(step, steps)
    return Schedule._make(table.contiguous() for table in tables)
