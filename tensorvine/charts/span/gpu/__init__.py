"""The Triton back end. Scores are float32 or float64; results carry no gradient.

Each pass is one launch, and nothing here waits for the device.
"""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.span.gpu.labels import list_cells, share_labels
from tensorvine.charts.span.gpu.layout import TABLES
from tensorvine.charts.span.gpu.passes import fill_chart, share_chart, trace_tree
from tensorvine.charts.span.problem import ABSENT, SpanFrame, Spans, SpanScores
from tensorvine.kernels.gpu.launch import launch
from tensorvine.kernels.gpu.scratch import scratch

# A block is this many splits or labels of each of this many open cells, whatever the length.
TERMS, LANES = 32, 32
_WARPS = 8


class _Filled(NamedTuple):
    """The runs of arguments that the kernels share."""

    chart: tuple[Any, ...]  # charts, lists, lengths, words
    labels: tuple[Any, ...]  # scores, fixed, labels
    totals: Float[Tensor, " batch"]


def log_partition(scores: SpanScores, frame: SpanFrame) -> Float[Tensor, " batch"]:
    """In float64."""
    return _fill(scores, frame, best=False).totals


def marginals(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], SpanScores]:
    """The log partition in float64, and each labelled span's probability."""
    chart, labels, totals = _fill(scores, frame, best=False)
    batch, out = len(totals), scores.new_zeros(scores.shape)
    launch(share_chart, (batch,), *chart, totals, TERMS, LANES, num_warps=_WARPS)
    launch(share_labels, (batch * frame.words,), *chart, *labels, out, **_label_block(frame))
    return totals, out


def best(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], Spans]:
    chart, _, totals = _fill(scores, frame, best=True)
    cells = totals.new_zeros(len(totals), 2 * frame.words - 1, dtype=torch.int64)
    spans = Spans(cells, torch.full_like(cells, ABSENT))
    launch(trace_tree, (len(totals),), *chart, totals, *spans, num_warps=1)
    return totals, spans


def _label_block(frame: SpanFrame) -> dict[str, int]:
    terms, warps = (1, 1) if frame.labels == 1 else (TERMS, 4)
    return {"terms": terms, "lanes": LANES, "num_warps": warps}


def _fill(scores: SpanScores, frame: SpanFrame, *, best: bool) -> _Filled:
    batch, words, device = len(scores), frame.words, scores.device
    charts = scratch((batch, TABLES.value, words, words), scores.dtype, device)
    lists = scratch((batch, words, 1 + words), torch.int32, device)
    totals = scratch((batch,), torch.float64, device)
    mask = None if frame.mask is None else frame.mask.contiguous().view(torch.uint8)
    fixed = None if frame.fixed is None else frame.fixed.contiguous()
    chart = charts, lists, frame.lengths.contiguous(), words
    labels = scores.contiguous(), fixed, frame.labels

    launch(list_cells, (batch * words,), *chart, *labels, mask, best=best, **_label_block(frame))
    launch(fill_chart, (batch,), *chart, totals, TERMS, LANES, best, num_warps=_WARPS)
    return _Filled(chart, labels, totals)
