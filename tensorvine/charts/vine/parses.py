"""Converts between parses, as heads numbered as in CoNLL-U, and the parts that they use."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.gradients import widest_float
from tensorvine.charts.vine.problem import (
    VineFrame,
    VineScores,
    at_heads,
    keep,
    open_words,
    slot_arcs,
)


def score(
    scores: VineScores, frame: VineFrame, heads: Int[Tensor, "batch words"]
) -> Float[Tensor, " batch"]:
    """Sum the parts of whole parses, padded with -1, in the widest float. Others are arbitrary."""
    attached, is_root = heads > 0, heads == 0
    states = _root_states(frame, is_root, scores.root.shape[2])
    parts = [
        at_heads(scores.arcs, heads, frame).where(attached, 0),
        scores.root.gather(2, states[:, :-1, None]).squeeze(2).where(is_root, 0),
    ]
    if scores.final is not None:
        parts.append(scores.final.gather(1, states[:, -1:]))
    if scores.first is not None and scores.childless is not None:
        nearest, childless = _valence(heads)
        parts.append(at_heads(scores.first, heads, frame).where(nearest, 0))
        parts.append(scores.childless.where(childless, 0).flatten(1))
    return torch.cat(parts, dim=1).sum(1, dtype=widest_float(heads.device))


def _root_states(
    frame: VineFrame, is_root: Bool[Tensor, "batch words"], states: int
) -> Int[Tensor, "batch words+1"]:
    """Return the root model's state before each word, and at the end."""
    batch, words = is_root.shape
    if frame.root_states is None:
        return frame.lengths.new_zeros(batch, words + 1)
    latest = (is_root * torch.arange(1, words + 1, device=is_root.device)).cummax(1).values
    after = torch.nn.functional.pad(frame.root_states, (1, 0), value=states - 1)
    return after.gather(1, torch.nn.functional.pad(latest, (1, 0)))


def _valence(
    heads: Int[Tensor, "batch words"],
) -> tuple[Bool[Tensor, "batch words"], Bool[Tensor, "batch words 2"]]:
    """Find the words that are their head's nearest on a side, and the sides with no dependent."""
    batch, words = heads.shape
    offset = torch.arange(1, words + 1, device=heads.device) - heads
    distance = offset.abs().where(heads > 0, words)
    side = 2 * (heads - 1).clamp_min(0) + (offset > 0)
    shortest = heads.new_full((batch, 2 * words), words).scatter_reduce(1, side, distance, "amin")
    nearest = (heads > 0) & (distance == shortest.gather(1, side))
    return nearest, (shortest == words).view(batch, words, 2) & (heads >= 0)[..., None]


def constrained(
    scores: VineScores,
    frame: VineFrame,
    heads: Int[Tensor, "batch words"],
    labels: Int[Tensor, "batch words"] | None,
) -> VineScores:
    """Forbid what contradicts the given heads and labels. -1 leaves a word free."""
    head, dependent = slot_arcs(frame, heads.shape[1])
    given = heads[:, dependent]
    arcs, root = keep(scores.arcs, (given < 0) | (given == head + 1)), keep(scores.root, heads <= 0)
    if labels is not None:
        every = torch.arange(arcs.shape[-1], device=heads.device)
        allowed = (labels[..., None] < 0) | (labels[..., None] == every)
        arcs, root = keep(arcs, allowed[:, dependent]), keep(root, allowed[:, :, None])
    return scores._replace(arcs=arcs, root=root)


def read_marks(
    arcs: Float[Tensor, "*draws batch words slots labels"],
    root: Float[Tensor, "*draws batch words states labels"],
    found: Bool[Tensor, "*draws batch"],
    frame: VineFrame,
) -> tuple[Int[Tensor, "*draws batch words"], Int[Tensor, "*draws batch words"]]:
    """Read the heads and labels of parses whose parts are marked with 1 in a band."""
    words = arcs.shape[-3]
    heads = torch.arange(1, words + 1, device=arcs.device) + arcs.sum(-1).argmax(-1) - frame.k
    heads = heads.where(root.sum((-2, -1)) == 0, 0)
    labels = (arcs.sum(-2) + root.sum(-2)).argmax(-1)
    real = found[..., None] & open_words(frame, words)
    return heads.where(real, -1), labels.where(real, -1)
