"""The span chart's queries on any back end, tied into autograd."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.chart import Chart, Parts
from tensorvine.charts.gradients import need_gradient, widest_float
from tensorvine.charts.span import tensor
from tensorvine.charts.span.problem import SpanFrame, Spans, SpanScores
from tensorvine.charts.tracing import on_host


class _Span(Chart):
    name, tensor_path = "span", tensor
    scores_schema = "Tensor scores"
    frame_schema = "Tensor lengths, SymInt words, SymInt labels, Tensor? mask, Tensor? fixed"
    has_hessian_kernel = True

    def as_scores(self, parts: Parts) -> Any:
        return parts[0]

    def as_parts(self, scores: SpanScores) -> Parts:
        return (scores,)

    def as_frame(self, fields: Sequence[Any]) -> SpanFrame:
        return SpanFrame(*fields)

    def as_structure(self, tensors: Sequence[Tensor]) -> Spans:
        return Spans(*tensors)

    def best_shapes(self, scores: SpanScores, frame: SpanFrame) -> list[tuple[int, ...]]:
        return [(scores.shape[0], 2 * frame.words - 1)] * 2


CHART = _Span()


def kernels() -> ModuleType:
    return CHART.module("cpu")


def _can_share_out(scores: SpanScores, backend: str) -> bool:
    return backend == "cpu" and need_gradient([scores]) and on_host(scores)


def log_partition(
    scores: SpanScores, frame: SpanFrame, backend: str, dtype: torch.dtype
) -> Float[Tensor, " batch"]:
    if _can_share_out(scores, backend):
        return _Partition.apply(scores, frame, dtype, None)[0]
    return CHART.log_partition(scores, frame, backend, dtype)


def log_partition_and_entries(
    scores: SpanScores, frame: SpanFrame, backend: str, places: Int[Tensor, "*shape"]
) -> tuple[Float[Tensor, " batch"], Float[Tensor, "*shape"]]:
    """The two halves of a loss: the log partition in the widest float, and some of the scores."""
    if _can_share_out(scores, backend):
        return _Partition.apply(scores, frame, torch.float64, places)
    totals = CHART.log_partition(scores, frame, backend, widest_float(scores.device))
    return totals, scores.flatten()[places]


def marginals(
    scores: SpanScores, frame: SpanFrame, backend: str
) -> tuple[Float[Tensor, " batch"], SpanScores]:
    """The log partition in the widest float, and each labelled span's probability."""
    return CHART.marginals(scores, frame, backend)


def best(
    scores: SpanScores, frame: SpanFrame, backend: str
) -> tuple[Float[Tensor, " batch"], Spans]:
    """The best score, without a gradient, and its tree."""
    return CHART.best(scores, frame, backend)


def sample(scores: SpanScores, frame: SpanFrame, backend: str, draws: int) -> Spans:
    return (kernels() if backend == "cpu" else tensor).sample(scores, frame, draws)


def whole_trees(
    charts: Int[Tensor, "draws batch words words"], frame: SpanFrame, backend: str
) -> tuple[Spans, Bool[Tensor, "draws batch"]] | None:
    """The charts' spans, and which charts are trees of the frame.

    None if some chart marks more or fewer spans than a tree has, or has a label out of range, or if
    the host cannot tell.
    """
    if backend == "triton" or not on_host(charts):
        return None
    return CHART.module(backend).whole_trees(charts, frame)


class _Partition(torch.autograd.Function):
    """The log partition, and the scores at some places if there are any.

    With labels, the time goes into tensors the size of the scores, and this makes only one: the
    gradient. It keeps each cell's probability, and shares that among the labels on the way back.
    """

    @staticmethod
    def forward(
        ctx: Any, scores: SpanScores, frame: SpanFrame, dtype: torch.dtype, places: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        totals, ctx.mass = kernels().cell_marginals(scores, frame)
        ctx.frame, ctx.places = frame, places
        ctx.save_for_backward(scores)
        return totals.to(dtype), None if places is None else scores.take(places)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, entries: Tensor | None) -> tuple[Any, ...]:
        (scores,) = ctx.saved_tensors
        if torch.is_grad_enabled():
            totals, found = marginals(scores, ctx.frame, "cpu")
            scale = upstream.masked_fill(totals.isneginf(), 0).to(found.dtype)
            gradient = found * scale.view(-1, *[1] * (found.dim() - 1))
        else:
            gradient = kernels().share_out(scores, ctx.frame, ctx.mass, upstream)
        if entries is not None:
            gradient.view(-1).index_add_(0, ctx.places.flatten(), entries.flatten())
        return gradient, None, None, None
