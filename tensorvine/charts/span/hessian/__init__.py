"""The numba kernels for the backward pass through a span chart's marginals."""

from typing import Any

import numpy as np
import torch

from tensorvine.charts.hessian import Parts, check_upstream, over_used_parts
from tensorvine.charts.span import cpu
from tensorvine.charts.span.cpu.planning import WORK_PER_THREAD, make_plan
from tensorvine.charts.span.cpu.task import Batch, Floats
from tensorvine.charts.span.hessian.kernels import find_slopes, pool_labels, share_slopes
from tensorvine.charts.span.hessian.labels import Pooled
from tensorvine.charts.span.problem import SpanFrame, SpanScores
from tensorvine.kernels.cpu.threads import run


def through_marginals(scores: SpanScores, frame: SpanFrame, upstream: SpanScores) -> SpanScores:
    """The gradient of `sum(marginals * upstream)` by the scores. It carries none of its own."""
    check_upstream([scores], [upstream])
    (found,) = over_used_parts(
        lambda given: _slopes(scores, frame, given[0]),
        lambda: [cpu.marginals(scores, frame)[1]],
        [upstream],
    )
    return found


def _slopes(scores: SpanScores, frame: SpanFrame, upstream: SpanScores) -> tuple[Parts, bool]:
    fields, given = cpu._fields(scores, frame), upstream.numpy(force=True).ravel()
    if frame.labels == 1:
        out = cell_slopes = _cell_slopes(fields, given, np.empty(0, given.dtype))
    else:
        out, cell_slopes = _label_slopes(fields, given)
    finite = np.isfinite(torch.from_numpy(cell_slopes).sum().item())
    return [torch.from_numpy(out.reshape(scores.shape))], finite


def _cell_slopes(fields: tuple[Any, ...], upstream: Floats, mass: Floats) -> Floats:
    """For scores without labels. Fills `mass` too, unless it is empty."""
    plan, slopes = make_plan(fields, upstream.dtype, copies=2), np.empty_like(upstream)
    totals = np.empty(len(plan.order))
    run(find_slopes, len(plan.charts), fields, tuple(plan), upstream, totals, mass, slopes)
    return slopes


def _label_slopes(fields: tuple[Any, ...], upstream: Floats) -> tuple[Floats, Floats]:
    """Those of the labels and of the cells. The chart is float64, to keep the sums' digits."""
    batch = Batch(*fields)
    pooled = Pooled(*np.empty((len(Pooled._fields), len(upstream) // batch.labels)))
    work = len(upstream) // WORK_PER_THREAD
    threads = max(1, min(torch.get_num_threads(), len(batch.lengths), work))
    run(pool_labels, threads, fields, upstream, tuple(pooled))
    mass, out = np.empty_like(pooled.score), np.empty_like(upstream)
    slopes = _cell_slopes(tuple(batch._replace(scores=pooled.score, labels=1)), pooled.mean, mass)
    run(share_slopes, threads, fields, upstream, tuple(pooled), mass, slopes, out)
    return out, slopes
