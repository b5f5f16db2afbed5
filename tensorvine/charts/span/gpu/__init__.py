"""The Triton back end. Scores are float32 or float64.

Totals are float64, and no result carries a gradient. Each pass is one launch, and nothing here
waits for the device.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.span.gpu.kernels import (
    TABLES,
    inside,
    list_cells,
    outside,
    share_labels,
    trace_tree,
)
from tensorvine.charts.span.problem import ABSENT, SpanFrame, Spans, SpanScores
from tensorvine.kernels.gpu.launch import launch_task
from tensorvine.kernels.gpu.scratch import scratch

# A block is this many splits or labels of each of this many open cells, whatever the length.
TERMS, LANES = 32, 32
_WARPS = 8


class SpanTritonTask(NamedTuple):
    """The arguments that the kernels share."""

    scores: Tensor
    lengths: Tensor
    words: int
    labels: int
    fixed: Tensor | None
    charts: Tensor
    lists: Tensor
    totals: Tensor


def log_partition(scores: SpanScores, frame: SpanFrame) -> Float[Tensor, " batch"]:
    return _inside(scores, frame, best=False).totals


def marginals(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], SpanScores]:
    """Return the log partition and each labelled span's probability."""
    task, out = _inside(scores, frame, best=False), scores.new_zeros(scores.shape)
    launch_task(outside, len(out), task, TERMS, LANES, num_warps=_WARPS)
    launch_task(share_labels, len(out) * frame.words, task, out, **_label_block(frame))
    return task.totals, out


def best(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], Spans]:
    task = _inside(scores, frame, best=True)
    cells = task.totals.new_zeros(len(scores), 2 * frame.words - 1, dtype=torch.int64)
    spans = Spans(cells, torch.full_like(cells, ABSENT))
    launch_task(trace_tree, len(scores), task, *spans, num_warps=1)
    return task.totals, spans


def _label_block(frame: SpanFrame) -> dict[str, int]:
    terms, warps = (1, 1) if frame.labels == 1 else (TERMS, 4)
    return {"terms": terms, "lanes": LANES, "num_warps": warps}


def _inside(scores: SpanScores, frame: SpanFrame, *, best: bool) -> SpanTritonTask:
    batch, words, device = len(scores), frame.words, scores.device
    charts = scratch((batch, TABLES.value, words, words), scores.dtype, device)
    lists = scratch((batch, words, 1 + words), torch.int32, device)
    totals = scratch((batch,), torch.float64, device)
    mask = None if frame.mask is None else frame.mask.contiguous().view(torch.uint8)
    fixed = None if frame.fixed is None else frame.fixed.contiguous()
    scores, lengths = scores.contiguous(), frame.lengths.contiguous()
    task = SpanTritonTask(scores, lengths, words, frame.labels, fixed, charts, lists, totals)
    launch_task(list_cells, batch * words, task, mask, best=best, **_label_block(frame))
    launch_task(inside, batch, task, TERMS, LANES, best, num_warps=_WARPS)
    return task
