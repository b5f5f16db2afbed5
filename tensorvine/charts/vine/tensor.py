"""The tensor back end: every query as `recurrence.inside` in some semiring, or as its gradient.

Arcs and root may both carry a last label axis here.
"""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.gradients import recordable, recording, variable, widest_float
from tensorvine.charts.vine.band import banded, cleaned
from tensorvine.charts.vine.parses import read_marks
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.charts.vine.recurrence import Weights, inside
from tensorvine.semirings import KBest, Log, Max, Sample, Semiring

# Samples are drawn in rounds whose graphs hold about this many terms.
_TERMS_PER_ROUND = 1 << 23


def total(
    scores: VineScores, frame: VineFrame, semiring: Semiring, other: VineScores | None = None
) -> Float[Tensor, "... batch"]:
    """The sum over parses, in the widest float. `other` is for semirings that compare two."""
    band, band_frame = _standard(scores, frame)
    if other is not None:
        pairs = zip(band.present(), _standard(other, frame)[0].present(), strict=True)
        band = band.refill([torch.stack(pair) for pair in pairs])
    return semiring.lower(_total(band, band_frame, semiring))


def log_partition(scores: VineScores, frame: VineFrame) -> Float[Tensor, " batch"]:
    return total(scores, frame, Log())


def marginals(scores: VineScores, frame: VineFrame) -> tuple[Float[Tensor, " batch"], VineScores]:
    """The log partition and each part's probability, both differentiable."""
    connected = scores.need_gradient()
    with recording():
        parts = scores.map(lambda part: variable(part, connected=connected))
        totals = log_partition(parts, _recordable(frame))
        found = torch.autograd.grad(totals.sum(), parts.present(), create_graph=connected)
    # No gradient, not even NaN, may enter through a part that no parse uses.
    zero = _zero_from(scores)
    result = scores.refill([part.masked_fill(part == 0, 0) + zero for part in found])
    return totals if connected else totals.detach(), result


def best(
    scores: VineScores, frame: VineFrame
) -> tuple[Float[Tensor, " batch"], Int[Tensor, "batch words"]]:
    totals, heads, _ = _marked(scores, frame, Max())
    return totals[0], heads[0]


def k_best(
    scores: VineScores, frame: VineFrame, count: int
) -> tuple[
    Float[Tensor, "count batch"], Int[Tensor, "count batch words"], Int[Tensor, "count batch words"]
]:
    """VineScores, which are differentiable, then heads and labels, best first."""
    return _marked(scores, frame, KBest(count), connected=scores.need_gradient())


def sample(scores: VineScores, frame: VineFrame, draws: int) -> Int[Tensor, "draws batch words"]:
    step = max(1, _TERMS_PER_ROUND // max(1, scores.arcs.numel() * (frame.k + 1)))
    rounds = [frame.lengths.new_empty(0, *scores.arcs.shape[:2])]
    for done in range(0, draws, step):
        _, heads, _ = _marked(scores, frame, Sample(), copies=(min(step, draws - done),))
        rounds.append(heads[0])
    return torch.cat(rounds)


def _recordable(frame: VineFrame) -> VineFrame:
    states = None if frame.root_states is None else recordable(frame.root_states)
    return frame._replace(lengths=recordable(frame.lengths), root_states=states)


def _standard(scores: VineScores, frame: VineFrame) -> tuple[VineScores, VineFrame]:
    """A labelled band in the widest float, with -inf where ignored and NaN for +inf."""
    scores, frame = banded(scores, frame, frame.k)
    if scores.arcs.dim() == 3:
        scores = scores._replace(arcs=scores.arcs[..., None], root=scores.root[..., None])
    scores = cleaned(scores, frame).map(lambda part: part.to(widest_float(part.device)))
    return scores.map(lambda part: part.masked_fill(part == math.inf, math.nan)), frame


def _total(band: VineScores, frame: VineFrame, semiring: Semiring) -> Float[Tensor, "... batch"]:
    """Lift standard scores, which may have leading axes, and run the recurrence."""
    ones = band.root.new_zeros(band.root.shape[:-1])
    state = torch.arange(ones.shape[-1], device=ones.device)
    leads_to = state if frame.root_states is None else frame.root_states[..., None]
    per_state, per_side = ones[..., 0, :], ones[..., :1].expand(*ones.shape[:-1], 2)
    weights = Weights(
        arcs=semiring.sum(semiring.lift(band.arcs)),
        root=semiring.sum(semiring.lift(band.root)),
        first=None if band.first is None else semiring.lift(band.first),
        childless=semiring.lift(per_side if band.childless is None else band.childless),
        final=semiring.lift(per_state if band.final is None else band.final),
        gate=semiring.lift(ones.where(leads_to == state, -math.inf)),
        one=semiring.lift(ones[..., :1, :1]),
        zero=semiring.lift(ones[..., :1, :1] - math.inf),
    )
    return inside(weights, frame, semiring) + _zero_from(band)


def _zero_from(scores: VineScores) -> Tensor:
    """Ties a result to every part. A chart with no arcs must still give them a gradient of 0."""
    return torch.stack([part[..., :0].sum() for part in scores.present()]).sum()


def _marked(
    scores: VineScores,
    frame: VineFrame,
    semiring: Semiring,
    *,
    copies: tuple[int, ...] = (),
    connected: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """Totals, heads and labels of the parses that a semiring's gradient marks, rank by rank."""
    band, frame = _standard(scores, frame)
    with recording():
        band = band.map(
            lambda part: variable(part.expand(*copies, *part.shape), connected=connected)
        )
        totals = _total(band, _recordable(frame), semiring)
        ranks = totals if isinstance(semiring, KBest) else totals[None]
        parses = []
        for rank in ranks:
            marks = torch.autograd.grad(rank.sum(), (band.arcs, band.root), retain_graph=True)
            parses.append(
                read_marks(marks[0], marks[1], rank.isfinite() & ~ranks[0].isnan(), frame)
            )
    heads, labels = (torch.stack(column) for column in zip(*parses, strict=True))
    return (
        ranks.where(ranks.isfinite(), ranks.detach()) if connected else ranks.detach(),
        heads,
        labels,
    )
