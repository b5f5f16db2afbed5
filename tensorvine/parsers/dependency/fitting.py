"""Finds the part of given heads that a vine chart can hold."""

import math
from collections.abc import Sequence

import torch

from tensorvine.charts.vine import ops, parses
from tensorvine.charts.vine.problem import VineFrame, VineScores

Heads = Sequence[int | None]


def fitted(heads: Heads, k: int | None, *, single_root: bool) -> list[int | None]:
    """The heads that the nearest parse shares with these, and None for the rest.

    So arcs longer than k go, and under `single_root` all roots but one, and as few arcs as can be
    of those that cross. The heads must have no cycle.
    """
    if all(head is None for head in heads):
        return list(heads)
    nearest = nearest_parse(heads, k, single_root=single_root)
    return [head if head == own else None for head, own in zip(heads, nearest, strict=True)]


def nearest_parse(heads: Heads, k: int | None, *, single_root: bool) -> list[int]:
    words = len(heads)
    frame = VineFrame(torch.tensor([words]), min(k or words, words - 1), single_root)
    given = torch.tensor([[-1 if head is None else head for head in heads]])
    free = VineScores(torch.zeros(1, words, 2 * frame.k + 1), torch.zeros(1, words, 1))
    arcs = parses.constrained(free, frame, given, None).arcs.clamp_min(-1)
    # A root is worth more than all the arcs, and a word with a head never becomes one.
    root = (words * (given == 0)).float().where(given <= 0, -math.inf)
    return ops.best(VineScores(arcs, root[..., None]), frame, "cpu")[1][0].tolist()
