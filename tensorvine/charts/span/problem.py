"""What every back end of the span chart works with: scores, a frame of open cells, and trees."""

from typing import NamedTuple, TypeAlias

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

# Cell (i, j) is the span of words i..j, both included. Marginals come in the same form.
SpanScores: TypeAlias = Float[Tensor, "batch words words *labels"]
TreeChart = Int[Tensor, "*draws batch words words"]

# What a chart of a tree holds, besides labels.
ABSENT = -1
ANY_LABEL = -2


class SpanFrame(NamedTuple):
    """The lengths and masks, which decide what trees there are."""

    lengths: Int[Tensor, " batch"]
    words: int
    labels: int  # 1 if the scores have no label axis
    # False closes a cell. The lower triangle and the padding are closed whatever this holds.
    mask: Bool[Tensor, "batch words words"] | None = None
    # The only label that a cell may take, or a negative number if it may take any.
    fixed: Int[Tensor, "batch words words"] | None = None


class Spans(NamedTuple):
    """Whole trees as lists of their spans, in any order. Padding is cell 0 and `ABSENT`."""

    cells: Int[Tensor, "*draws batch 2*words-1"]  # i * words + j
    labels: Int[Tensor, "*draws batch 2*words-1"]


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


def to_chart(spans: Spans, words: int) -> TreeChart:
    trees = spans.labels.shape[:-1]
    chart = spans.labels.new_full((*trees, words * words), ABSENT)
    return chart.scatter_reduce_(-1, spans.cells, spans.labels, "amax").view(*trees, words, words)


def to_spans(chart: TreeChart) -> Spans:
    """List the spans of charts that each mark no more cells than a tree has."""
    flat = chart.flatten(-2)
    marked, cells = (flat != ABSENT).float().topk(2 * chart.shape[-1] - 1)
    return Spans(cells.where(marked > 0, 0), flat.gather(-1, cells))


def places(
    spans: Spans, frame: SpanFrame, *, labelled: bool
) -> tuple[Int[Tensor, "*draws batch spans labels"], Bool[Tensor, "*draws batch spans labels"]]:
    """Find each span's labels in the flattened scores, and tell which of them it may take.

    If every span is `labelled`, only its own label is listed.
    """
    step, labels = frame.words**2, spans.labels[..., None]
    first = torch.arange(0, len(frame.lengths) * step, step, device=labels.device)
    rows = (spans.cells + first[:, None])[..., None]
    if frame.labels == 1:
        return rows, labels != ABSENT
    if labelled:
        return rows * frame.labels + labels.clamp_min(0), labels != ABSENT
    label = torch.arange(frame.labels, device=labels.device)
    return rows * frame.labels + label, (labels == label) | (labels == ANY_LABEL)
