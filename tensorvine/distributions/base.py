"""`Layer`, which derives a distribution's queries from its chart."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.distributions import Distribution, register_kl

from tensorvine.charts.backends import readable, resolve_backend
from tensorvine.charts.chart import ChartOps, Totals
from tensorvine.charts.gradients import as_dtype, widest_float
from tensorvine.charts.tracing import leave_old_graph, on_host, symbolic, transforming, untraced
from tensorvine.distributions.arguments import as_semiring, checked_draws
from tensorvine.distributions.extremes import Entropy, bounded, compressed, is_large, may_cancel
from tensorvine.errors import checked_size
from tensorvine.semirings import Count, Semiring

Answer = TypeVar("Answer")
Ranked = TypeVar("Ranked")
# A chart, scores for it, and their frame.
Problem = tuple[ChartOps, Any, Any]


class CachedDistribution(Distribution, ABC):
    """The base of our layers and of torch-struct's classes. It holds the answers of `query`."""

    # Subclasses check their own arguments.
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012  (torch declares it for instances)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the answers out of a copy, as their gradients would not lead to its inputs."""
        return {name: value for name, value in vars(self).items() if name != "_answers"}


def remembered(method: Callable[[Any], Answer]) -> Callable[[Any], Answer]:
    """Compute a property once for each grad mode.

    Traced code remembers nothing, as its answers would outlive the trace.
    """

    @wraps(method)
    def recalled(self: CachedDistribution) -> Any:
        leave_old_graph()
        if symbolic():
            return method(self)
        key = (method.__name__, torch.is_grad_enabled(), torch.is_inference_mode_enabled())
        answers = self.__dict__.setdefault("_answers", {})
        if key not in answers:
            answers[key] = method(self)
        return answers[key]

    return recalled


def query(method: Callable[[Any], Answer]) -> Callable[[Any], Answer]:
    """Remember a property, and give its callers copies, which they may change."""
    recalled = remembered(method)
    return wraps(method)(lambda self: _map_tensors(torch.clone, recalled(self)))


def repeated(value: Any, times: int) -> Any:
    """Repeat the batch of some scores or of a frame, once for each of several draws."""
    if times == 1:
        return value
    return _map_tensors(lambda part: part.expand(times, *part.shape).flatten(0, 1), value)


def _map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, tuple):
        return type(value)(*[_map_tensors(function, field) for field in value])
    return function(value) if isinstance(value, Tensor) else value


class LayerInputs(Protocol):
    """A layer's arguments, which have been checked."""

    frame: Any  # the chart's, with `lengths`; it shares no memory with what the caller holds
    dtype: torch.dtype  # of the results: float64 if any score is, and otherwise float32

    def scores(self, dtype: torch.dtype | None = None) -> Any:
        """Make the chart's scores. Each query makes its own, in its own grad mode."""


class Layer(CachedDistribution, Generic[Ranked]):
    """A distribution over each sentence's trees, in which a tree scores the sum of its parts.

    A layer is a chart plus its argument checks. A subclass names its `_chart`, passes its checked
    inputs to this constructor, and writes `marginals`, `mbr`, `log_prob` and `_aligned`. The other
    queries are derived here.
    """

    _chart: ClassVar[ChartOps]
    _ranked: Callable[[Tensor, Tensor], Ranked]  # the named tuple that `topk` returns

    def __init__(self, inputs: LayerInputs, backend: str, event_shape: Sequence[int]) -> None:
        lengths = inputs.frame.lengths
        self._inputs, self._frame = inputs, inputs.frame
        self._backend = resolve_backend(backend, lengths.device, self._chart.name)
        # This makes a `torch.Size`, whose constructor the compiler of torch 2.7 cannot trace.
        event = lengths.shape[:0] + tuple(event_shape)
        super().__init__(lengths.shape, event, validate_args=False)

    @property
    def _wide(self) -> torch.dtype:
        return widest_float(self._frame.lengths.device)

    @property
    @abstractmethod
    def marginals(self) -> Any:
        """The expected number of times that a tree uses each part, shaped like the scores."""

    @property
    @abstractmethod
    def mbr(self) -> Int[Tensor, "batch ..."]:
        """The allowed tree with the minimum Bayes risk."""

    @abstractmethod
    def _aligned(self, other: Self) -> tuple[Problem, Any]:
        """Return this layer's problem and the other's scores, in one layout and the widest float.

        The other's scores are -inf on each part that it forbids or lacks. Raise a `ValueError` if
        the two cannot be compared.
        """

    def _widened(self) -> Problem:
        """Return the problem in the widest float, in whichever layout is quickest to sum over."""
        return self._chart, self._inputs.scores(self._wide), self._frame

    def _shown(self, trees: Any) -> Int[Tensor, "..."]:
        """Turn the chart's trees into the form that users see."""
        return trees

    def _problem(self) -> tuple[Any, Any, str]:
        """Return the first arguments of each of the chart's queries."""
        return self._inputs.scores(), self._frame, self._backend

    @property
    @query
    def log_partition(self) -> Totals:
        """The log of the summed weight of all trees. It is -inf for a sentence that has none."""
        return self._log_partition(self._inputs.dtype)

    def _log_partition(self, dtype: torch.dtype) -> Totals:
        return self._chart.log_partition(*self._problem(), dtype)

    def _normalised(self, own: Tensor, totals: Totals) -> Float[Tensor, "*draws batch"]:
        """Turn the scores of trees into log probabilities, given the log partition."""
        result = own - totals
        if on_host(result) and not transforming():
            values = result.numpy(force=True)
            if ((values > -math.inf) & (values < 0)).all():
                return as_dtype(result, self._inputs.dtype)
        # Without the mask, a sentence that has no tree would give -inf less -inf.
        result = result.masked_fill(torch.minimum(own, totals).isneginf(), -math.inf)
        # Rounding can put a tree's score above the log partition. The gradient is right even so.
        return (result - result.detach().clamp_min(0)).to(self._inputs.dtype)

    @property
    @remembered
    def _best(self) -> tuple[Totals, Any]:
        with torch.set_grad_enabled(False):  # half the cost of `no_grad`
            return self._chart.best(*self._problem())

    @property
    def mode(self) -> Int[Tensor, "batch ..."]:
        """The best tree. With labels, it is the tree that scores best with its best labels."""
        _, trees = self._best
        shown = self._shown(trees)
        return shown.clone() if shown is trees else shown

    @property
    @query
    def max(self) -> Totals:
        """The score of the mode, which is differentiable."""
        totals, trees = self._best
        own = self._chart.score(self._inputs.scores(), self._frame, trees)
        return own.where(totals.isfinite(), totals).to(self._inputs.dtype)

    @untraced
    def topk(self, count: int) -> Ranked:
        """Return the scores and the trees of the best few, in order, on a new first axis.

        Args:
            count: How many to list. Past a sentence's last tree, scores are -inf and trees are -1.
        """
        totals, trees = self._chart.k_best(*self._problem(), checked_size("count", count, 1))
        return self._ranked(as_dtype(totals, self._inputs.dtype), self._shown(trees))

    @untraced
    def sample(self, sample_shape: Sequence[int] = ()) -> Int[Tensor, "..."]:
        """Draw exact samples, which follow torch's random seed.

        Args:
            sample_shape: The axes to put before the batch, such as `(5,)` for five samples.
        """
        draws = checked_draws(sample_shape)
        with torch.no_grad():
            trees = self._shown(self._chart.sample(*self._problem(), draws))
        return trees.view(*sample_shape, *trees.shape[1:])

    @property
    @query
    @untraced
    def count(self) -> Totals:
        """The number of allowed trees, labels included, in float64. It is exact up to 2 ** 53."""
        with torch.no_grad():
            return self._chart.tensor_path.total(self._inputs.scores(), self._frame, Count())

    @untraced
    def total(self, semiring: Any, other: Self | None = None) -> Float[Tensor, "... batch"]:
        """Return the sum over trees in any semiring. This always takes the tensor path.

        Args:
            semiring: One of `tensorvine.semirings` or of torch-struct's, or a subclass of either.
            other: The second distribution, for a semiring that compares two.
        """
        if other is None:
            scores, semiring = self._inputs.scores(), as_semiring(semiring)
            totals = self._chart.tensor_path.total(scores, self._frame, semiring)
        else:
            self._check_kind(other)
            totals = self._paired_total(as_semiring(semiring), other)
        return totals.to(self._inputs.dtype)

    def _paired_total(self, semiring: Semiring, other: Self) -> Float[Tensor, "... batch"]:
        (chart, scores, frame), theirs = self._aligned(other)
        return chart.tensor_path.total(scores, frame, semiring, theirs)

    def _check_kind(self, other: Any) -> None:
        if not isinstance(other, Layer) or other._chart is not self._chart:
            kind, got = type(self).__name__, type(other).__name__
            raise ValueError(f"expected other to be a {kind}, got {got}")

    # Entropy and divergence are small differences of large sums, so they use the widest float.

    def entropy(self) -> Totals:
        """Return the entropy in nats, labels included. It is 0 for a sentence with no tree."""
        chart, scores, frame = self._widened()
        totals, marginals = chart.marginals(scores, frame, self._backend)
        if readable(totals) and may_cancel(totals, frame.lengths, chart.as_parts(scores)):
            scores = self._chart.map(compressed, self._inputs.scores(self._wide))
            entropy = self._chart.tensor_path.total(scores, self._frame, Entropy())
            entropy = entropy.masked_fill(totals.isnan(), math.nan)
        else:
            entropy = bounded(totals - chart.expectation(marginals, scores, frame), 0, None)
        if not readable(totals):
            # No value may choose the path here, so the bound takes a chart of its own.
            with torch.no_grad():
                uniform = chart.map(support, scores)
                log_count = chart.log_partition(uniform, frame, self._backend, self._wide)
            entropy = bounded(entropy, None, log_count.clamp_min(0))
        return entropy.masked_fill(totals == -math.inf, 0).to(self._inputs.dtype)

    def cross_entropy(self, other: Self) -> Totals:
        """Return the expected negative log probability that another layer gives this one's trees.

        Args:
            other: A layer of the same class over the same sentences, as for `kl_divergence`.
        """
        self._check_kind(other)
        return self._divergence(other) + self.entropy()

    def _divergence(self, other: Self, *, compress: bool = False) -> Totals:
        """Return KL(p || q), where p is this layer and q is the other."""
        (chart, p, frame), q = self._aligned(other)
        q_chart, q_scores, q_frame = other._widened()
        if compress:
            p, q = chart.map(compressed, p), chart.map(compressed, q)
            q_scores = q_chart.map(compressed, q_scores)
        p_totals, marginals = chart.marginals(p, frame, self._backend)
        q_totals = q_chart.log_partition(q_scores, q_frame, self._backend, self._wide)
        gaps = chart.combine(lambda a, b: (a - b).masked_fill(b == -math.inf, 0), p, q)
        result = bounded(chart.expectation(marginals, gaps, frame) - p_totals + q_totals, 0, None)
        with torch.no_grad():
            infinite = self._exceeds_support(other, (chart, p, frame), q)
        infinite = infinite & ~(p_totals + q_totals).isnan()
        result = result.masked_fill(infinite, math.inf).masked_fill(p_totals == -math.inf, 0)
        result = result.to(torch.promote_types(self._inputs.dtype, other._inputs.dtype))
        large = is_large(p_totals, frame.lengths) | is_large(q_totals, frame.lengths)
        if not compress and readable(large) and large.any():
            return self._divergence(other, compress=True).where(large, result)
        return result

    def _exceeds_support(self, other: Self, problem: Problem, q: Any) -> Bool[Tensor, " batch"]:
        """Tell whether this layer has a tree that the other forbids, given `_aligned(other)`.

        Such a tree may be too unlikely to show in the marginals, so this searches for the tree
        with the most forbidden parts.
        """
        chart, p, frame = problem
        forbidden = chart.combine(lambda a, b: support(a) + (b == -math.inf), p, q)
        return chart.best(forbidden, frame, self._backend)[0] > 0


def support(scores: Float[Tensor, "*parts"]) -> Float[Tensor, "*parts"]:
    """Score every allowed part as 0, which makes all allowed trees equally likely."""
    return torch.zeros_like(scores).masked_fill(scores == -math.inf, -math.inf)


@register_kl(Layer, Layer)
def _kl_divergence(p: Layer, q: Layer) -> Totals:
    if p._chart is not q._chart:
        raise NotImplementedError(f"no KL between a {type(p).__name__} and a {type(q).__name__}")
    return p._divergence(q)
