"""The definition of the vine chart, in plain torch, for any device and semiring.

Words are 0..n-1, and a span of width w runs from i to j = i + w. A half is a head at one end of a
span with all that hangs from it there. Nothing wider than k is built bottom-up: the spines of the
fragments are read left to right instead. With k = n - 1 this is Eisner's algorithm.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.vine.problem import Frame
from tensorvine.semirings import Semiring


class Weights(NamedTuple):
    """The parts of `Scores` as a semiring's values, in a band, with zero in the ignored slots."""

    arcs: Float[Tensor, "... batch words slots"]
    root: Float[Tensor, "... batch words states"]
    first: Float[Tensor, "... batch words slots"] | None
    childless: Float[Tensor, "... batch words 2"]
    final: Float[Tensor, "... batch states"]
    gate: Float[Tensor, "... batch words states"]  # one at the state that a root leads to
    start: Float[Tensor, "... batch states"]  # one at the first state
    zero: Float[Tensor, "... batch 1 1"]


class _Table:
    """For each span of the latest width, the items that share its left end or its right end."""

    def __init__(self, narrowest: Float[Tensor, "... spans"]) -> None:
        self.from_start = self.to_end = narrowest[..., None]

    def add(self, items: Float[Tensor, "... spans"]) -> None:
        # Widths rise along `from_start` and fall along `to_end`, so a dot product pairs them up.
        self.from_start = torch.cat([self.from_start[..., :-1, :], items[..., None]], dim=-1)
        self.to_end = torch.cat([items[..., None], self.to_end[..., 1:, :]], dim=-1)


def inside(weights: Weights, frame: Frame, semiring: Semiring) -> Float[Tensor, "... batch"]:
    """Total weight of each sentence's parses."""
    return _spine(weights, *_arcs(weights, frame.k, semiring), frame, semiring)


def _arcs(weights: Weights, k: int, semiring: Semiring) -> tuple[list[Tensor], list[Tensor]]:
    """For widths 1..k, the arcs i -> j and j -> i, each with all that lies under it."""
    slots = weights.arcs.unbind(-1)
    firsts = None if weights.first is None else weights.first.unbind(-1)
    left_halves, right_halves = (_Table(side) for side in weights.childless.unbind(-1))
    rights: list[Tensor] = []
    lefts: list[Tensor] = []
    for width in range(1, min(k, weights.arcs.shape[-2] - 1) + 1):
        # under(i, j) = sum over m of right_half(i, m) * left_half(m + 1, j)
        starts, ends = right_halves.from_start[..., :-1, :], left_halves.to_end[..., 1:, :]
        if firsts is None:
            under_right = under_left = semiring.dot(starts, ends)
        else:
            # Where the head's own half is empty, it is not childless: this is its first dependent.
            first_right = firsts[k - width][..., width:, None]
            first_left = firsts[k + width][..., :-width, None]
            under_right = semiring.dot(torch.cat([first_right, starts[..., 1:]], dim=-1), ends)
            under_left = semiring.dot(starts, torch.cat([ends[..., :-1], first_left], dim=-1))
        # right_arc(i, j) = under(i, j) * arc(i -> j), and its mirror image
        rights.append(semiring.times(under_right, slots[k - width][..., width:]))
        lefts.append(semiring.times(under_left, slots[k + width][..., :-width]))
        if width == k:
            break
        if width == 1:
            right_arcs, left_arcs = _Table(rights[0]), _Table(lefts[0])
        else:
            right_arcs.add(rights[-1])
            left_arcs.add(lefts[-1])
        # right_half(i, j) = sum over m of right_arc(i, m) * right_half(m, j), and its mirror image
        right_halves.add(semiring.dot(right_arcs.from_start, right_halves.to_end[..., 1:, :]))
        left_halves.add(semiring.dot(left_halves.from_start[..., :-1, :], left_arcs.to_end))
    return rights, lefts


def _arriving(
    own: Float[Tensor, "... batch words"], arcs: list[Tensor], zero: Tensor
) -> tuple[Float[Tensor, "... batch 1 widths"], ...]:
    """For each word j: `own`, then the arcs of width 1, 2, ... that end at j."""
    before = zero[..., 0].expand_as(own)
    columns = [torch.cat([before[..., :w], arc], dim=-1) for w, arc in enumerate(arcs, start=1)]
    return torch.stack([own, *columns], dim=-1)[..., None, :].unbind(-3)


def _spine(
    weights: Weights, rights: list[Tensor], lefts: list[Tensor], frame: Frame, semiring: Semiring
) -> Float[Tensor, "... batch"]:
    """Read the fragments left to right. Every item has an axis for the root model's state."""
    no_left, no_right = weights.childless.unbind(-1)
    one = weights.start[..., -1:].expand_as(no_left)
    climbs, descents = _arriving(no_left, lefts, weights.zero), _arriving(one, rights, weights.zero)
    roots, gates = weights.root.unbind(-2), weights.gate.unbind(-2)

    # The last k items of each kind, newest first.
    climbing = descending = weights.zero.expand(*weights.start.shape, len(lefts))
    nothing = weights.zero[..., 0].expand_as(weights.start)
    covered, totals = weights.start, []
    for word, ending in enumerate(no_right[..., None].unbind(-2)):
        # climbing(j) = covered(j) * no_left(j) + sum over w of climbing(j - w) * left_arc(j - w, j)
        top = semiring.dot(torch.cat([covered[..., None], climbing], dim=-1), climbs[word])
        # descending(j) = climbing(j) * root(j)
        #     + sum over w of descending(j - w) * right_arc(j - w, j)
        planted = semiring.times(semiring.dot(top, roots[word])[..., None], gates[word])
        bottom = semiring.dot(torch.cat([planted[..., None], descending], dim=-1), descents[word])
        # covered(j + 1) = descending(j) * no_right(j)
        totals.append(semiring.times(bottom, ending))
        covered = nothing if frame.single_root else totals[-1]
        climbing = torch.cat([top[..., None], climbing], dim=-1)[..., :-1]
        descending = torch.cat([bottom[..., None], descending], dim=-1)[..., :-1]

    last = (frame.lengths - 1)[:, None, None].expand(*weights.start.shape, 1)
    return semiring.dot(torch.stack(totals, dim=-1).gather(-1, last).squeeze(-1), weights.final)
