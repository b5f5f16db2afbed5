"""Prunes a batch's arcs to the few heads of each word that the cascade is offered."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.vine.band import keep, open_slots, open_words
from tensorvine.parsers.dependency.base import ArcScores, Heads

# Each word's band, and then its root score.
Choices = Float[Tensor, "batch words slots+1"]

MOST_HEADS = 12


class Candidates(NamedTuple):
    """A pruned one has the score -inf."""

    heads: Int[Tensor, "batch words candidates"]
    scores: Float[Tensor, "batch words candidates"]
    movable: Bool[Tensor, "batch words candidates"]  # may leave the first plane


def joined(arcs: Float[Tensor, "batch words slots"], root: Float[Tensor, "batch words"]) -> Choices:
    return torch.cat([arcs, root[..., None]], 2)


def choices_of(chart: ArcScores) -> Choices:
    frame, words = chart.frame, chart.root.shape[1]
    arcs = keep(chart.arcs, open_slots(frame, words))
    return joined(arcs, keep(chart.root, open_words(frame, words)))


def slots_of(heads: Heads, k: int) -> Int[Tensor, "batch words"]:
    """Find each head's place among the choices. Padding takes the root's place."""
    slots = k + heads - torch.arange(1, heads.shape[1] + 1, device=heads.device)
    return slots.where(heads > 0, 2 * k + 1)


def pruned(
    choices: Choices, chances: Choices, moving: Choices | None, surely: Heads, threshold: float
) -> Candidates:
    """Keep each word's likeliest heads that reach the threshold, and its head in `surely`.

    `moving` is each arc's chance when arcs may cross. A threshold of 0 prunes nothing.
    """
    k = (choices.shape[2] - 2) // 2
    chances = chances if moving is None else torch.maximum(chances, moving)
    chances = chances.scatter(2, slots_of(surely, k)[..., None], math.inf)
    chances = chances.where(choices.isfinite(), -1)
    most = max(1, int((chances >= threshold).sum(2).max()))
    chances, slots = chances.topk(min(most, MOST_HEADS) if threshold else most)
    heads = slots - k + torch.arange(1, choices.shape[1] + 1)[:, None]
    kept = chances >= threshold
    movable = torch.zeros_like(kept) if moving is None else moving.gather(2, slots) >= threshold
    heads = heads.where(kept & (slots <= 2 * k), 0)
    return Candidates(heads, choices.gather(2, slots).where(kept, -math.inf), movable)
