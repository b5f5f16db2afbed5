"""The numba back end. Scores are float32 or float64.

Totals are float64, and no result carries a gradient.
"""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.span.cpu.kernels import (
    SpanPickTask,
    SpanShareTask,
    SpanSumTask,
    pick_trees,
    read_trees,
    share_marginals,
    sum_trees,
)
from tensorvine.charts.span.cpu.planning import label_threads, make_plan
from tensorvine.charts.span.cpu.scores import SpanBatch
from tensorvine.charts.span.problem import SpanFrame, Spans, SpanScores
from tensorvine.kernels.cpu.arrays import FLOAT64, NO_INTEGERS, Floats, Integers, flat
from tensorvine.kernels.cpu.random import draw_seeds

_NO_MASK = np.empty(0, dtype=np.uint8)
_NO_SCORES = torch.empty(0, dtype=torch.float32, device="cpu")


def log_partition(scores: SpanScores, frame: SpanFrame) -> Float[Tensor, " batch"]:
    return _sum(scores, frame, 0)[0]


def cell_marginals(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], Floats]:
    """Return the log partition and each cell's probability, flat."""
    return _sum(scores, frame, scores.shape[0] * frame.words**2)


def marginals(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], SpanScores]:
    """Return the log partition and each labelled span's probability."""
    totals, cells = cell_marginals(scores, frame)
    if frame.labels == 1:
        return totals, torch.from_numpy(cells.reshape(scores.shape))
    return totals, share_out(scores, frame, cells, torch.ones_like(totals))


def share_out(
    scores: SpanScores, frame: SpanFrame, cells: Floats, scales: Float[Tensor, " batch"]
) -> SpanScores:
    """Share the cells' marginals among their labels, and multiply each sentence's by its scale."""
    # Numpy asks for huge pages and torch does not, which matters with many labels.
    batch, out = as_batch(scores, frame), np.empty(scores.shape, cells.dtype)
    task = SpanShareTask(batch, cells, scales.numpy(force=True).astype(np.float64), out.ravel())
    share_marginals(task, len(out), label_threads(batch), exact=False)
    return torch.from_numpy(out)


def best(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], Spans]:
    return _pick(scores, frame, NO_INTEGERS, ())


def sample(scores: SpanScores, frame: SpanFrame, draws: int) -> Spans:
    return _pick(scores, frame, draw_seeds(draws * len(scores)), (draws,))[1]


def whole_trees(
    charts: Int[Tensor, "draws batch words words"], frame: SpanFrame
) -> tuple[Spans, Bool[Tensor, "draws batch"]] | None:
    size = 2 * frame.words - 1
    spans = np.empty((2, *charts.shape[:2], size), dtype=np.int64)
    allowed, ends = np.empty(charts.shape[:2], dtype=np.bool_), np.empty(size + 1, dtype=np.int64)
    rows = flat(charts).reshape(-1, frame.words**2)
    cells, labels = spans.reshape(2, len(rows), size)
    if not read_trees(as_batch(_NO_SCORES, frame), rows, cells, labels, ends, allowed.ravel()):
        return None
    return Spans(*map(torch.from_numpy, spans)), torch.from_numpy(allowed)


def as_batch(scores: SpanScores, frame: SpanFrame) -> SpanBatch:
    mask = _NO_MASK if frame.mask is None else flat(frame.mask).view(np.uint8)
    fixed = NO_INTEGERS if frame.fixed is None else flat(frame.fixed)
    return SpanBatch(flat(scores), flat(frame.lengths), frame.words, frame.labels, mask, fixed)


def _sum(
    scores: SpanScores, frame: SpanFrame, cells: int
) -> tuple[Float[Tensor, " batch"], Floats]:
    batch = as_batch(scores, frame)
    totals, out = np.empty(len(batch.lengths)), np.empty(cells, batch.scores.dtype)
    plan = make_plan(batch, out.dtype)
    sum_trees(SpanSumTask(batch, plan, totals, out), len(plan.bounds) - 1, len(plan.charts))
    return torch.from_numpy(totals), out


def _pick(
    scores: SpanScores, frame: SpanFrame, seeds: Integers, draws: tuple[int, ...]
) -> tuple[Float[Tensor, " batch"], Spans]:
    batch, totals = as_batch(scores, frame), np.empty(scores.shape[0])
    shape = (*draws, len(totals), 2 * frame.words - 1)
    cells, labels = np.empty(shape, np.int64), np.empty(shape, np.int64)
    # In float32, a sum of large scores is too coarse to tell the best tree from the next.
    plan = make_plan(batch, FLOAT64)
    task = SpanPickTask(batch, plan, totals, seeds, cells.ravel(), labels.ravel())
    pick_trees(task, len(plan.bounds) - 1, len(plan.charts))
    return torch.from_numpy(totals), Spans(torch.from_numpy(cells), torch.from_numpy(labels))
