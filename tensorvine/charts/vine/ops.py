"""Picks the back end, and ties the kernels into autograd. Scores have no label axis here."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.backends import InsideOutside
from tensorvine.charts.native import import_kernels
from tensorvine.charts.vine import tensor
from tensorvine.charts.vine.band import at_heads
from tensorvine.charts.vine.problem import Frame, Scores


@cache
def kernels() -> ModuleType:
    """The numba back end, imported on first use, as numba is slow to import."""
    return import_kernels("tensorvine.charts.vine.cpu")


@cache
def _ranking() -> ModuleType:
    return import_kernels("tensorvine.charts.vine.ranking")


def _module(backend: str) -> Any:
    if backend == "triton":
        return import_module("tensorvine.charts.vine.gpu")
    return kernels() if backend == "cpu" else tensor


def log_partition(
    scores: Scores, frame: Frame, backend: str, dtype: torch.dtype
) -> Float[Tensor, " batch"]:
    if backend != "tensor" and scores.need_gradient():
        return _differentiable(scores, frame, backend, dtype)[0]
    return _module(backend).log_partition(scores, frame).to(dtype)


def marginals(scores: Scores, frame: Frame, backend: str) -> tuple[Float[Tensor, " batch"], Scores]:
    """The log partition in the widest float, and each part's probability."""
    if backend != "tensor" and scores.need_gradient():
        totals, *found = _differentiable(scores, frame, backend, torch.float64)
        return totals, Scores(*found)
    return _module(backend).marginals(scores, frame)


def best(
    scores: Scores, frame: Frame, backend: str
) -> tuple[Float[Tensor, " batch"], Int[Tensor, "batch words"]]:
    """The best score, without a gradient, and its heads."""
    return _module(backend).best(scores, frame)


def k_best(
    scores: Scores, frame: Frame, backend: str, count: int
) -> tuple[Float[Tensor, "count batch"], Int[Tensor, "count batch words"]]:
    """Differentiable scores in the widest float, and heads, best first."""
    if backend != "cpu" or scores.first is not None or scores.final is not None:
        return tensor.k_best(scores, frame, count)[:2]
    totals, heads = _ranking().k_best(scores, frame, count)
    if scores.need_gradient():
        # The parts add only their gradient: summing them anew could round ties out of order.
        roots = scores.root[..., 0].where(heads == 0, 0)
        parts = at_heads(scores.arcs, heads, frame).where(heads > 0, roots)
        totals = totals + (parts - parts.detach()).sum(-1)
    return totals, heads


def sample(
    scores: Scores, frame: Frame, backend: str, draws: int
) -> Int[Tensor, "draws batch words"]:
    return (kernels() if backend == "cpu" else tensor).sample(scores, frame, draws)


def _differentiable(
    scores: Scores, frame: Frame, backend: str, dtype: torch.dtype
) -> tuple[Any, ...]:
    return InsideOutside.apply(
        lambda parts: _module(backend).marginals(Scores(*parts), frame),
        lambda parts: tensor.marginals(Scores(*parts), frame),
        dtype,
        *scores,
    )
