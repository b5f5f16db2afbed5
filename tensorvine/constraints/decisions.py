"""From a tagger's ROOT, LEFT and RIGHT probabilities to hard constraints on a vine chart."""

from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.vine import parses
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.constraints.tagger import check_word_scores
from tensorvine.distributions.arguments import check_shape
from tensorvine.errors import checked_size
from tensorvine.kernels.cpu import import_kernels

QUESTIONS = ("root", "left", "right")
FREE = -1


class HeadScores(NamedTuple):
    """Each word's probabilities, from a `HeadTagger` or from any other model.

    Args:
        root: The probability that the word is a root.
        left: The probability that its head is the word before it.
        right: The probability that its head is the word after it.
        lengths: The number of words in each sentence.
    """

    root: Float[Tensor, "batch words"]
    left: Float[Tensor, "batch words"]
    right: Float[Tensor, "batch words"]
    lengths: Int[Tensor, " batch"]

    def possible(self) -> Float[Tensor, "batch words 3"]:
        """Stack the three probabilities, with 0 for NaN, padding and heads outside the sentence."""
        lengths = check_word_scores(self)[:, None]
        word = torch.arange(self.root.shape[1], device=lengths.device)
        inside = torch.stack([word < lengths, (word > 0) & (word < lengths), word < lengths - 1], 2)
        return torch.stack(self[:3], 2).detach().nan_to_num(0).where(inside, 0)


def tagged_heads(words: int, device: torch.device) -> Int[Tensor, "words 3"]:
    """Return the head that a yes to each question gives each word."""
    word = torch.arange(words, device=device)
    return torch.stack([0 * word, word, word + 2], 1)


class Decisions(NamedTuple):
    """The heads that a tagger has fixed.

    Args:
        heads: Heads as in CoNLL-U, with -1 for a word that is left free.
        confidence: The probability of each decision, and 0 for a free word.
    """

    heads: Int[Tensor, "batch words"]
    confidence: Float[Tensor, "batch words"]

    def only(self, kept: Bool[Tensor, "batch words"]) -> "Decisions":
        """Return the decisions at some words, and free the rest.

        Args:
            kept: Whether each word keeps its decision.
        """
        return Decisions(self.heads.where(kept, FREE), self.confidence.where(kept, 0))

    def relaxed(self, k: int | None = None, *, single_root: bool) -> "Decisions":
        """Drop each decision that, together with the surer ones, would leave no parse.

        Args:
            k: The longest arc allowed, or None for no bound.
            single_root: Whether a parse must have exactly one root.

        Example:
            >>> cycle = Decisions(torch.tensor([[2, 1]]), torch.tensor([[0.9, 0.8]]))
            >>> cycle.relaxed(single_root=True).heads
            tensor([[ 2, -1]])
        """
        words = self.heads.shape[1]
        k = words if k is None else min(words, checked_size("k", k, min(1, words - 1)))
        heads = self.heads.cpu().contiguous()
        order = self.confidence.cpu().argsort(dim=1, descending=True, stable=True).contiguous()
        kept = torch.full_like(heads, FREE)
        arrays = heads.numpy(), order.numpy(), kept.numpy(), np.empty(words, np.int64)
        relaxing = import_kernels("tensorvine.constraints.relaxing")
        relaxing.keep_consistent(relaxing.RelaxTask(*arrays, k, bool(single_root)))
        return self.only(kept.to(self.heads.device) != FREE)

    def mask(
        self,
        arcs: Float[Tensor, "batch words slots"],
        root: Float[Tensor, "batch words"],
        *,
        dense: bool = False,
    ) -> tuple[Float[Tensor, "batch words slots"], Float[Tensor, "batch words"]]:
        """Return a `VineCRF`'s scores, with -inf for every other head of a decided word.

        Args:
            arcs: The arc scores, as `VineCRF` takes them.
            root: The root scores.
            dense: Whether `arcs` is [batch, head, dependent], as for `VineCRF.from_dense`.
        """
        check_shape("root", root, (*self.heads.shape, *root.shape[2:]))
        check_shape("arcs", arcs, (*self.heads.shape, *arcs.shape[2:]))
        heads = self.heads.to(arcs.device)
        # The frame gives only the slots' geometry.
        frame = VineFrame(heads.new_empty(0), arcs.shape[2] // 2, single_root=False, dense=dense)
        masked = parses.constrained(VineScores(arcs, root), frame, heads, None)
        return masked.arcs, masked.root


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """The probability above which a yes becomes a decision. None never decides.

    Args:
        root: The threshold for "the word is a root".
        left: The threshold for "its head is the word before it".
        right: The threshold for "its head is the word after it".

    Example:
        >>> low, high = torch.tensor([[0.1, 0.1]]), torch.tensor([[0.95, 0.1]])
        >>> Thresholds(right=0.9).decide(HeadScores(low, low, high, [2])).heads
        tensor([[ 2, -1]])
    """

    root: float | None = None
    left: float | None = None
    right: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) <= 1):
                raise ValueError(f"expected {name} to be a number from 0 to 1, got {value!r}")

    def decide(self, scores: HeadScores) -> Decisions:
        """Return the decisions. A word that passes several thresholds takes its likeliest answer.

        Args:
            scores: The probabilities of a batch.
        """
        chances = HeadScores(*scores).possible()
        least = chances.new_tensor([1 if own is None else own for own in vars(self).values()])
        confidence, question = chances.where(chances > least, 0).max(2)
        heads = tagged_heads(chances.shape[1], chances.device).T.gather(0, question)
        return Decisions(heads.where(confidence > 0, FREE), confidence)


def threshold_for(
    precision: float, chances: Float[Tensor, " words"], answers: Bool[Tensor, " words"]
) -> float:
    """Return the lowest threshold from 0.5 whose decisions are this precise, or else 1."""
    likely = chances > 0.5
    ranked, order = chances[likely].sort(descending=True)
    below = torch.cat([ranked[1:], ranked.new_full((1,), 0.5)])[: len(ranked)]
    right, decided = answers[likely][order].double().cumsum(0), torch.arange(1, len(ranked) + 1)
    # No threshold falls between two equal probabilities.
    enough = (right / decided >= precision) & (below < ranked)
    return float(below[enough][-1]) if enough.any() else 1.0
