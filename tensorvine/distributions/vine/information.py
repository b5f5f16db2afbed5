"""Entropy and KL divergence, from marginals.

Each is a small difference of large sums, so both are computed in the widest float.
"""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from tensorvine.charts.gradients import widest_float
from tensorvine.charts.vine import ops
from tensorvine.charts.vine.band import banded, cleaned, keep, open_slots
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.distributions.expectation import expected_score
from tensorvine.distributions.values import check_same
from tensorvine.distributions.vine.inputs import Inputs
from tensorvine.distributions.vine.labelled import marginals, support, without_labels
from tensorvine.semirings import Log, Max


def entropy(inputs: Inputs, backend: str) -> Float[Tensor, " batch"]:
    scores = cleaned(inputs.scores(widest_float(inputs.arcs.device)), inputs.frame)
    totals, found = marginals(scores, inputs.frame, backend)
    return (totals - expected_score(found, scores)).masked_fill(totals == -math.inf, 0)


def divergence(p: Inputs, q: Inputs, backend: str) -> Float[Tensor, " batch"]:
    """KL(p || q). The two may differ in bound, layout, root mode, valence and root model."""
    p_scores, q_scores, frame = aligned(p, q)
    p_totals, found = marginals(p_scores, frame, backend)
    q_frame = frame._replace(single_root=q.frame.single_root)
    q_plain = without_labels(q_scores, frame, Log())
    q_totals = ops.log_partition(q_plain, q_frame, backend, p_totals.dtype)
    result = expected_score(found, p_scores) - p_totals - expected_score(found, q_scores) + q_totals
    result = result.masked_fill(_escapes(p_scores, q_scores, frame, q_frame, backend), math.inf)
    return result.masked_fill(p_totals == -math.inf, 0)


@torch.no_grad()
def _escapes(
    p: VineScores, q: VineScores, frame: VineFrame, q_frame: VineFrame, backend: str
) -> Bool[Tensor, " batch"]:
    """Whether p has a parse that q forbids, however unlikely it is."""
    # Search p's parses for the most offences. A first root is none, but a second one may be.
    pairs = zip(support(p).present(), q.present(), strict=True)
    offences = p.refill(allowed + 2 * (part == -math.inf) for allowed, part in pairs)
    per_root = int(q_frame.single_root)
    offences = offences._replace(root=offences.root + per_root)
    most, _ = ops.best(without_labels(offences, frame, Max()), frame, backend)
    return most > per_root


def aligned(p: Inputs, q: Inputs) -> tuple[VineScores, VineScores, VineFrame]:
    """Both sets of scores, cleaned and with the same parts, and p's frame widened to hold them."""
    if p.arcs.shape[:2] != q.arcs.shape[:2] or p.labels != q.labels:
        raise ValueError(
            "expected two distributions with the same batch, words and labels, got "
            f"{[*p.arcs.shape[:2], p.labels]} and {[*q.arcs.shape[:2], q.labels]}"
        )
    check_same(p.frame.lengths, q.frame.lengths, "two distributions with the same lengths")
    k = max(p.frame.k, q.frame.k)
    left, right = _widened(p, k), _widened(q, k)
    p_tags, q_tags = p.frame.root_states, q.frame.root_states
    if p_tags is not None and q_tags is not None:
        wanted = "two root bigram models over the same tags"
        if left.root.shape != right.root.shape:
            raise ValueError(f"expected {wanted}")
        check_same(p_tags, q_tags, wanted)
    frame = p.frame._replace(k=k, dense=False, root_states=q_tags if p_tags is None else p_tags)
    return cleaned(_like(left, right), frame), cleaned(_like(right, left), frame), frame


def _widened(inputs: Inputs, k: int) -> VineScores:
    scores, frame = banded(inputs.scores(widest_float(inputs.arcs.device)), inputs.frame, k)
    offsets = torch.arange(-k, k + 1, device=scores.arcs.device)
    within = open_slots(frame, inputs.words) & (offsets.abs() <= inputs.frame.k)
    first = None if scores.first is None else keep(scores.first, within)
    return scores._replace(arcs=keep(scores.arcs, within), first=first)


def _like(scores: VineScores, other: VineScores) -> VineScores:
    """Add, with a score of 0, the parts that only the other has."""
    filled = VineScores._make(
        torch.zeros_like(theirs) if ours is None and theirs is not None else ours
        for ours, theirs in zip(scores, other, strict=True)
    )
    return filled._replace(root=torch.broadcast_tensors(scores.root, other.root)[0])
