"""How a chart's cells are closed: one by one, or by what each word may begin and end."""

from enum import IntEnum
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorvine.charts.grammar.rules import check_binarisation


class Cell(IntEnum):
    """A partial cell holds incomplete symbols only; over one word, its tags and no unary rule."""

    CLOSED = 0
    PARTIAL = 1
    OPEN = 2


class WordMask(NamedTuple):
    """Whether each word may begin a phrase of several words, end one, and be one by itself."""

    begin: Bool[Tensor, "batch words"]
    end: Bool[Tensor, "batch words"]
    unary: Bool[Tensor, "batch words"]

    def __and__(self, other: "WordMask") -> "WordMask":
        """The union of two sets of constraints: open only where both are."""
        return WordMask._make(ours & theirs for ours, theirs in zip(self, other, strict=True))

    def to(self, device: torch.device | str) -> "WordMask":
        return WordMask._make(part.to(device) for part in self)

    def cells(self, binarisation: str) -> Int[Tensor, "batch first last"]:
        """The `Cell` of each span."""
        check_binarisation(binarisation)
        if any(p.dtype != torch.bool or p.dim() != 2 or p.shape != self.begin.shape for p in self):
            raise ValueError("expected a WordMask of three bool tensors of shape [batch, words]")
        batch, words = (torch.arange(size, device=self.begin.device) for size in self.begin.shape)
        states = self._states(batch[:, None, None], words[:, None], words, binarisation)
        return states.triu().to(torch.int8)

    def spans(self, binarisation: str) -> Bool[Tensor, "batch first last"]:
        """A mask for `SpanCRF`, which leaves room for the trees binarised on that side."""
        return self.cells(binarisation) != Cell.CLOSED

    def _states(self, sentence: Tensor, first: Tensor, last: Tensor, binarisation: str) -> Tensor:
        begins, ends = self.begin[sentence, first], self.end[sentence, last]
        # An incomplete phrase grows at one end, and already has the other.
        fixed, growing = (begins, ends) if binarisation == "left" else (ends, begins)
        return torch.where(first == last, 1 + self.unary[sentence, first], fixed * (1 + growing))
