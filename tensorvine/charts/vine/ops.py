"""The vine chart's queries on any back end, tied into autograd. Scores have no label axis here."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.chart import Chart, Parts, numba_module
from tensorvine.charts.vine import tensor
from tensorvine.charts.vine.band import at_heads
from tensorvine.charts.vine.problem import VineFrame, VineScores


class _Vine(Chart):
    name, tensor_path = "vine", tensor
    scores_schema = "Tensor arcs, Tensor root, Tensor? first, Tensor? childless, Tensor? final"
    frame_schema = "Tensor lengths, SymInt k, bool single_root, bool dense, Tensor? root_states"
    has_hessian_kernel = True

    def as_scores(self, parts: Parts) -> VineScores:
        return VineScores._make(parts)

    def as_frame(self, fields: Sequence[Any]) -> VineFrame:
        return VineFrame(*fields)

    def best_shapes(self, scores: VineScores, frame: VineFrame) -> list[tuple[int, ...]]:
        return [scores.arcs.shape[:2]]


CHART = _Vine()


def kernels() -> ModuleType:
    return CHART.module("cpu")


def log_partition(
    scores: VineScores, frame: VineFrame, backend: str, dtype: torch.dtype
) -> Float[Tensor, " batch"]:
    return CHART.log_partition(scores, frame, backend, dtype)


def marginals(
    scores: VineScores, frame: VineFrame, backend: str
) -> tuple[Float[Tensor, " batch"], VineScores]:
    """The log partition in the widest float, and each part's probability."""
    return CHART.marginals(scores, frame, backend)


def best(
    scores: VineScores, frame: VineFrame, backend: str
) -> tuple[Float[Tensor, " batch"], Int[Tensor, "batch words"]]:
    """The best score, without a gradient, and its heads."""
    return CHART.best(scores, frame, backend)


def k_best(
    scores: VineScores, frame: VineFrame, backend: str, count: int
) -> tuple[Float[Tensor, "count batch"], Int[Tensor, "count batch words"]]:
    """Differentiable scores in the widest float, and heads, best first."""
    if backend != "cpu" or scores.first is not None or scores.final is not None:
        return tensor.k_best(scores, frame, count)[:2]
    totals, heads = numba_module("vine.ranking").k_best(scores, frame, count)
    if scores.need_gradient():
        # The parts add only their gradient: summing them anew could round ties out of order.
        roots = scores.root[..., 0].where(heads == 0, 0)
        parts = at_heads(scores.arcs, heads, frame).where(heads > 0, roots)
        totals = totals + (parts - parts.detach()).sum(-1)
    return totals, heads


def sample(
    scores: VineScores, frame: VineFrame, backend: str, draws: int
) -> Int[Tensor, "draws batch words"]:
    return (kernels() if backend == "cpu" else tensor).sample(scores, frame, draws)
