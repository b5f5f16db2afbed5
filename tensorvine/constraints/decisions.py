"""From a tagger's ROOT, LEFT and RIGHT probabilities to hard constraints on a vine chart."""

from dataclasses import dataclass
from functools import cache
from numbers import Real
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.vine import parses
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.distributions.arguments import check_scores, check_shape, checked_lengths
from tensorvine.errors import checked_size
from tensorvine.kernels.cpu import import_kernels

QUESTIONS = ("root", "left", "right")
FREE = -1


class HeadScores(NamedTuple):
    """The probability that each word is a root, or has the word before or after it as its head."""

    root: Float[Tensor, "batch words"]
    left: Float[Tensor, "batch words"]
    right: Float[Tensor, "batch words"]
    lengths: Int[Tensor, " batch"]

    def possible(self) -> Float[Tensor, "batch words 3"]:
        """With 0 for NaN, on padding, and where the head would be outside the sentence."""
        for name, part in zip(QUESTIONS, self, strict=False):
            check_scores(name, part)
            if part.dim() != 2:
                raise ValueError(f"expected {name} of shape [batch, words], got {list(part.shape)}")
            check_shape(name, part, self.root.shape)
        batch, words = self.root.shape
        lengths = checked_lengths(self.lengths, batch, words, self.root.device)[:, None]
        word = torch.arange(words, device=lengths.device)
        inside = torch.stack([word < lengths, (word > 0) & (word < lengths), word < lengths - 1], 2)
        return torch.stack(self[:3], 2).detach().nan_to_num(0).where(inside, 0)


def tagged_heads(words: int, device: torch.device) -> Int[Tensor, "words 3"]:
    """The head that a yes to each question gives each word."""
    word = torch.arange(words, device=device)
    return torch.stack([0 * word, word, word + 2], 1)


class Decisions(NamedTuple):
    """Heads as in CoNLL-U, with -1 for a word that is left free."""

    heads: Int[Tensor, "batch words"]
    confidence: Float[Tensor, "batch words"]

    def only(self, kept: Bool[Tensor, "batch words"]) -> "Decisions":
        return Decisions(self.heads.where(kept, FREE), self.confidence.where(kept, 0))

    def relaxed(self, k: int | None = None, *, single_root: bool) -> "Decisions":
        """Drops each decision that, with the surer ones kept, would leave no parse under k."""
        words = self.heads.shape[1]
        k = words if k is None else min(words, checked_size("k", k, min(1, words - 1)))
        heads = self.heads.cpu().contiguous()
        order = self.confidence.cpu().argsort(dim=1, descending=True, stable=True).contiguous()
        kept = torch.full_like(heads, FREE)
        other_ends = np.empty(words, np.int64)
        _kernels().keep_consistent(
            heads.numpy(), order.numpy(), k, bool(single_root), kept.numpy(), other_ends
        )
        return self.only(kept.to(self.heads.device) != FREE)

    def mask(
        self,
        arcs: Float[Tensor, "batch words slots"],
        root: Float[Tensor, "batch words"],
        *,
        dense: bool = False,
    ) -> tuple[Float[Tensor, "batch words slots"], Float[Tensor, "batch words"]]:
        """The scores of a `VineCRF`, with -inf for every other head of a decided word."""
        check_shape("root", root, (*self.heads.shape, *root.shape[2:]))
        check_shape("arcs", arcs, (*self.heads.shape, *arcs.shape[2:]))
        heads = self.heads.to(arcs.device)
        # The frame gives only the slots' geometry.
        frame = VineFrame(heads.new_empty(0), arcs.shape[2] // 2, single_root=False, dense=dense)
        masked = parses.constrained(VineScores(arcs, root), frame, heads, None)
        return masked.arcs, masked.root


@cache
def _kernels() -> ModuleType:
    return import_kernels("tensorvine.constraints.relaxing")


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """The probability above which each answer is a decision. None asks no such question."""

    root: float | None = None
    left: float | None = None
    right: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) <= 1):
                raise ValueError(f"expected {name} to be a number from 0 to 1, got {value!r}")

    def decide(self, scores: HeadScores) -> Decisions:
        """A word that passes several thresholds takes its likeliest answer."""
        chances = HeadScores(*scores).possible()
        least = chances.new_tensor([1 if own is None else own for own in vars(self).values()])
        confidence, question = chances.where(chances > least, 0).max(2)
        heads = tagged_heads(chances.shape[1], chances.device).T.gather(0, question)
        return Decisions(heads.where(confidence > 0, FREE), confidence)


def threshold_for(
    precision: float, chances: Float[Tensor, " words"], answers: Bool[Tensor, " words"]
) -> float:
    """The lowest threshold from 0.5 whose decisions are this precise; 1 if there is none."""
    likely = chances > 0.5
    ranked, order = chances[likely].sort(descending=True)
    below = torch.cat([ranked[1:], ranked.new_full((1,), 0.5)])[: len(ranked)]
    right, decided = answers[likely][order].double().cumsum(0), torch.arange(1, len(ranked) + 1)
    # No threshold falls between two equal probabilities.
    enough = (right / decided >= precision) & (below < ranked)
    return float(below[enough][-1]) if enough.any() else 1.0
