"""Torch-struct's `TreeCRF`, on the span chart."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor

from tensorvine.compat.base import Parts, StructCRF
from tensorvine.distributions.arguments import Lengths
from tensorvine.distributions.base import query
from tensorvine.distributions.span.crf import SpanCRF


class TreeCRF(StructCRF):
    """Binary trees. `log_potentials[b, i, j, label]` scores the span of words i..j, both included.

    Trees are 0/1 tensors in the same layout.
    """

    def _layer(self, scores: Parts) -> SpanCRF:
        return SpanCRF(scores, self.lengths)

    @property
    def struct(self) -> Any:
        """Torch-struct's own `CKY_CRF`."""
        return import_module("torch_struct").CKY_CRF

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
        return self._own().marginals

    @property
    @query
    def argmax(self) -> Parts:
        return self._parts(self._own().mode)

    def topk(self, k: int) -> Parts:
        return self._parts(self._own().topk(k).trees)

    def sample(self, sample_shape: Sequence[int] = ()) -> Parts:
        return self._parts(self._own().sample(sample_shape))

    def to_event(self, sequence: Parts, extra: Any, lengths: Lengths = None) -> Parts:
        """As in torch-struct, a tree has no form but its parts."""
        return sequence

    def from_event(self, event: Parts) -> tuple[Parts, None]:
        return event, None
