"""How a chart's cells are closed: one by one, or by what each word may begin and end."""

from enum import IntEnum
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorvine.charts.grammar.rules import check_binarisation


class Cell(IntEnum):
    """What a span of a grammar's chart may hold. `GrammarCRF` takes a tensor of these as `mask`.

    Attributes:
        CLOSED: Nothing. A sentence in which a single word is closed has no derivation.
        PARTIAL: Incomplete symbols only; or over one word, its tags with no unary rule.
        OPEN: Every symbol.
    """

    CLOSED = 0
    PARTIAL = 1
    OPEN = 2


class WordMask(NamedTuple):
    """Closes a chart's cells by what each word may do, in memory that is linear in the words.

    A span is open if its first word may begin a phrase and its last may end one. It is partial if
    only the end that an incomplete phrase grows from is allowed. `a & b` allows what both allow.

    Args:
        begin: Whether each word may begin a phrase of several words.
        end: Whether each word may end a phrase of several words.
        unary: Whether each word may be a phrase by itself, through a unary rule.

    Example:
        >>> mask = WordMask(*torch.ones(3, 1, 3, dtype=torch.bool))
        >>> mask.begin[0, 1] = False
        >>> Cell(mask.cells("right")[0, 1, 2].item()).name
        'PARTIAL'
    """

    begin: Bool[Tensor, "batch words"]
    end: Bool[Tensor, "batch words"]
    unary: Bool[Tensor, "batch words"]

    def __and__(self, other: "WordMask") -> "WordMask":
        """Return the mask that is open only where both are."""
        return WordMask._make(ours & theirs for ours, theirs in zip(self, other, strict=True))

    def to(self, device: torch.device | str) -> "WordMask":
        """Return the mask on another device.

        Args:
            device: The device to copy the three tensors to.
        """
        return WordMask._make(part.to(device) for part in self)

    def cells(self, binarisation: str) -> Int[Tensor, "batch first last"]:
        """Return the `Cell` of each span, as int8.

        Args:
            binarisation: "left" or "right": the side on which an incomplete child stands.
        """
        check_binarisation(binarisation)
        if any(p.dtype != torch.bool or p.dim() != 2 or p.shape != self.begin.shape for p in self):
            raise ValueError("expected a WordMask of three bool tensors of shape [batch, words]")
        batch, words = (torch.arange(size, device=self.begin.device) for size in self.begin.shape)
        states = self._states(batch[:, None, None], words[:, None], words, binarisation)
        return states.triu().to(torch.int8)

    def spans(self, binarisation: str) -> Bool[Tensor, "batch first last"]:
        """Return a mask for `SpanCRF`, which leaves room for the trees binarised on one side.

        Args:
            binarisation: "left" or "right": the side on which an incomplete child stands.
        """
        return self.cells(binarisation) != Cell.CLOSED

    def _states(self, sentence: Tensor, first: Tensor, last: Tensor, binarisation: str) -> Tensor:
        begins, ends = self.begin[sentence, first], self.end[sentence, last]
        # An incomplete phrase grows at one end, and already has the other.
        fixed, growing = (begins, ends) if binarisation == "left" else (ends, begins)
        return torch.where(first == last, 1 + self.unary[sentence, first], fixed * (1 + growing))
