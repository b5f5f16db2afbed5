"""Keeps entropy and divergence right when every likely tree pays a huge score, such as `finfo.min`.

Both are small differences of large sums, and such a score leaves the sums no digits.
"""

import math

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.chart import Parts, Totals
from tensorvine.semirings import Log, Semiring

# Up to this score for each word, float64 gives an entropy to five places on every back end.
_LARGE = 1e4
# Float64 still has seven places beside a score of this size, and float32 has none.
_HUGE = 1e9


def is_large(totals: Totals, lengths: Int[Tensor, " batch"]) -> Bool[Tensor, " batch"]:
    """Tell from the log partition whether a sentence's likely trees have large scores."""
    return (totals.abs() > _LARGE * lengths) & (totals != -math.inf)


def may_cancel(totals: Totals, lengths: Int[Tensor, " batch"], parts: Parts) -> bool:
    """Tell whether any total is large, or may be small only because huge scores have cancelled."""
    rewards = ((own > _HUGE).any() for own in parts if own is not None)
    return bool(is_large(totals, lengths).any()) or any(rewards)


def compressed(scores: Float[Tensor, "*parts"]) -> Float[Tensor, "*parts"]:
    """Shrink huge scores to a log scale. They keep their order, and still outweigh all others."""
    values = scores.detach()
    huge: Bool[Tensor, "*parts"] = (values.abs() > _HUGE) & values.isfinite()
    shrunk = values.sign() * _HUGE * (1 + (values.abs() / _HUGE).log10())
    return torch.where(huge, shrunk + (scores - values), scores)


def bounded(values: Tensor, low: Tensor | float | None, high: Tensor | float | None) -> Tensor:
    """Clamp values that rounding has pushed out of their range, and keep their gradient."""
    exact = values.detach()
    clamped = exact.clamp(low, high)  # type: ignore[arg-type]
    return torch.where((clamped == exact) | ~exact.isfinite(), values, clamped + (values - exact))


class Entropy(Semiring):
    """Pairs of a log weight and an entropy, on a leading axis.

    A sum applies the chain rule to its normalised terms. Nothing large is subtracted, so the
    result lies between 0 and the log of the number of trees whatever the scores are.
    """

    def lift(self, scores: Tensor) -> Tensor:
        return torch.stack([scores, torch.zeros_like(scores)])

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right

    def sum(self, values: Tensor) -> Tensor:
        weights, entropies = values
        forbidden = weights == -math.inf
        # The lowest finite score has a share of exactly 0, and no gradient of NaN.
        log_shares = weights.masked_fill(forbidden, torch.finfo(weights.dtype).min).log_softmax(-1)
        terms = log_shares.exp() * (entropies - log_shares).masked_fill(forbidden, 0)
        return torch.stack([Log().sum(weights), terms.sum(-1)])

    def lower(self, totals: Tensor) -> Tensor:
        return totals[1]
