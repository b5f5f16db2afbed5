"""Torch-struct's `DependencyCRF`, on the vine chart."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor
from torch.nn.functional import one_hot

from tensorvine.compat.base import Parts, StructCRF
from tensorvine.distributions import VineCRF
from tensorvine.distributions.arguments import Lengths
from tensorvine.distributions.base import query


class DependencyCRF(StructCRF):
    """Torch-struct's projective dependency trees. A tree is a 0/1 tensor laid out like the scores.

    Args:
        log_potentials: `log_potentials[b, h, d]` scores head h for dependent d, and the diagonal
            scores the roots. It may have a last label axis.
        lengths: The number of words in each sentence.
        args: Kept as an attribute, and otherwise ignored.
        multiroot: Whether a sentence may have several roots.

    Example:
        >>> DependencyCRF(torch.eye(2)[None]).argmax.tolist()
        [[[1.0, 0.0], [0.0, 1.0]]]
    """

    _struct_name = "DepTree"

    def __init__(
        self,
        log_potentials: Parts,
        lengths: Lengths = None,
        args: dict[str, Any] | None = None,
        multiroot: bool = True,
    ) -> None:
        self.multiroot = multiroot
        super().__init__(log_potentials, lengths, args)

    def _layer(self, scores: Parts) -> VineCRF:
        root = scores.diagonal(dim1=1, dim2=2).movedim(-1, 1) if scores.dim() > 2 else scores
        return VineCRF.from_dense(scores, root, self.lengths, single_root=not self.multiroot)

    @property
    def _labelled(self) -> bool:
        return self.log_potentials.dim() == 4

    def _parts(self, trees: Int[Tensor, "... batch words"], labels: Tensor | None = None) -> Parts:
        parts = _indicators(trees).to(self.log_potentials.dtype)
        if labels is None:
            return parts
        return parts[..., None] * one_hot(labels.clamp_min(0), self.event_shape[2]).unsqueeze(-3)

    @property
    @query
    def marginals(self) -> Parts:
        """The probability of each arc, with the roots on the diagonal."""
        arcs, root = self._own().marginals
        return arcs.diagonal_scatter(root.movedim(1, -1), dim1=1, dim2=2)

    @property
    @query
    def argmax(self) -> Parts:
        """The parts of the best tree."""
        vine = self._own()
        return self._parts(vine.mode, vine.mode_labels if self._labelled else None)

    def topk(self, k: int) -> Parts:
        if self._labelled:
            return self._parts(*self._own().topk_with_labels(k)[1:])
        return super().topk(k)

    def sample(self, sample_shape: Sequence[int] = ()) -> Parts:
        vine = self._own()
        heads = vine.sample(sample_shape)
        return self._parts(heads, vine.sample_labels(heads) if self._labelled else None)

    def to_event(
        self, sequence: Int[Tensor, "batch words"], extra: Any, lengths: Lengths = None
    ) -> Int[Tensor, "batch heads dependents"]:
        """Turn heads into parts.

        Args:
            sequence: Heads from 1, with 0 for a root.
            extra: Ignored, as in torch-struct.
            lengths: Ignored, as in torch-struct.
        """
        return _indicators(sequence).long()

    def from_event(self, event: Parts) -> tuple[Int[Tensor, "batch words"], None]:
        """Return the heads of some parts, with 0 on padding, and None.

        Args:
            event: The parts of one tree for each sentence.
        """
        marked = (event != 0).any(-1) if event.dim() == 4 else event != 0
        positions = torch.arange(1, event.shape[1] + 1, device=event.device)
        heads = (marked * positions[:, None]).amax(1)
        return heads.where(heads != positions, 0), None


def _indicators(heads: Int[Tensor, "... words"]) -> Tensor:
    positions = torch.arange(1, heads.shape[-1] + 1, device=heads.device)
    return heads.where(heads != 0, positions).unsqueeze(-2) == positions[:, None]
