"""Which cells are open, and how required spans close the others."""

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorvine.charts.span.problem import ABSENT, SpanFrame


def sentence_cells(frame: SpanFrame) -> Bool[Tensor, "batch words words"]:
    """Mark the upper triangle, less the padding."""
    word = torch.arange(frame.words, device=frame.lengths.device)
    return (word[:, None] <= word) & (word < frame.lengths[:, None, None])


def open_cells(frame: SpanFrame) -> Bool[Tensor, "batch words words"]:
    cells = sentence_cells(frame)
    return cells if frame.mask is None else cells & frame.mask


def requiring(frame: SpanFrame, chart: Int[Tensor, "batch words words"]) -> SpanFrame:
    """Narrow a frame to the trees that have every span that the chart marks, with its label.

    A binary tree has a span exactly if it has none that crosses it. So this only closes cells, and
    a required span that is closed, or that crosses another, leaves no tree.
    """
    marked = (chart != ABSENT) & sentence_cells(frame)
    mask = _uncrossed(marked) if frame.mask is None else _uncrossed(marked) & frame.mask
    if frame.labels == 1:
        return frame._replace(mask=mask)
    fixed = chart.clone()
    if frame.fixed is not None:
        mask = mask & ((fixed < 0) | (frame.fixed < 0) | (fixed == frame.fixed))
        fixed = fixed.maximum(frame.fixed)
    return frame._replace(mask=mask, fixed=fixed)


def _uncrossed(marked: Bool[Tensor, "batch words words"]) -> Bool[Tensor, "batch words words"]:
    words = marked.shape[-1]
    word = torch.arange(words, dtype=torch.int32, device=marked.device)
    start, end = word[:, None], word
    # Of the marked spans at each end, and at each start, only the widest matters.
    first_start = start.where(marked, words).amin(-2, keepdim=True)
    last_end = end.where(marked, -1).amax(-1, keepdim=True)
    # A span must end within every marked one that it starts inside of, and the mirror image.
    end_limit = end.where((first_start < start) & (start <= end), words).amin(-1, keepdim=True)
    start_limit = start.where((start <= end) & (end < last_end), 0).amax(-2, keepdim=True)
    return (end <= end_limit) & (start >= start_limit)
