"""Trees as charts, as lists of spans, and as places in the scores."""

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorvine.charts.span.problem import ABSENT, ANY_LABEL, SpanFrame, Spans

TreeChart = Int[Tensor, "*draws batch words words"]


def to_chart(spans: Spans, words: int) -> TreeChart:
    chart = spans.labels.new_full((*spans.labels.shape[:-1], words * words), ABSENT)
    return chart.scatter_reduce_(-1, spans.cells, spans.labels, "amax").unflatten(-1, (words,) * 2)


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
