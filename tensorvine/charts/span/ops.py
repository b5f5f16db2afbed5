"""Picks the back end, and ties the kernels into autograd."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.backends import InsideOutside
from tensorvine.charts.native import import_kernels
from tensorvine.charts.span import tensor
from tensorvine.charts.span.problem import Frame, Scores, Spans


@cache
def kernels() -> ModuleType:
    """The numba back end, imported on first use, as numba is slow to import."""
    return import_kernels("tensorvine.charts.span.cpu")


def _module(backend: str) -> Any:
    if backend == "triton":
        return import_module("tensorvine.charts.span.gpu")
    return kernels() if backend == "cpu" else tensor


def _needs_kernel_gradient(scores: Scores, backend: str) -> bool:
    return backend != "tensor" and scores.requires_grad and torch.is_grad_enabled()


def log_partition(
    scores: Scores, frame: Frame, backend: str, dtype: torch.dtype
) -> Float[Tensor, " batch"]:
    if _needs_kernel_gradient(scores, backend):
        if backend == "triton":
            return marginals(scores, frame, backend)[0].to(dtype)
        return _Partition.apply(scores, frame, dtype, None)[0]
    return _module(backend).log_partition(scores, frame).to(dtype)


def log_partition_and_entries(
    scores: Scores, frame: Frame, backend: str, places: Int[Tensor, "*shape"]
) -> tuple[Float[Tensor, " batch"], Float[Tensor, "*shape"]]:
    """The two halves of a loss: the log partition in the widest float, and some of the scores."""
    if _needs_kernel_gradient(scores, backend):
        return _Partition.apply(scores, frame, torch.float64, places)
    return _module(backend).log_partition(scores, frame), scores.flatten()[places]


def marginals(scores: Scores, frame: Frame, backend: str) -> tuple[Float[Tensor, " batch"], Scores]:
    """The log partition in the widest float, and each labelled span's probability."""
    if not _needs_kernel_gradient(scores, backend):
        return _module(backend).marginals(scores, frame)

    def on(module: Any) -> Any:
        def marginalise(parts: Any) -> Any:
            totals, found = module.marginals(parts[0], frame)
            return totals, [found]

        return marginalise

    return InsideOutside.apply(on(_module(backend)), on(tensor), torch.float64, scores)


def best(scores: Scores, frame: Frame, backend: str) -> tuple[Float[Tensor, " batch"], Spans]:
    """The best score, without a gradient, and its tree."""
    return _module(backend).best(scores, frame)


def sample(scores: Scores, frame: Frame, backend: str, draws: int) -> Spans:
    return (kernels() if backend == "cpu" else tensor).sample(scores, frame, draws)


def whole_trees(
    charts: Int[Tensor, "draws batch words words"], frame: Frame, backend: str
) -> tuple[Spans, Bool[Tensor, "draws batch"]] | None:
    """The charts' spans, and which charts are trees of the frame.

    None if some chart marks more or fewer spans than a tree has, or has a label out of range.
    """
    if backend == "triton":
        return None
    return _module(backend).whole_trees(charts, frame)


class _Partition(torch.autograd.Function):
    """The log partition, and the scores at some places if there are any.

    With labels, the time goes into tensors the size of the scores, and this makes only one: the
    gradient. It keeps each cell's probability, and shares that among the labels on the way back.
    """

    @staticmethod
    def forward(
        ctx: Any, scores: Scores, frame: Frame, dtype: torch.dtype, places: Tensor | None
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
