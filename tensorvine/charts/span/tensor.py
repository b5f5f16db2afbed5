"""The tensor back end: every query as `recurrence.inside` in some semiring, or as its gradient."""

import math

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.backends import readable
from tensorvine.charts.gradients import recording, variable
from tensorvine.charts.span.listing import (
    Listing,
    as_chart,
    list_cells,
    listed_scores,
    sentence_sums,
)
from tensorvine.charts.span.problem import (
    ABSENT,
    ANY_LABEL,
    SpanFrame,
    Spans,
    SpanScores,
    open_cells,
    requiring,
    sentence_cells,
    to_spans,
)
from tensorvine.charts.span.recurrence import inside
from tensorvine.semirings import KBest, Log, Max, Sample, Semiring

# Samples are drawn in rounds whose graphs hold about this many terms.
_TERMS_PER_ROUND = 1 << 23


def total(
    scores: SpanScores,
    frame: SpanFrame,
    semiring: Semiring,
    other: tuple[SpanScores, SpanFrame] | None = None,
) -> Float[Tensor, "... batch"]:
    """Sum over the trees, in the widest float. `other` is for semirings that compare two."""
    if other is None:
        listing = list_cells(frame)
        rows = listed_scores(scores, frame, listing)
    else:
        listing = list_cells(frame._replace(mask=open_cells(frame) | open_cells(other[1])))
        rows = torch.stack([listed_scores(*side, listing) for side in ((scores, frame), other)])
    return _total(rows, frame, listing, semiring)


def log_partition(scores: SpanScores, frame: SpanFrame) -> Float[Tensor, " batch"]:
    listing = list_cells(frame)
    rows = listed_scores(scores, frame, listing)
    return _total(rows, frame, listing, Log()) * _nan_if_faulty(rows, frame, listing)


def marginals(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], SpanScores]:
    """Return the log partition and each labelled span's probability, both differentiable."""
    connected = torch.is_grad_enabled() and scores.requires_grad
    with recording():
        scores = variable(scores, connected=connected)
        totals = log_partition(scores, frame)
        (found,) = torch.autograd.grad(totals.sum(), scores, create_graph=connected)
    # No gradient, not even NaN, may enter through a span that no tree has.
    return totals if connected else totals.detach(), found.masked_fill(found == 0, 0)


def best(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], Spans]:
    totals, charts = _chosen_trees(scores, frame, Max())
    return totals[0], to_spans(charts[0])


def k_best(
    scores: SpanScores, frame: SpanFrame, count: int
) -> tuple[Float[Tensor, "count batch"], Spans]:
    """Return the scores and spans of the best trees, best first."""
    totals, charts = _chosen_trees(scores, frame, KBest(count))
    return totals, to_spans(charts)


def sample(scores: SpanScores, frame: SpanFrame, draws: int) -> Spans:
    step = max(1, _TERMS_PER_ROUND // max(1, scores.numel() + len(scores) * frame.words**3))
    rounds = [frame.lengths.new_empty(0, *scores.shape[:3])]
    for done in range(0, draws, step):
        rounds.append(_chosen_trees(scores, frame, Sample(), (min(step, draws - done),))[1][0])
    return to_spans(torch.cat(rounds))


def whole_trees(
    charts: Int[Tensor, "draws batch words words"], frame: SpanFrame
) -> tuple[Spans, Bool[Tensor, "draws batch"]] | None:
    """Return the charts' spans and which the frame allows, or None unless all are whole trees."""
    charts = charts.where(sentence_cells(frame), ABSENT)
    marked = charts != ABSENT
    if not readable(charts) or not (marked.sum((-2, -1)) == 2 * frame.lengths - 1).all():
        return None
    if ((charts < ANY_LABEL) | (charts >= frame.labels)).any():
        return None
    within = requiring(frame, charts)
    allowed = (open_cells(within) | ~marked).flatten(-2).all(-1)
    if within.fixed is not None:
        charts = within.fixed.where(marked & (within.fixed >= 0), charts)
    return to_spans(charts), allowed


def _total(
    rows: Float[Tensor, "... cells labels"], frame: SpanFrame, listing: Listing, semiring: Semiring
) -> Float[Tensor, "... batch"]:
    # The first cell is the semiring's zero.
    rows = torch.nn.functional.pad(rows, (0, 0, 1, 0), value=-math.inf)
    zero, weights = semiring.sum(semiring.lift(rows)).split([1, len(listing.places)], dim=-1)
    totals = semiring.lower(inside(weights, zero.detach(), frame, listing, semiring))
    # A sentence without a tree has no gradient, even if the loss made NaN of its -inf.
    return totals.where(totals != -math.inf, totals.detach())


def _nan_if_faulty(
    rows: Float[Tensor, "cells labels"], frame: SpanFrame, listing: Listing
) -> Float[Tensor, " batch"]:
    """Return NaN for a sentence with NaN in an open cell, even one that no tree has, else 1."""
    faults = sentence_sums(rows.isnan().any(-1).to(rows.dtype), frame, listing)
    return torch.ones_like(faults).masked_fill(faults > 0, math.nan)


def _chosen_trees(
    scores: SpanScores, frame: SpanFrame, semiring: Semiring, copies: tuple[int, ...] = ()
) -> tuple[Float[Tensor, "ranks *copies batch"], Int[Tensor, "ranks *copies batch words words"]]:
    """Return the totals and charts of the trees that a semiring's gradient marks, by rank."""
    with recording():
        listing = list_cells(frame)
        rows = listed_scores(variable(scores, connected=False), frame, listing)
        nan_or_one = _nan_if_faulty(rows, frame, listing)
        rows = variable(rows.expand(*copies, *rows.shape), connected=False)
        totals = _total(rows, frame, listing, semiring)
        ranks = totals if isinstance(semiring, KBest) else totals[None]
        labels = []
        for rank in ranks:
            mark, label = torch.autograd.grad(rank.sum(), rows, retain_graph=True)[0].max(-1)
            labels.append(label.where(mark > 0.5, ABSENT))
    ranks = ranks.detach() * nan_or_one
    charts = as_chart(torch.stack(labels), frame, listing, ABSENT)
    return ranks, charts.where(ranks.isfinite()[..., None, None], ABSENT)
