"""The vine chart's queries on any back end, tied into autograd.

Arcs and root may both carry a last label axis, which is summed out before a kernel sees them.
"""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.chart import ChartOps, Totals, label_log_probs, numba_module
from tensorvine.charts.gradients import need_gradient
from tensorvine.charts.vine import parses, tensor
from tensorvine.charts.vine.problem import VineFrame, VineScores, at_heads, cleaned
from tensorvine.semirings import Log, Max, Semiring

Heads = Int[Tensor, "*draws batch words"]


def without_labels(scores: VineScores, frame: VineFrame, semiring: Semiring) -> VineScores:
    """Sum each arc's labels, in the log or the max semiring."""
    if scores.arcs.dim() == 3:
        return scores
    scores = cleaned(scores, frame)
    return scores._replace(arcs=semiring.sum(scores.arcs), root=semiring.sum(scores.root))


class VineOps(ChartOps):
    name, tensor_path, scores_type, frame_type = "vine", tensor, VineScores, VineFrame
    scores_schema = "Tensor arcs, Tensor root, Tensor? first, Tensor? childless, Tensor? final"
    frame_schema = "Tensor lengths, SymInt k, bool single_root, bool dense, Tensor? root_states"
    has_hessian_kernel = True

    def best_shapes(self, scores: VineScores, frame: VineFrame) -> list[tuple[int, ...]]:
        return [scores.arcs.shape[:2]]

    def score(self, scores: VineScores, frame: VineFrame, trees: Heads) -> Totals:
        return parses.score(without_labels(scores, frame, Max()), frame, trees)

    def log_partition(
        self, scores: VineScores, frame: VineFrame, backend: str, dtype: torch.dtype
    ) -> Totals:
        return super().log_partition(without_labels(scores, frame, Log()), frame, backend, dtype)

    def marginals(
        self, scores: VineScores, frame: VineFrame, backend: str
    ) -> tuple[Totals, VineScores]:
        totals, found = super().marginals(without_labels(scores, frame, Log()), frame, backend)
        if scores.arcs.dim() == 3:
            return totals, found
        scores = cleaned(scores, frame)
        arcs, root = _by_label(found.arcs, scores.arcs), _by_label(found.root, scores.root)
        return totals, found._replace(arcs=arcs, root=root)

    def best(self, scores: VineScores, frame: VineFrame, backend: str) -> tuple[Totals, Heads]:
        return super().best(without_labels(scores, frame, Max()), frame, backend)

    def sample(self, scores: VineScores, frame: VineFrame, backend: str, draws: int) -> Heads:
        return super().sample(without_labels(scores, frame, Log()), frame, backend, draws)

    def k_best(
        self, scores: VineScores, frame: VineFrame, backend: str, count: int
    ) -> tuple[Float[Tensor, "count batch"], Heads]:
        plain = scores.arcs.dim() == 3 and scores.first is None and scores.final is None
        if backend != "cpu" or not plain:
            return tensor.k_best(scores, frame, count)[:2]
        totals, heads = numba_module("vine.ranking").k_best(scores, frame, count)
        if need_gradient(scores):
            # The parts add only their gradient: summing them anew could round ties out of order.
            roots = scores.root[..., 0].where(heads == 0, 0)
            parts = at_heads(scores.arcs, heads, frame).where(heads > 0, roots)
            totals = totals + (parts - parts.detach()).sum(-1)
        return totals, heads


def _by_label(sums: Float[Tensor, "*parts"], scores: Float[Tensor, "*parts labels"]) -> Tensor:
    """Share each part's probability among its labels."""
    shares = sums[..., None] * label_log_probs(scores).exp()
    # No gradient, not even NaN, may enter through a part that no parse uses.
    return shares.masked_fill((shares == 0) | (scores == -math.inf), 0)


CHART = VineOps().register()
best = CHART.best
