"""The span chart's queries on any back end, tied into autograd."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.chart import ChartOps, Parts, Totals, label_log_probs
from tensorvine.charts.gradients import as_dtype, need_gradient, widest_float
from tensorvine.charts.span import tensor
from tensorvine.charts.span.listing import Listing, as_chart, sentence_sums
from tensorvine.charts.span.problem import SpanFrame, Spans, SpanScores, places
from tensorvine.charts.tracing import on_host
from tensorvine.semirings import Log

Rows = Float[Tensor, "cells labels"]


class SpanOps(ChartOps):
    name, tensor_path, frame_type = "span", tensor, SpanFrame
    scores_schema = "Tensor scores"
    frame_schema = "Tensor lengths, SymInt words, SymInt labels, Tensor? mask, Tensor? fixed"
    has_hessian_kernel = True

    def as_scores(self, parts: Parts) -> Any:
        return parts[0]

    def as_parts(self, scores: SpanScores) -> Parts:
        return (scores,)

    def as_trees(self, tensors: Sequence[Tensor]) -> Spans:
        return Spans(*tensors)

    def best_shapes(self, scores: SpanScores, frame: SpanFrame) -> list[tuple[int, ...]]:
        return [(scores.shape[0], 2 * frame.words - 1)] * 2

    def score(self, scores: SpanScores, frame: SpanFrame, trees: Spans) -> Tensor:
        where, used = places(trees, frame, labelled=True)
        return scores.flatten()[where].where(used, 0).sum((-2, -1), dtype=widest_float(used.device))

    def log_partition(
        self, scores: SpanScores, frame: SpanFrame, backend: str, dtype: torch.dtype
    ) -> Totals:
        if _can_share_out(scores, backend):
            return _Partition.apply(scores, frame, dtype, None)[0]
        return super().log_partition(scores, frame, backend, dtype)


CHART = SpanOps().register()
kernels = partial(CHART.module, "cpu")


class ListedSpanOps(SpanOps):
    """The queries on scores that are rows of listed cells, so that no other labels are read."""

    def __init__(self, listing: Listing) -> None:
        self._listing = listing

    def _unlabelled(self, cells: Tensor, frame: SpanFrame) -> tuple[SpanScores, SpanFrame]:
        chart = as_chart(cells, frame, self._listing, -math.inf)
        return chart, frame._replace(labels=1, fixed=None)

    def log_partition(
        self, rows: Rows, frame: SpanFrame, backend: str, dtype: torch.dtype
    ) -> Totals:
        return CHART.log_partition(*self._unlabelled(Log().sum(rows), frame), backend, dtype)

    def marginals(self, rows: Rows, frame: SpanFrame, backend: str) -> tuple[Totals, Rows]:
        totals, found = CHART.marginals(*self._unlabelled(Log().sum(rows), frame), backend)
        return totals, found.flatten()[self._listing.places, None] * label_log_probs(rows).exp()

    def best(self, rows: Rows, frame: SpanFrame, backend: str) -> tuple[Totals, Spans]:
        return CHART.best(*self._unlabelled(rows.amax(-1), frame), backend)

    def sum_by_sentence(self, part: Rows, frame: SpanFrame) -> Totals:
        return sentence_sums(part.sum(-1), frame, self._listing)


def log_partition_and_entries(
    scores: SpanScores, frame: SpanFrame, backend: str, places: Int[Tensor, "*shape"]
) -> tuple[Totals, Float[Tensor, "*shape"]]:
    """Return the two halves of a loss: the log partition in the widest float, and some scores."""
    if _can_share_out(scores, backend):
        return _Partition.apply(scores, frame, torch.float64, places)
    totals = CHART.log_partition(scores, frame, backend, widest_float(scores.device))
    return totals, scores.flatten()[places]


def _can_share_out(scores: SpanScores, backend: str) -> bool:
    return backend == "cpu" and need_gradient([scores]) and on_host(scores)


class _Partition(torch.autograd.Function):
    """The log partition, and the scores at some places if there are any.

    With labels, the time goes into tensors the size of the scores, and this makes only one: the
    gradient. It keeps each cell's probability, and shares that among the labels on the way back.
    """

    @staticmethod
    def forward(
        ctx: Any, scores: SpanScores, frame: SpanFrame, dtype: torch.dtype, places: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        totals, ctx.cells = kernels().cell_marginals(scores, frame)
        ctx.frame, ctx.places = frame, places
        ctx.save_for_backward(scores)
        return as_dtype(totals, dtype), None if places is None else scores.take(places)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, entries: Tensor | None) -> tuple[Any, ...]:
        (scores,) = ctx.saved_tensors
        if torch.is_grad_enabled():
            totals, found = CHART.marginals(scores, ctx.frame, "cpu")
            scale = upstream.masked_fill(totals.isneginf(), 0).to(found.dtype)
            gradient = found * scale.view(-1, *[1] * (found.dim() - 1))
        else:
            gradient = kernels().share_out(scores, ctx.frame, ctx.cells, upstream)
        if entries is not None:
            gradient.view(-1).index_add_(0, ctx.places.flatten(), entries.flatten())
        return gradient, None, None, None
