"""Torch-struct's `DependencyCRF`, on the vine chart."""

import math
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.distributions import kl_divergence
from torch.nn.functional import one_hot

from tensorvine.charts.gradients import recording, variable, widest_float
from tensorvine.distributions import VineCRF
from tensorvine.distributions.arguments import Lengths, check_scores, check_shape
from tensorvine.distributions.base import Layer, query

Parts = Float[Tensor, "... batch heads dependents"]  # with a last label axis if the scores have one


class DependencyCRF(Layer):
    """Projective dependency trees. `log_potentials[b, h, d]` has root scores on its diagonal.

    Trees are 0/1 tensors in the same layout.
    """

    def __init__(
        self,
        log_potentials: Parts,
        lengths: Lengths = None,
        args: dict[str, Any] | None = None,
        multiroot: bool = True,
    ) -> None:
        check_scores("log_potentials", log_potentials)
        self.log_potentials, self.lengths = log_potentials, lengths
        self.args, self.multiroot = args or {}, multiroot
        self._vine(log_potentials)  # reports wrong arguments now
        shape = log_potentials.shape
        super().__init__(batch_shape=shape[:1], event_shape=shape[1:], validate_args=False)

    def _vine(self, scores: Parts | None = None) -> VineCRF:
        """Made for each query, as the diagonal's gradient depends on the grad mode."""
        scores = self.log_potentials if scores is None else scores
        root = scores.diagonal(dim1=1, dim2=2).movedim(-1, 1) if scores.dim() > 2 else scores
        return VineCRF.from_dense(scores, root, self.lengths, single_root=not self.multiroot)

    @property
    def struct(self) -> Any:
        """Torch-struct's own `DepTree`, for its `to_parts` and `from_parts`."""
        return import_module("torch_struct").DepTree

    @property
    def _labelled(self) -> bool:
        return self.log_potentials.dim() == 4

    def _parts(self, heads: Int[Tensor, "... batch words"], labels: Tensor | None) -> Parts:
        parts = _indicators(heads).to(self.log_potentials.dtype)
        if labels is None:
            return parts
        return parts[..., None] * one_hot(labels.clamp_min(0), self.event_shape[2]).unsqueeze(-3)

    @property
    @query
    def partition(self) -> Float[Tensor, " batch"]:
        return self._vine().log_partition

    @property
    @query
    def marginals(self) -> Parts:
        arcs, root = self._vine().marginals
        return arcs.diagonal_scatter(root.movedim(1, -1), dim1=1, dim2=2)

    @property
    @query
    def max(self) -> Float[Tensor, " batch"]:
        return self._vine().max

    @property
    @query
    def argmax(self) -> Parts:
        vine = self._vine()
        return self._parts(vine.mode, vine.mode_labels if self._labelled else None)

    @property
    def mode(self) -> Parts:
        return self.argmax

    @property
    @query
    def entropy(self) -> Float[Tensor, " batch"]:  # type: ignore[override]
        return self._vine().entropy()

    @property
    @query
    def count(self) -> Float[Tensor, " batch"]:
        return self._vine().count.to(torch.promote_types(self.log_potentials.dtype, torch.float32))

    def kl(self, other: "DependencyCRF") -> Float[Tensor, " batch"]:
        return kl_divergence(self._vine(), self._vine(other.log_potentials))

    def cross_entropy(self, other: "DependencyCRF") -> Float[Tensor, " batch"]:
        return self.entropy + self.kl(other)

    def log_prob(self, value: Parts) -> Float[Tensor, "... batch"]:
        """The score of the marked parts less the log partition. They need not form a tree."""
        scores, axes = self.log_potentials, len(self.event_shape)
        draws = value.shape[: -axes - 1]
        check_shape("value", value, (*draws, *scores.shape), (*draws, 1, *self.event_shape))
        # An unused part adds nothing, even if it is forbidden or NaN.
        usable = scores.where((value != 0) | scores.isfinite(), 0)
        own = (usable * value).flatten(-axes).sum(-1, dtype=widest_float(scores.device))
        totals = self._vine()._log_partition(own.dtype)
        result = (own - totals).masked_fill((own == -math.inf) | (totals == -math.inf), -math.inf)
        return result.to(torch.promote_types(scores.dtype, torch.float32))

    def kmax(self, k: int) -> Float[Tensor, "k batch"]:
        return self._vine().topk(k).scores

    def topk(self, k: int) -> Parts:
        if self._labelled:
            return self._parts(*self._vine().topk_with_labels(k)[1:])
        return self._parts(self._vine().topk(k).heads, None)

    def sample(self, sample_shape: Sequence[int] = ()) -> Parts:
        vine = self._vine()
        heads = vine.sample(sample_shape)
        return self._parts(heads, vine.sample_labels(heads) if self._labelled else None)

    def gumbel_crf(self, temperature: float = 1.0) -> Parts:
        """A sample with a straight-through gradient, by torch-struct's own semiring."""
        semiring = import_module("torch_struct").GumbelCRFSemiring(temperature)
        connected = torch.is_grad_enabled() and self.log_potentials.requires_grad
        with recording():
            scores = variable(self.log_potentials, connected=connected)
            totals = self._vine(scores).total(semiring)
            return torch.autograd.grad(totals.sum(), scores, create_graph=connected)[0]

    def to_event(
        self, sequence: Int[Tensor, "batch words"], extra: Any, lengths: Lengths = None
    ) -> Int[Tensor, "batch heads dependents"]:
        """Heads as parts. As in torch-struct, `extra` and `lengths` have no effect."""
        return _indicators(sequence).long()

    def from_event(self, event: Parts) -> tuple[Int[Tensor, "batch words"], None]:
        """Parts as heads, with 0 on padding."""
        marked = (event != 0).any(-1) if event.dim() == 4 else event != 0
        positions = torch.arange(1, event.shape[1] + 1, device=event.device)
        heads = (marked * positions[:, None]).amax(1)
        return heads.where(heads != positions, 0), None


def _indicators(heads: Int[Tensor, "... words"]) -> Tensor:
    positions = torch.arange(1, heads.shape[-1] + 1, device=heads.device)
    return heads.where(heads != 0, positions).unsqueeze(-2) == positions[:, None]
