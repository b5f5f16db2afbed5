"""Semirings for the tensor path. One recurrence answers a different question in each.

Values have the shape of the scores they came from, after any leading axes that the semiring adds.
Charts count axes from the end, so they never see those.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

__all__ = ["Count", "KBest", "Log", "Max", "Sample", "Semiring", "TorchStruct"]


class Semiring(ABC):
    """The sums and products of a chart. Subclass this to ask a layer's `total` a new question.

    See Goodman (1999), "Semiring Parsing".

    Example:
        >>> import tensorvine as tv
        >>> tv.SpanCRF(torch.zeros(1, 4, 4)).total(Count())
        tensor([5.])
    """

    @abstractmethod
    def lift(self, scores: Float[Tensor, "*shape"]) -> Float[Tensor, "..."]:
        """Turn scores into the semiring's values.

        Args:
            scores: Log-weights. -inf must become the semiring's zero, and 0 its one.
        """

    @abstractmethod
    def times(
        self, left: Float[Tensor, "..."], right: Float[Tensor, "..."]
    ) -> Float[Tensor, "..."]:
        """Return the product, with broadcasting.

        Args:
            left: The first factor.
            right: The second factor.
        """

    @abstractmethod
    def sum(self, values: Float[Tensor, "*shape terms"]) -> Float[Tensor, "*shape"]:
        """Return the sum over the last axis.

        Args:
            values: The terms.
        """

    def dot(
        self, left: Float[Tensor, "*#shape terms"], right: Float[Tensor, "*#shape terms"]
    ) -> Float[Tensor, "*shape"]:
        """Return the sum of products over the last axis.

        Args:
            left: Each term's first factor.
            right: Each term's second factor.
        """
        return self.sum(self.times(left, right))

    def lower(self, totals: Float[Tensor, "... batch"]) -> Float[Tensor, "... batch"]:
        """Turn the semiring's values into the answer.

        Args:
            totals: Each sentence's sum over its trees.
        """
        return totals


class _LogWeights(Semiring):
    def lift(self, scores: Tensor) -> Tensor:
        return scores

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right


class Log(_LogWeights):
    """The log partition. Its gradient is the marginals."""

    def sum(self, values: Tensor) -> Tensor:
        # torch.logsumexp has a gradient of NaN where every term is -inf.
        top = values.detach().amax(-1, keepdim=True)
        empty = top == -math.inf
        total = (values - top.masked_fill(empty, 0)).exp().sum(-1, keepdim=True)
        return (total.masked_fill(empty, 1).log() + top).squeeze(-1)


class Max(_LogWeights):
    """The best score. Its gradient marks the parts of one best parse."""

    def sum(self, values: Tensor) -> Tensor:
        return values.max(-1).values


class Sample(Log):
    """The log partition again, but its gradient marks the parts of a sample."""

    @staticmethod
    def draw(scores: Float[Tensor, "*shape terms"]) -> Int[Tensor, "*shape"]:
        """Draw the index of a term in proportion to its weight, by the Gumbel-max trick.

        Args:
            scores: The log-weights of the terms.
        """
        waiting = torch.empty_like(scores).exponential_().clamp_min(torch.finfo(scores.dtype).tiny)
        return (scores.detach() - waiting.log()).argmax(-1)

    def sum(self, values: Tensor) -> Tensor:
        drawn = values.gather(-1, self.draw(values)[..., None])
        return super().sum(values.detach()) + (drawn - drawn.detach()).nan_to_num(0).squeeze(-1)


class Count(Semiring):
    """The number of parses that nothing forbids."""

    def lift(self, scores: Tensor) -> Tensor:
        return (scores != -math.inf).to(scores.dtype)

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        # A count that has overflowed, times none, is none.
        return (left * right).nan_to_num(0, posinf=math.inf)

    def sum(self, values: Tensor) -> Tensor:
        return values.sum(-1)


class KBest(Semiring):
    """The best scores in order, on a leading axis. Each one's gradient marks its parse.

    Args:
        size: How many scores to keep.
    """

    def __init__(self, size: int) -> None:
        if size < 1:
            raise ValueError(f"expected to keep at least one parse, got {size}")
        self.size = size
        # The pair of ranks (a, b) is beaten or tied by (a + 1)(b + 1) - 1 others.
        pairs = [(a, b) for a in range(size) for b in range(size // (a + 1))]
        self._left_ranks, self._right_ranks = map(list, zip(*pairs, strict=True))

    def lift(self, scores: Tensor) -> Tensor:
        return torch.cat([scores[None], scores.new_full((self.size - 1, *scores.shape), -math.inf)])

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return (left[self._left_ranks] + right[self._right_ranks]).topk(self.size, dim=0).values

    def sum(self, values: Tensor) -> Tensor:
        return values.movedim(-1, 0).flatten(0, 1).topk(self.size, dim=0).values


class TorchStruct(Semiring):
    """An adapter for the semirings of torch-struct (Rush, 2020).

    Scores are log-weights here as everywhere, so a semiring whose one is 1 is given their exp.

    Args:
        semiring: The class, such as `torch_struct.EntropySemiring`.
        raw: Whether answers keep the semiring's leading axis.
    """

    # Torch-struct's log semirings give NaN on -inf, and their own zero of -1e5 is within reach of
    # real scores. This one is not, and `lower` turns it back.
    _ZERO = -1e30

    def __init__(self, semiring: Any, *, raw: bool = False) -> None:
        self.semiring, self.raw = semiring, raw
        self._takes_weights = bool(semiring.one_(torch.empty(semiring.size(), 1))[0] == 1)

    def lift(self, scores: Tensor) -> Tensor:
        given = scores.exp() if self._takes_weights else scores.clamp_min(self._ZERO)
        values = self.semiring.convert(given)
        zero = self.semiring.zero_(torch.empty_like(values))
        forbidden = scores == -math.inf
        if values.dim() == scores.dim():
            # A semiring that compares two distributions has their scores on a leading axis.
            forbidden = forbidden.all(0)
        # `convert` may pad with its zero too, as the k-max semiring does.
        padding = (self.semiring.convert(torch.zeros_like(scores)) == zero) & (zero < 0)
        return torch.where(forbidden | padding, zero.masked_fill(zero < 0, self._ZERO), values)

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return torch.as_tensor(self.semiring.mul(left, right))

    def sum(self, values: Tensor) -> Tensor:
        return torch.as_tensor(self.semiring.sum(values))

    def lower(self, totals: Tensor) -> Tensor:
        totals = totals.masked_fill(totals < self._ZERO / 2, -math.inf)
        return totals if self.raw else torch.as_tensor(self.semiring.unconvert(totals))
