"""Chart queries for scores that may have a label axis, which the kernels never see."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.vine import ops
from tensorvine.charts.vine.band import cleaned
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.distributions.labels import label_log_probs
from tensorvine.semirings import Log, Semiring


def without_labels(scores: VineScores, frame: VineFrame, semiring: Semiring) -> VineScores:
    """Sum each arc's labels, in the log or the max semiring."""
    if scores.arcs.dim() == 3:
        return scores
    scores = cleaned(scores, frame)
    return scores._replace(arcs=semiring.sum(scores.arcs), root=semiring.sum(scores.root))


def marginals(
    scores: VineScores, frame: VineFrame, backend: str
) -> tuple[Float[Tensor, " batch"], VineScores]:
    """The log partition in the widest float, and each labelled part's probability."""
    totals, found = ops.marginals(without_labels(scores, frame, Log()), frame, backend)
    if scores.arcs.dim() == 3:
        return totals, found
    scores = cleaned(scores, frame)
    arcs, root = _shared_out(found.arcs, scores.arcs), _shared_out(found.root, scores.root)
    return totals, found._replace(arcs=arcs, root=root)


def _shared_out(mass: Tensor, scores: Tensor) -> Tensor:
    shares = mass[..., None] * label_log_probs(scores).exp()
    return shares.masked_fill(scores == -math.inf, 0)


def support(scores: VineScores) -> VineScores:
    """0 for every part that is allowed, which makes all parses equally likely."""
    return scores.map(lambda part: torch.zeros_like(part).masked_fill(part == -math.inf, -math.inf))
