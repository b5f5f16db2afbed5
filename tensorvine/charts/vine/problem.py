"""The vine chart's scores and frame, and which arc each slot holds in a band or a dense matrix."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor


class VineScores(NamedTuple):
    """A score for each part that a parse can use. Marginals come in the same form.

    A parse scores the sum of its parts. Side 0 is left and side 1 is right.
    """

    # Slot k + h - d of word d is its arc from head h. A dense chart has [batch, head, dependent].
    arcs: Float[Tensor, "batch words slots"]
    # The word is the next root, for each state of the root model, which starts in its last state.
    root: Float[Tensor, "batch words states"]
    # With valence: the arc is its head's nearest on that side; the word has none on that side.
    first: Float[Tensor, "batch words slots"] | None = None
    childless: Float[Tensor, "batch words 2"] | None = None
    # With a root model: the sentence ends in each state.
    final: Float[Tensor, "batch states"] | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "VineScores":
        """Apply a function to each part that is present."""
        return VineScores._make(None if part is None else function(part) for part in self)

    def present(self) -> list[Tensor]:
        return [part for part in self if part is not None]

    def refill(self, parts: Iterable[Tensor]) -> "VineScores":
        """Replace the parts that are present, in order. This is the inverse of `present`."""
        remaining = iter(parts)
        return self.map(lambda _: next(remaining))


class VineFrame(NamedTuple):
    """The lengths, bound and root mode, which decide what parses there are."""

    lengths: Int[Tensor, " batch"]
    k: int
    single_root: bool
    dense: bool = False
    # With a root model: the state that each word leads to when it is a root.
    root_states: Int[Tensor, "batch words"] | None = None


def slot_arcs(
    frame: VineFrame, words: int
) -> tuple[Int[Tensor, "#words #slots"], Int[Tensor, "#words #slots"]]:
    """Return each slot's head and dependent, from 0. A band has heads outside the sentence."""
    positions = torch.arange(words, device=frame.lengths.device)
    if frame.dense:
        return positions[:, None], positions[None, :]
    offsets = torch.arange(-frame.k, frame.k + 1, device=positions.device)
    return positions[:, None] + offsets, positions[:, None]


def arc_steps(
    arcs: Float[Tensor, "batch words slots"], frame: VineFrame
) -> tuple[int, int, int, int]:
    """Return the origin, and the sentence, word and head steps, of the flattened arcs.

    The arc from h to d in sentence b is at origin + b * sentence_step + d * word_step
    + (h - d) * head_step, which describes both a band and a dense matrix.
    """
    _, words, slots = arcs.shape
    if frame.dense:
        return 0, words * slots, words + 1, words
    return frame.k, words * slots, slots, 1


def open_words(frame: VineFrame, words: int) -> Bool[Tensor, "batch words"]:
    return torch.arange(words, device=frame.lengths.device) < frame.lengths[:, None]


def open_slots(frame: VineFrame, words: int) -> Bool[Tensor, "batch words slots"]:
    head, dependent = slot_arcs(frame, words)
    possible = (head >= 0) & (head != dependent) & ((head - dependent).abs() <= frame.k)
    return possible & (torch.maximum(head, dependent) < frame.lengths[:, None, None])


def keep(
    part: Float[Tensor, "batch words ..."], where: Bool[Tensor, "batch words ..."]
) -> Float[Tensor, "batch words ..."]:
    """Put -inf wherever the mask is off. The mask may lack trailing axes of the part."""
    return part.where(where[(..., *[None] * (part.dim() - where.dim()))], -math.inf)


def cleaned(scores: VineScores, frame: VineFrame) -> VineScores:
    """Put -inf in every ignored slot, whatever it held."""
    words = scores.arcs.shape[1]
    slots, present = open_slots(frame, words), open_words(frame, words)
    return VineScores(
        keep(scores.arcs, slots),
        keep(scores.root, present),
        None if scores.first is None else keep(scores.first, slots),
        None if scores.childless is None else keep(scores.childless, present),
        scores.final,
    )


def at_heads(
    arcs: Shaped[Tensor, "batch words slots ..."],
    heads: Int[Tensor, "*draws batch words"],
    frame: VineFrame,
) -> Shaped[Tensor, "..."]:
    """Gather each word's slot for its head, counted from 1. With no such slot it is arbitrary."""
    batch, words, slots = arcs.shape[:3]
    sentence = torch.arange(batch, device=arcs.device)[:, None]
    word = torch.arange(words, device=arcs.device)
    if frame.dense:
        return arcs[sentence, (heads - 1).clamp(0, words - 1), word]
    return arcs[sentence, word, (frame.k + heads - 1 - word).clamp(0, slots - 1)]


def to_band(
    arcs: Float[Tensor, "batch words slots ..."], frame: VineFrame, k: int
) -> Float[Tensor, "batch words band ..."]:
    """Lay the arcs out as a band of bound k. Slots that the frame ignores are arbitrary."""
    if not frame.dense and k == frame.k:
        return arcs
    head, dependent = slot_arcs(frame._replace(k=k, dense=False), arcs.shape[1])
    if frame.dense:
        return arcs[:, head.clamp(0, arcs.shape[1] - 1), dependent]
    return arcs[:, dependent, (frame.k + head - dependent).clamp(0, 2 * frame.k)]


def banded(scores: VineScores, frame: VineFrame, k: int) -> tuple[VineScores, VineFrame]:
    """Lay the scores out as a band of bound k. Past the frame's own bound they are arbitrary."""
    first = None if scores.first is None else to_band(scores.first, frame, k)
    band = scores._replace(arcs=to_band(scores.arcs, frame, k), first=first)
    return band, frame._replace(k=k, dense=False)


def to_dense(
    band: Float[Tensor, "batch words slots ..."], frame: VineFrame
) -> Float[Tensor, "batch heads dependents ..."]:
    """Lay marginals out as a matrix, with zeros outside the band."""
    batch, words = band.shape[:2]
    head, dependent = slot_arcs(frame, words)
    # Slots outside the sentence hold 0, so it does not matter where they are added.
    cells = (head.clamp(0, words - 1) * words + dependent).flatten()
    dense = band.new_zeros(batch, words * words, *band.shape[3:])
    return dense.index_add_(1, cells, band.flatten(1, 2)).unflatten(1, (words, words))
