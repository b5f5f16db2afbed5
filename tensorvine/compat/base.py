"""The queries that torch-struct's classes share, answered by one of our layers."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from importlib import import_module
from typing import Any, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.distributions import kl_divergence

from tensorvine.charts.chart import Totals
from tensorvine.charts.gradients import recording, variable, widest_float
from tensorvine.distributions.arguments import Lengths, check_scores, check_shape
from tensorvine.distributions.base import CachedDistribution, query

Parts = Float[Tensor, "... batch words words"]  # with a last label axis if the scores have one

_ROUNDING = 1e-5  # of a float32 log partition, as a share of its size


def marked_score(scores: Tensor, value: Tensor) -> Float[Tensor, "... batch"]:
    """Return the sum of the scores times their marks, in the widest float."""
    draws, axes = value.shape[: -scores.dim()], scores.dim() - 1
    check_shape("value", value, (*draws, *scores.shape), (*draws, 1, *scores.shape[1:]))
    # An unused part adds nothing, even if it is forbidden or NaN.
    usable = scores.where((value != 0) | scores.isfinite(), 0)
    return (usable * value).flatten(-axes).sum(-1, dtype=widest_float(scores.device))


class StructLayer(CachedDistribution):
    """A `Layer` under torch-struct's names. Trees are *parts*: counts laid out like the scores."""

    log_potentials: Any
    _struct_name: str

    @abstractmethod
    def _layer(self, scores: Any) -> Any:
        """Make our layer over any scores in this layout."""

    @abstractmethod
    def _parts(self, trees: Int[Tensor, "..."]) -> Any:
        """Turn our layer's trees into parts."""

    def _own(self) -> Any:
        """Make our layer anew, so that each query gets one in its own grad mode."""
        return self._layer(self.log_potentials)

    def _marked_score(self, value: Any) -> Float[Tensor, "... batch"]:
        return marked_score(self.log_potentials, value)

    @property
    def struct(self) -> Any:
        """Torch-struct's own class for this chart, for helpers such as `to_parts`."""
        return getattr(import_module("torch_struct"), self._struct_name)

    @property
    @query
    def partition(self) -> Totals:
        """The log of the summed weight of all trees."""
        return self._own().log_partition

    @property
    @query
    def max(self) -> Totals:
        """The score of the best tree."""
        return self._own().max

    @property
    @query
    def argmax(self) -> Any:
        """The parts of the best tree."""
        return self._parts(self._own().mode)

    @property
    def mode(self) -> Any:
        """The same as `argmax`."""
        return self.argmax

    @property
    @query
    def entropy(self) -> Totals:  # type: ignore[override]
        """The entropy in nats."""
        return self._own().entropy()

    @property
    @query
    def count(self) -> Totals:
        """The number of trees."""
        layer = self._own()
        return layer.count.to(layer._inputs.dtype)

    def kl(self, other: Self) -> Totals:
        """Return the KL divergence from this distribution to another.

        Args:
            other: The second distribution, of which only the `log_potentials` are read.
        """
        return kl_divergence(self._own(), self._layer(other.log_potentials))

    def cross_entropy(self, other: Self) -> Totals:
        """Return the entropy plus the KL divergence.

        Args:
            other: The second distribution, of which only the `log_potentials` are read.
        """
        return self.entropy + self.kl(other)

    def log_prob(self, value: Any) -> Float[Tensor, "... batch"]:
        """Return the score of the marked parts less the log partition.

        Args:
            value: Parts, with any leading axes. They need not form a tree.
        """
        own, layer = self._marked_score(value), self._own()
        totals = layer._log_partition(own.dtype)
        result = (own - totals).masked_fill((own == -math.inf) | (totals == -math.inf), -math.inf)
        # Parts that are no tree may truly outscore the partition, so only rounding is taken off.
        excess = result.detach().clamp_min(0)
        excess = excess.where(excess <= _ROUNDING * totals.detach().abs(), 0)
        return (result - excess).to(layer._inputs.dtype)

    def kmax(self, k: int) -> Float[Tensor, "k batch"]:
        """Return the scores of the best trees, in order.

        Args:
            k: How many to list.
        """
        return self._own().topk(k).scores

    def topk(self, k: int) -> Any:
        """Return the parts of the best trees, in order.

        Args:
            k: How many to list.
        """
        return self._parts(self._own().topk(k)[1])

    def sample(self, sample_shape: Sequence[int] = ()) -> Any:
        """Return the parts of exact samples.

        Args:
            sample_shape: The axes to put before the batch.
        """
        return self._parts(self._own().sample(sample_shape))

    def gumbel_crf(self, temperature: float = 1.0) -> Any:
        """Return a sample with a straight-through gradient, by torch-struct's own semiring.

        Args:
            temperature: That of the Gumbel softmax through which the gradient flows.
        """
        return self._gradient_in(import_module("torch_struct").GumbelCRFSemiring(temperature))

    def _gradient_in(self, semiring: Any) -> Any:
        connected = torch.is_grad_enabled() and self.log_potentials.requires_grad
        with recording():
            scores = variable(self.log_potentials, connected=connected)
            totals = self._layer(scores).total(semiring)
            return torch.autograd.grad(totals.sum(), scores, create_graph=connected)[0]


class StructCRF(StructLayer):
    """The constructor of the classes whose scores are one tensor."""

    def __init__(
        self, log_potentials: Parts, lengths: Lengths = None, args: dict[str, Any] | None = None
    ) -> None:
        check_scores("log_potentials", log_potentials)
        self.log_potentials, self.lengths, self.args = log_potentials, lengths, args or {}
        self._own()  # reports wrong arguments now
        shape = log_potentials.shape
        super().__init__(batch_shape=shape[:1], event_shape=shape[1:], validate_args=False)
