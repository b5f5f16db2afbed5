"""Torch-struct's `TreeCRF`, on the span chart."""

from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor

from tensorvine.compat.base import Parts, StructCRF
from tensorvine.distributions import SpanCRF
from tensorvine.distributions.arguments import Lengths
from tensorvine.distributions.base import query


class TreeCRF(StructCRF):
    """Torch-struct's binary trees of spans. A tree is a 0/1 tensor laid out like the scores.

    Args:
        log_potentials: `log_potentials[b, i, j]` scores the span of words i..j, both included. It
            may have a last label axis.
        lengths: The number of words in each sentence.
        args: Kept as an attribute, and otherwise ignored.
    """

    _struct_name = "CKY_CRF"

    def _layer(self, scores: Parts) -> SpanCRF:
        return SpanCRF(scores, self.lengths)

    def _parts(self, trees: Int[Tensor, "... batch words words"]) -> Parts:
        scores = self.log_potentials
        if scores.dim() == 3:
            return (trees >= 0).to(scores.dtype)
        labels = trees[..., None]
        parts = torch.zeros(*trees.shape, scores.shape[3], dtype=scores.dtype, device=scores.device)
        return parts.scatter_(-1, labels.clamp_min(0), (labels >= 0).to(scores.dtype))

    @property
    @query
    def marginals(self) -> Parts:
        """The probability of each span, shaped like the scores."""
        return self._own().marginals

    def to_event(self, sequence: Parts, extra: Any, lengths: Lengths = None) -> Parts:
        """Return the tree as it is. As in torch-struct, a tree has no form but its parts.

        Args:
            sequence: The parts.
            extra: Ignored.
            lengths: Ignored.
        """
        return sequence

    def from_event(self, event: Parts) -> tuple[Parts, None]:
        """Return the tree as it is, and None.

        Args:
            event: The parts.
        """
        return event, None
