"""The definition of the vine chart, in plain torch, for any device and semiring.

A vine parse (Eisner and Smith, 2005) is a row of projective trees, its *fragments*, with no arc
longer than k. `eisner` builds the spans up to that width from the bottom up. Wider ones are never
built: `spine` reads the fragments from left to right instead. So the time is O(n k^2), and with
k = n - 1 and a single root this is ordinary projective parsing.

Words are 0..n-1, and the span (i, j) has width j - i. Its head is i if it is a *right* span, and j
if it is a *left* one. Every other back end is tested against this file.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from tensorvine.charts.vine.problem import VineFrame
from tensorvine.semirings import Semiring

# The spine's items between two words: `covered`, then the last k of `climbing` and of
# `descending`, newest first. There is a row for each state of the root model.
SpineItems = Float[Tensor, "... rows 1+2*k"]


class VineWeights(NamedTuple):
    """The `VineScores` as a semiring's values, in a band, with zero in the ignored slots."""

    arcs: Float[Tensor, "... batch words slots"]
    root: Float[Tensor, "... batch words states"]
    first: Float[Tensor, "... batch words slots"] | None
    childless: Float[Tensor, "... batch words 2"]
    final: Float[Tensor, "... batch states"]
    gate: Float[Tensor, "... batch words states"]  # one at the state that a root leads to
    one: Float[Tensor, "... batch 1 1"]
    zero: Float[Tensor, "... batch 1 1"]


class SpineWords(NamedTuple):
    """What the spine reads at each word j."""

    climbs: Float[Tensor, "... words widths"]  # no_left(j), then left_incomplete(j - w, j)
    descents: Float[Tensor, "... words widths"]  # one, then right_incomplete(j - w, j)
    root: Float[Tensor, "... words states"]
    gate: Float[Tensor, "... words states"]
    ending: Float[Tensor, "... words 1"]  # no_right(j), where a fragment may end
    present: Bool[Tensor, "... words 1"]  # False in the padding


class SpanTable:
    """The spans of one kind so far, arranged so that a sum over split points is a dot product.

    Row i belongs to the span (i, j) of the latest width. `from_start` has the spans (i, m), and
    `to_end` the spans (m, j), both by rising m.
    """

    def __init__(self, narrowest: Float[Tensor, "... spans"]) -> None:
        self.from_start = self.to_end = narrowest[..., None]

    def add(self, spans: Float[Tensor, "... spans"]) -> None:
        """Add the next width, which has one span fewer."""
        self.from_start = torch.cat([self.from_start[..., :-1, :], spans[..., None]], dim=-1)
        self.to_end = torch.cat([spans[..., None], self.to_end[..., 1:, :]], dim=-1)


def inside(
    weights: VineWeights, frame: VineFrame, semiring: Semiring
) -> Float[Tensor, "... batch"]:
    """Return the total weight of each sentence's parses."""
    words = spine_words(weights, *eisner(weights, frame.k, semiring), frame)
    # Before the first word there is one item: `covered`, in the root model's last state.
    state = torch.arange(words.root.shape[-1], device=words.root.device)
    item = torch.arange(2 * words.climbs.shape[-1] - 1, device=state.device)
    start = (state == state.shape[0] - 1)[:, None] & (item == 0)
    covered = spine(weights.one.where(start, weights.zero), words, semiring)[..., 0]
    return semiring.dot(covered, weights.final)


def eisner(weights: VineWeights, k: int, semiring: Semiring) -> tuple[list[Tensor], list[Tensor]]:
    """Run Eisner's algorithm. Return the right and the left incomplete spans of widths 1..k.

    A *complete* span is a head with all its descendants on one side. An *incomplete* span is an arc
    with everything under it, whose dependent still lacks its far side.
    """
    arcs = weights.arcs.unbind(-1)  # arcs[k + h - d][..., d] is the arc h -> d
    firsts = None if weights.first is None else weights.first.unbind(-1)
    # left_complete(i, i) = no_left(i), and right_complete(i, i) = no_right(i)
    left_complete, right_complete = map(SpanTable, weights.childless.unbind(-1))
    rights: list[Tensor] = []
    lefts: list[Tensor] = []

    for width in range(1, min(k, weights.arcs.shape[-2] - 1) + 1):
        # between(i, j) = sum over i <= m < j of right_complete(i, m) * left_complete(m + 1, j)
        of_i, of_j = right_complete.from_start[..., :-1, :], left_complete.to_end[..., 1:, :]
        if firsts is None:
            under_right = under_left = semiring.dot(of_i, of_j)
        else:
            # With valence, first(h -> d) replaces the head's empty span: d is its first dependent.
            first_right = firsts[k - width][..., width:, None]
            first_left = firsts[k + width][..., :-width, None]
            under_right = semiring.dot(torch.cat([first_right, of_i[..., 1:]], dim=-1), of_j)
            under_left = semiring.dot(of_i, torch.cat([of_j[..., :-1], first_left], dim=-1))

        # right_incomplete(i, j) = between(i, j) * arc(i -> j)
        rights.append(semiring.times(under_right, arcs[k - width][..., width:]))
        # left_incomplete(i, j) = between(i, j) * arc(j -> i)
        lefts.append(semiring.times(under_left, arcs[k + width][..., :-width]))
        if width == k:
            break  # a complete span this wide would lie under no arc
        if width == 1:
            right_incomplete, left_incomplete = SpanTable(rights[0]), SpanTable(lefts[0])
        else:
            right_incomplete.add(rights[-1])
            left_incomplete.add(lefts[-1])

        # right_complete(i, j) = sum over m > i of right_incomplete(i, m) * right_complete(m, j)
        beyond = right_complete.to_end[..., 1:, :]
        right_complete.add(semiring.dot(right_incomplete.from_start, beyond))
        # left_complete(i, j) = sum over m < j of left_complete(i, m) * left_incomplete(m, j)
        beyond = left_complete.from_start[..., :-1, :]
        left_complete.add(semiring.dot(beyond, left_incomplete.to_end))
    return rights, lefts


def spine(items: SpineItems, words: SpineWords, semiring: Semiring) -> SpineItems:
    """Read some words from left to right, and return the items after them.

    A fragment's spine is the chain of arcs that climbs from its first word to its root, and then
    descends to its last word. Each item sums over all that lies to the left of a word j:

    - covered(j): the words before j form whole fragments.
    - climbing(j): j is on the way up, and has all its left dependents.
    - descending(j): j is the root or on the way down, and has no right dependents yet.
    """
    k = items.shape[-1] // 2
    covered, climbing, descending = items.split([1, k, k], dim=-1)
    for climb, descent, root, gate, ending, present in zip(
        *(part.unbind(-2) for part in words), strict=True
    ):
        # climbing(j) = covered(j) * no_left(j) + sum over i of climbing(i) * left_incomplete(i, j)
        up = semiring.dot(torch.cat([covered, climbing], dim=-1), climb[..., None, :])

        # rooted(j) = climbing(j) * root(j), which moves a root model from any state to that of j
        if root.shape[-1] == 1:
            rooted = semiring.times(up, root)
        else:
            rooted = semiring.times(semiring.dot(up, root)[..., None], gate)

        # descending(j) = rooted(j) + sum over i of descending(i) * right_incomplete(i, j)
        terms = torch.cat([rooted[..., None], descending], dim=-1)
        down = semiring.dot(terms, descent[..., None, :])

        # covered(j + 1) = descending(j) * no_right(j), and past the sentence's end it stays
        covered = semiring.times(down, ending)[..., None].where(present[..., None], covered)

        # No arc reaches back more than k words, so the oldest items drop out.
        climbing = torch.cat([up[..., None], climbing], dim=-1)[..., :-1]
        descending = torch.cat([down[..., None], descending], dim=-1)[..., :-1]
    return torch.cat([covered, climbing, descending], dim=-1)


def spine_words(
    weights: VineWeights, rights: list[Tensor], lefts: list[Tensor], frame: VineFrame
) -> SpineWords:
    """File the incomplete spans under their last word, beside that word's own weights."""
    no_left, no_right = weights.childless.unbind(-1)
    zero, one = (value[..., 0].expand_as(no_left) for value in (weights.zero, weights.one))

    def arriving(own: Tensor, arcs: list[Tensor]) -> Tensor:
        columns = [torch.cat([zero[..., :w], arc], dim=-1) for w, arc in enumerate(arcs, start=1)]
        return torch.stack([own, *columns], dim=-1)

    remaining = frame.lengths[:, None] - torch.arange(no_left.shape[-1], device=no_left.device)
    # With a single root, a fragment may end only at the last word.
    ending = no_right.where(remaining == 1, zero) if frame.single_root else no_right
    climbs, descents, present = arriving(no_left, lefts), arriving(one, rights), remaining > 0
    return SpineWords(
        climbs, descents, weights.root, weights.gate, ending[..., None], present[..., None]
    )
