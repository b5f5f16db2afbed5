"""The tensor back end: every query as `recurrence.inside` in some semiring, or as its gradient.

Arcs and root may both carry a last label axis here.
"""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.gradients import need_gradient, recordable, recording, variable, widest_float
from tensorvine.charts.vine.parses import read_marks
from tensorvine.charts.vine.problem import VineFrame, VineScores, banded, cleaned
from tensorvine.charts.vine.recurrence import (
    SpineWords,
    VineWeights,
    eisner,
    inside,
    spine,
    spine_words,
)
from tensorvine.semirings import KBest, Log, Max, Sample, Semiring

# Samples are drawn in rounds whose graphs hold about this many terms.
_TERMS_PER_ROUND = 1 << 23
# A block of the spine has this many times k words, which makes joining blocks cheaper than reading.
_BLOCK_WIDTHS, _SHORTEST_BLOCK = 4, 16


def total(
    scores: VineScores, frame: VineFrame, semiring: Semiring, other: VineScores | None = None
) -> Float[Tensor, "... batch"]:
    """Sum over the parses, in the widest float. `other` is for semirings that compare two."""
    band, band_frame = _standard(scores, frame)
    if other is not None:
        pairs = zip(band.present(), _standard(other, frame)[0].present(), strict=True)
        band = band.refill([torch.stack(pair) for pair in pairs])
    return semiring.lower(_total(band, band_frame, semiring))


def log_partition(scores: VineScores, frame: VineFrame) -> Float[Tensor, " batch"]:
    return total(scores, frame, Log())


def marginals(scores: VineScores, frame: VineFrame) -> tuple[Float[Tensor, " batch"], VineScores]:
    """Return the log partition and each part's probability, both differentiable."""
    connected = need_gradient(scores)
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
    totals, heads, _ = _chosen_parses(scores, frame, Max())
    return totals[0], heads[0]


def k_best(
    scores: VineScores, frame: VineFrame, count: int
) -> tuple[
    Float[Tensor, "count batch"], Int[Tensor, "count batch words"], Int[Tensor, "count batch words"]
]:
    """Return differentiable scores, heads and labels, best first."""
    return _chosen_parses(scores, frame, KBest(count), connected=need_gradient(scores))


def sample(scores: VineScores, frame: VineFrame, draws: int) -> Int[Tensor, "draws batch words"]:
    step = max(1, _TERMS_PER_ROUND // max(1, scores.arcs.numel() * (frame.k + 1)))
    rounds = [frame.lengths.new_empty(0, *scores.arcs.shape[:2])]
    for done in range(0, draws, step):
        _, heads, _ = _chosen_parses(scores, frame, Sample(), copies=(min(step, draws - done),))
        rounds.append(heads[0])
    return torch.cat(rounds)


def _recordable(frame: VineFrame) -> VineFrame:
    states = None if frame.root_states is None else recordable(frame.root_states)
    return frame._replace(lengths=recordable(frame.lengths), root_states=states)


def _standard(scores: VineScores, frame: VineFrame) -> tuple[VineScores, VineFrame]:
    """Make a labelled band in the widest float, with -inf where ignored and NaN for +inf."""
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
    weights = VineWeights(
        arcs=semiring.sum(semiring.lift(band.arcs)),
        root=semiring.sum(semiring.lift(band.root)),
        first=None if band.first is None else semiring.lift(band.first),
        childless=semiring.lift(per_side if band.childless is None else band.childless),
        final=semiring.lift(per_state if band.final is None else band.final),
        gate=semiring.lift(ones.where(leads_to == state, -math.inf)),
        one=semiring.lift(ones[..., :1, :1]),
        zero=semiring.lift(ones[..., :1, :1] - math.inf),
    )
    return _inside_in_blocks(weights, frame, semiring) + _zero_from(band)


def _inside_in_blocks(
    weights: VineWeights, frame: VineFrame, semiring: Semiring
) -> Float[Tensor, "... batch"]:
    """Find `recurrence.inside` in a number of torch calls that grows with k and log n, not n.

    Reading a block of words is a linear map of the spine's items. All blocks are read side by side,
    and then their maps are multiplied in pairs.
    """
    (count, states), device = weights.root.shape[-2:], weights.root.device
    k = min(frame.k, count - 1)
    size = max(_SHORTEST_BLOCK, _BLOCK_WIDTHS * k)
    # With a root model, a product of two maps would have (2 * k * states) ** 3 terms.
    if count <= size or states > 1:
        return inside(weights, frame, semiring)

    words = spine_words(weights, *eisner(weights, frame.k, semiring), frame)
    blocks = -(-count // size)
    place = torch.arange(blocks * size, device=device)
    words = SpineWords._make(part.index_select(-2, place.clamp_max(count - 1)) for part in words)
    words = words._replace(present=words.present & (place < count)[:, None])
    words = SpineWords._make(part.unflatten(-2, (blocks, size)) for part in words)
    # A map has a row for each item, which starts from that item alone.
    identity = torch.eye(1 + 2 * k, dtype=torch.bool, device=device).expand(blocks, -1, -1)
    maps = spine(weights.one[..., None].where(identity, weights.zero[..., None]), words, semiring)
    while maps.shape[-3] > 1:
        paired = maps.shape[-3] // 2 * 2
        earlier, later = maps[..., :paired, :, :].unflatten(-3, (-1, 2)).unbind(-3)
        joined = semiring.dot(earlier[..., :, None, :], later.mT[..., None, :, :])
        maps = torch.cat([joined, maps[..., paired:, :, :]], dim=-3)
    return semiring.dot(maps[..., 0, :1, 0], weights.final)


def _zero_from(scores: VineScores) -> Tensor:
    """Make a 0 that depends on every part, so that even an unused part gets a gradient."""
    return torch.stack([part[..., :0].sum() for part in scores.present()]).sum()


def _chosen_parses(
    scores: VineScores,
    frame: VineFrame,
    semiring: Semiring,
    *,
    copies: tuple[int, ...] = (),
    connected: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the totals, heads and labels of the parses that a semiring's gradient marks."""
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
            found = rank.isfinite() & ~ranks[0].isnan()
            parses.append(read_marks(marks[0], marks[1], found, frame))
    heads, labels = (torch.stack(column) for column in zip(*parses, strict=True))
    totals = ranks.where(ranks.isfinite(), ranks.detach()) if connected else ranks.detach()
    return totals, heads, labels
