"""Entropy and KL divergence, from marginals.

Each is a small difference of large sums, so both are computed in the widest float.
"""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from tensorvine.charts.backends import readable
from tensorvine.charts.gradients import widest_float
from tensorvine.charts.span import ops
from tensorvine.charts.span.listing import (
    Listing,
    as_chart,
    list_cells,
    list_squares,
    listed_scores,
    sentence_sums,
)
from tensorvine.charts.span.problem import SpanFrame, SpanScores
from tensorvine.charts.tracing import symbolic
from tensorvine.distributions.labels import label_log_probs
from tensorvine.semirings import Log

Rows = Float[Tensor, "cells labels"]


def entropy(scores: SpanScores, frame: SpanFrame, backend: str) -> Float[Tensor, " batch"]:
    # Listing the open cells pays only if it leaves out the labels of closed ones.
    if frame.mask is not None and frame.labels > 1 and readable(frame.mask):
        listing = list_cells(frame)
        rows = listed_scores(scores, frame, listing)
        totals, found = _marginals(rows, frame, listing, backend)
        expected = sentence_sums((found * _finite(rows)).sum(-1), frame, listing)
    else:
        scores = scores.to(widest_float(scores.device))
        totals, found = ops.marginals(scores, frame, backend)
        expected = (found * scores.where(found != 0, 0)).flatten(1).sum(1)
    return (totals - expected).masked_fill(totals == -math.inf, 0)


def divergence(
    p: SpanScores, frame: SpanFrame, q: SpanScores, q_frame: SpanFrame, backend: str
) -> Float[Tensor, " batch"]:
    """KL(p || q). The two may differ in their masks and required spans."""
    listing, q_listing = _listing(frame), _listing(q_frame)
    p_rows, q_rows = listed_scores(p, frame, listing), listed_scores(q, q_frame, listing)
    p_totals, found = _marginals(p_rows, frame, listing, backend)
    q_plain = _without_labels(Log().sum(listed_scores(q, q_frame, q_listing)), q_frame, q_listing)
    q_totals = ops.log_partition(*q_plain, backend, p_totals.dtype)
    gaps = (found * (_finite(p_rows) - _finite(q_rows))).sum(-1)
    result = sentence_sums(gaps, frame, listing) - p_totals + q_totals
    escapes = _escapes(p_rows, q_rows, frame, listing, backend) & ~(p_totals + q_totals).isnan()
    return result.masked_fill(escapes, math.inf).masked_fill(p_totals == -math.inf, 0)


def _listing(frame: SpanFrame) -> Listing:
    return list_squares(frame) if symbolic() else list_cells(frame)


def _finite(rows: Rows) -> Rows:
    """Leaves forbidden spans out of an expected score."""
    return rows.masked_fill(rows == -math.inf, 0)


def _without_labels(
    scores: Float[Tensor, " cells"], frame: SpanFrame, listing: Listing
) -> tuple[SpanScores, SpanFrame]:
    return as_chart(scores, frame, listing, -math.inf), frame._replace(labels=1, fixed=None)


def _marginals(
    rows: Rows, frame: SpanFrame, listing: Listing, backend: str
) -> tuple[Float[Tensor, " batch"], Rows]:
    totals, mass = ops.marginals(*_without_labels(Log().sum(rows), frame, listing), backend)
    return totals, mass.flatten()[listing.places, None] * label_log_probs(rows).exp()


@torch.no_grad()
def _escapes(
    p: Rows, q: Rows, frame: SpanFrame, listing: Listing, backend: str
) -> Bool[Tensor, " batch"]:
    """Whether p has a tree that q forbids, however unlikely it is."""
    # Search p's trees for the most offences.
    offences = (q == -math.inf).to(p.dtype).masked_fill(p == -math.inf, -math.inf).amax(-1)
    return ops.best(*_without_labels(offences, frame, listing), backend)[0] > 0
