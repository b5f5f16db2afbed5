"""The queries that torch-struct's CRFs share, answered by one of our layers."""

import math
from importlib import import_module
from typing import Any, Self

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import kl_divergence

from tensorvine.charts.gradients import recording, variable, widest_float
from tensorvine.distributions.arguments import Lengths, check_scores, check_shape
from tensorvine.distributions.base import Layer, query

Parts = Float[Tensor, "... batch words words"]  # with a last label axis if the scores have one


def marked_score(scores: Tensor, value: Tensor) -> Float[Tensor, "... batch"]:
    """The sum of the scores times their marks, in the widest float."""
    draws, axes = value.shape[: -scores.dim()], scores.dim() - 1
    check_shape("value", value, (*draws, *scores.shape), (*draws, 1, *scores.shape[1:]))
    # An unused part adds nothing, even if it is forbidden or NaN.
    usable = scores.where((value != 0) | scores.isfinite(), 0)
    return (usable * value).flatten(-axes).sum(-1, dtype=widest_float(scores.device))


def relative_to(own: Tensor, totals: Float[Tensor, " batch"]) -> Float[Tensor, "... batch"]:
    return (own - totals).masked_fill((own == -math.inf) | (totals == -math.inf), -math.inf)


class StructLayer(Layer):
    """The queries that do not depend on how scores and trees are laid out."""

    def _own(self) -> Any:
        """Our layer over these scores. It is made for each query, in that query's grad mode."""
        raise NotImplementedError

    @property
    def _dtype(self) -> torch.dtype:
        """Of the results."""
        raise NotImplementedError

    @property
    def argmax(self) -> Any:
        raise NotImplementedError

    def kl(self, other: Self) -> Float[Tensor, " batch"]:
        raise NotImplementedError

    @property
    @query
    def partition(self) -> Float[Tensor, " batch"]:
        return self._own().log_partition

    @property
    @query
    def max(self) -> Float[Tensor, " batch"]:
        return self._own().max

    @property
    def mode(self) -> Any:
        return self.argmax

    @property
    @query
    def entropy(self) -> Float[Tensor, " batch"]:  # type: ignore[override]
        return self._own().entropy()

    @property
    @query
    def count(self) -> Float[Tensor, " batch"]:
        return self._own().count.to(self._dtype)

    def cross_entropy(self, other: Self) -> Float[Tensor, " batch"]:
        return self.entropy + self.kl(other)

    def kmax(self, k: int) -> Float[Tensor, "k batch"]:
        return self._own().topk(k).scores


class StructCRF(StructLayer):
    """Trees are 0/1 tensors laid out like `log_potentials`."""

    def __init__(
        self, log_potentials: Parts, lengths: Lengths = None, args: dict[str, Any] | None = None
    ) -> None:
        check_scores("log_potentials", log_potentials)
        self.log_potentials, self.lengths, self.args = log_potentials, lengths, args or {}
        self._layer(log_potentials)  # reports wrong arguments now
        shape = log_potentials.shape
        super().__init__(batch_shape=shape[:1], event_shape=shape[1:], validate_args=False)

    def _layer(self, scores: Parts) -> Any:
        """Our layer over any scores in this layout."""
        raise NotImplementedError

    def _own(self) -> Any:
        return self._layer(self.log_potentials)

    @property
    def _dtype(self) -> torch.dtype:
        return torch.promote_types(self.log_potentials.dtype, torch.float32)

    def kl(self, other: Self) -> Float[Tensor, " batch"]:
        return kl_divergence(self._own(), self._layer(other.log_potentials))

    def log_prob(self, value: Parts) -> Float[Tensor, "... batch"]:
        """The score of the marked parts less the log partition. They need not form a tree."""
        own = marked_score(self.log_potentials, value)
        return relative_to(own, self._own()._log_partition(own.dtype)).to(self._dtype)

    def gumbel_crf(self, temperature: float = 1.0) -> Parts:
        """A sample with a straight-through gradient, by torch-struct's own semiring."""
        semiring = import_module("torch_struct").GumbelCRFSemiring(temperature)
        connected = torch.is_grad_enabled() and self.log_potentials.requires_grad
        with recording():
            scores = variable(self.log_potentials, connected=connected)
            totals = self._layer(scores).total(semiring)
            return torch.autograd.grad(totals.sum(), scores, create_graph=connected)[0]
