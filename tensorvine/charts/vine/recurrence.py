"""The definition of the vine chart, in plain torch, for any device and semiring.

Words are 0..n-1, and a span of width w runs from i to j = i + w. A half is a head at one end of a
span with all that hangs from it there. Nothing wider than k is built bottom-up: the spines of the
fragments are read left to right instead. With k = n - 1 this is Eisner's algorithm.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from tensorvine.charts.vine.problem import VineFrame
from tensorvine.semirings import Semiring

# A block of the spine has this many times k words, which makes joining blocks cheaper than reading.
_BLOCK_WIDTHS, _SHORTEST_BLOCK = 4, 16

# Between two words: `covered`, then the last k of `climbing` and of `descending`, newest first.
_Items = Float[Tensor, "... batch blocks rows 1+2*k"]


class Weights(NamedTuple):
    """The scores as a semiring's values, in a band, with zero in the ignored slots."""

    arcs: Float[Tensor, "... batch words slots"]
    root: Float[Tensor, "... batch words states"]
    first: Float[Tensor, "... batch words slots"] | None
    childless: Float[Tensor, "... batch words 2"]
    final: Float[Tensor, "... batch states"]
    gate: Float[Tensor, "... batch words states"]  # one at the state that a root leads to
    one: Float[Tensor, "... batch 1 1"]
    zero: Float[Tensor, "... batch 1 1"]


class _Table:
    """For each span of the latest width, the items that share its left end or its right end."""

    def __init__(self, narrowest: Float[Tensor, "... spans"]) -> None:
        self.from_start = self.to_end = narrowest[..., None]

    def add(self, items: Float[Tensor, "... spans"]) -> None:
        # Widths rise along `from_start` and fall along `to_end`, so a dot product pairs them up.
        self.from_start = torch.cat([self.from_start[..., :-1, :], items[..., None]], dim=-1)
        self.to_end = torch.cat([items[..., None], self.to_end[..., 1:, :]], dim=-1)


def inside(weights: Weights, frame: VineFrame, semiring: Semiring) -> Float[Tensor, "... batch"]:
    """Total weight of each sentence's parses."""
    return _spine(weights, _words(weights, *_arcs(weights, frame.k, semiring), frame), semiring)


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


class _Words(NamedTuple):
    """What the spine reads at each word j."""

    climbs: Float[Tensor, "... words widths"]  # no_left(j), then the left arcs that end at j
    descents: Float[Tensor, "... words widths"]  # one, then the right arcs that end at j
    root: Float[Tensor, "... words states"]
    gate: Float[Tensor, "... words states"]
    ending: Float[Tensor, "... words 1"]  # no_right(j), where a fragment may end
    present: Bool[Tensor, "... words 1"]


def _words(weights: Weights, rights: list[Tensor], lefts: list[Tensor], frame: VineFrame) -> _Words:
    no_left, no_right = weights.childless.unbind(-1)
    zero, one = (value[..., 0].expand_as(no_left) for value in (weights.zero, weights.one))

    def arriving(own: Tensor, arcs: list[Tensor]) -> Tensor:
        columns = [torch.cat([zero[..., :w], arc], dim=-1) for w, arc in enumerate(arcs, start=1)]
        return torch.stack([own, *columns], dim=-1)

    remaining = frame.lengths[:, None] - torch.arange(no_left.shape[-1], device=no_left.device)
    ending = no_right.where(remaining == 1, zero) if frame.single_root else no_right
    spines = arriving(no_left, lefts), arriving(one, rights)
    return _Words(*spines, weights.root, weights.gate, ending[..., None], remaining[..., None] > 0)


def _spine(weights: Weights, words: _Words, semiring: Semiring) -> Float[Tensor, "... batch"]:
    """A long sentence is read in blocks side by side, so the steps grow with k and log n.

    Reading a block is a linear map of the items before it, and the maps are multiplied in pairs.
    """
    (count, states), k = weights.root.shape[-2:], words.climbs.shape[-1] - 1
    size, device = max(_SHORTEST_BLOCK, _BLOCK_WIDTHS * k), weights.root.device
    # With a root model, a product of two maps would have (2 * k * states) ** 3 terms.
    blocks = -(-count // size) if states == 1 else 1
    item = torch.arange(1 + 2 * k, device=device)
    if blocks == 1:
        # A row for each state. At first, the last state covers no words.
        start = (torch.arange(states, device=device) == states - 1)[:, None] & (item == 0)
        words = _Words._make(part.unsqueeze(-3) for part in words)
    else:
        # A row for each item, which starts from that item alone.
        start, place = item[:, None] == item, torch.arange(blocks * size, device=device)
        words = _Words._make(part.index_select(-2, place.clamp_max(count - 1)) for part in words)
        words = words._replace(present=words.present & (place < count)[:, None])
        words = _Words._make(part.unflatten(-2, (blocks, size)) for part in words)
    first = weights.one[..., None].where(start.expand(blocks, -1, -1), weights.zero[..., None])
    maps = _read(first, words, semiring)
    while maps.shape[-3] > 1:
        paired = maps.shape[-3] // 2 * 2
        earlier, later = maps[..., :paired, :, :].unflatten(-3, (-1, 2)).unbind(-3)
        joined = semiring.dot(earlier[..., :, None, :], later.mT[..., None, :, :])
        maps = torch.cat([joined, maps[..., paired:, :, :]], dim=-3)
    return semiring.dot(maps[..., 0, :states, 0], weights.final)


def _read(items: _Items, words: _Words, semiring: Semiring) -> _Items:
    """Read the fragments left to right."""
    k = items.shape[-1] // 2
    covered, climbing, descending = items.split([1, k, k], dim=-1)
    for climb, descent, root, gate, ending, present in zip(
        *(part.unbind(-2) for part in words), strict=True
    ):
        # climbing(j) = covered(j) * no_left(j) + sum over w of climbing(j - w) * left_arc(j - w, j)
        top = semiring.dot(torch.cat([covered, climbing], dim=-1), climb[..., None, :])
        # descending(j) = climbing(j) * root(j)
        #     + sum over w of descending(j - w) * right_arc(j - w, j)
        if root.shape[-1] == 1:
            planted = semiring.times(top, root)
        else:
            planted = semiring.times(semiring.dot(top, root)[..., None], gate)
        terms = torch.cat([planted[..., None], descending], dim=-1)
        bottom = semiring.dot(terms, descent[..., None, :])
        # covered(j + 1) = descending(j) * no_right(j), and past the sentence's end it stays
        covered = semiring.times(bottom, ending)[..., None].where(present[..., None], covered)
        climbing = torch.cat([top[..., None], climbing], dim=-1)[..., :-1]
        descending = torch.cat([bottom[..., None], descending], dim=-1)[..., :-1]
    return torch.cat([covered, climbing, descending], dim=-1)
