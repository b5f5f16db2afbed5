"""Checks of a `SpanCRF`'s arguments, and of the charts that it is given."""

from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor

from tensorvine.charts.span.masks import requiring, sentence_cells
from tensorvine.charts.span.problem import ABSENT, ANY_LABEL, SpanFrame
from tensorvine.charts.tracing import batching
from tensorvine.distributions.arguments import (
    Lengths,
    as_integers,
    check_scores,
    check_shape,
    checked_lengths,
    moved,
)
from tensorvine.distributions.values import check_same, checked_range

Charts = Int[Tensor, "*draws batch words words"]

_LABELS = f"to hold {ANY_LABEL} (any label), {ABSENT} (no span) or a label from 0 to {{}}"


def checked_frame(scores: Any, lengths: Lengths, mask: Any, required: Any) -> SpanFrame:
    """It shares no memory with the arguments, so the caller cannot change it."""
    check_scores("scores", scores)
    shape = scores.shape
    if len(shape) not in (3, 4) or shape[1] != shape[2] or 0 in shape[1:]:
        raise ValueError(
            "expected scores of shape [batch, words, words] or [batch, words, words, labels] "
            f"with at least one word, got {list(shape)}"
        )
    lengths = checked_lengths(lengths, shape[0], shape[1], scores.device)
    if mask is not None:
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
            got = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
            hint = "; its spans(side) gives one" if hasattr(mask, "spans") else ""
            raise ValueError(f"expected mask to be a tensor of bool, got {got}{hint}")
        check_shape("mask", mask, shape[:3])
        mask = moved(mask, scores.device).clone(memory_format=torch.contiguous_format)
    frame = SpanFrame(lengths, shape[1], shape[3] if len(shape) == 4 else 1, mask)
    if required is None:
        return frame
    required = as_charts("required", required, frame)
    check_shape("required", required, shape[:3])
    return requiring(frame, checked_labels("required", required, frame))


def as_charts(name: str, charts: Any, frame: SpanFrame) -> Charts:
    device = frame.lengths.device
    if isinstance(charts, Tensor) and charts.dtype == torch.bool:
        charts = torch.where(moved(charts, device), ANY_LABEL, ABSENT)
    charts = as_integers(name, charts, device)
    check_shape(name, charts, (*charts.shape[:-3], len(frame.lengths), frame.words, frame.words))
    return charts


def checked_labels(name: str, charts: Charts, frame: SpanFrame) -> Charts:
    if batching():
        return charts
    wrong = ((charts < ANY_LABEL) | (charts >= frame.labels)) & sentence_cells(frame)
    return checked_range(name, charts, wrong, _LABELS, frame.labels - 1, instead=ABSENT)


def check_comparable(p: SpanFrame, q: SpanFrame) -> None:
    p_sizes, q_sizes = ([len(frame.lengths), frame.words, frame.labels] for frame in (p, q))
    if p_sizes != q_sizes:
        raise ValueError(
            "expected two distributions with the same batch, words and labels, got "
            f"{p_sizes} and {q_sizes}"
        )
    if not batching():
        check_same(p.lengths, q.lengths, "two distributions with the same lengths")
