"""`SpanCRF`, the public face of the span chart."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.distributions import register_kl

from tensorvine.charts.backends import resolve_backend
from tensorvine.charts.span import ops, problem, tensor
from tensorvine.charts.span.problem import Spans, SpanScores
from tensorvine.charts.span.trees import to_chart
from tensorvine.charts.tracing import untraced
from tensorvine.distributions.arguments import Lengths, as_semiring, check_count, checked_draws
from tensorvine.distributions.base import Layer, query
from tensorvine.distributions.span import information, likelihood
from tensorvine.distributions.span.inputs import as_charts, check_comparable, checked_frame
from tensorvine.semirings import Count

Annotation = Int[Tensor, "*draws batch words words"] | Bool[Tensor, "*draws batch words words"]


class Trees(NamedTuple):
    scores: Float[Tensor, "count batch"]
    trees: Int[Tensor, "count batch words words"]


class _Best(NamedTuple):
    totals: Float[Tensor, " batch"]
    cells: Int[Tensor, "batch spans"]
    labels: Int[Tensor, "batch spans"]


class SpanCRF(Layer):
    """A distribution over binary trees, each of which scores the sum of its spans.

    `scores[b, i, j]` scores the span of words i..j, both included, and may carry a last label axis.
    -inf forbids. False in `mask` closes a cell. Closed cells, the lower triangle and padding are
    ignored whatever they hold. `required` keeps only the trees that have the spans it marks.

    A tree is a chart of integers: the label of each of its spans, and -1 elsewhere.
    """

    ANY_LABEL = problem.ANY_LABEL

    def __init__(
        self,
        scores: Float[Tensor, "batch words words *labels"],
        lengths: Lengths = None,
        *,
        mask: Bool[Tensor, "batch words words"] | None = None,
        required: Annotation | None = None,
        backend: str = "auto",
    ) -> None:
        self._frame = checked_frame(scores, lengths, mask, required)
        self._given = scores
        self._dtype = torch.float64 if scores.dtype == torch.float64 else torch.float32
        self._backend = resolve_backend(backend, scores.device, "span")
        shape = scores.shape
        super().__init__(batch_shape=shape[:1], event_shape=shape[1:3], validate_args=False)

    def __repr__(self) -> str:
        return (
            f"SpanCRF(batch={self.batch_shape[0]}, words={self._frame.words}, "
            f"labels={self._frame.labels}, backend={self._backend!r})"
        )

    def _scores(self) -> SpanScores:
        """Made anew for each query, in its grad mode."""
        return self._given.to(self._dtype)

    @property
    @query
    def log_partition(self) -> Float[Tensor, " batch"]:
        """The log of the summed weight of all trees; -inf for a sentence that has none."""
        return self._log_partition(self._dtype)

    def _log_partition(self, dtype: torch.dtype) -> Float[Tensor, " batch"]:
        return ops.log_partition(self._scores(), self._frame, self._backend, dtype)

    @property
    @query
    def marginals(self) -> Float[Tensor, "batch words words *labels"]:
        """The probability of each span, shaped like the scores."""
        return ops.marginals(self._scores(), self._frame, self._backend)[1]

    @property
    @query
    def _best(self) -> _Best:
        with torch.no_grad():
            totals, spans = ops.best(self._scores(), self._frame, self._backend)
        return _Best(totals, *spans)

    @property
    def mode(self) -> Int[Tensor, "batch words words"]:
        """The best tree; with labels, the best labelled tree."""
        return to_chart(Spans(*self._best[1:]), self._frame.words)

    @property
    @query
    def max(self) -> Float[Tensor, " batch"]:
        """The score of the mode."""
        totals, *spans = self._best
        found = likelihood.found_scores(self._scores(), self._frame, totals, Spans(*spans))
        return found.to(self._dtype)

    @property
    @query
    def mbr(self) -> Int[Tensor, "batch words words"]:
        """The allowed tree with the most correct labelled spans in expectation."""
        with torch.no_grad():
            scores = self._scores()
            totals, gains = ops.marginals(scores, self._frame, self._backend)
            gains = gains.masked_fill_(scores == -math.inf, -math.inf)
            chart = to_chart(ops.best(gains, self._frame, self._backend)[1], self._frame.words)
            return chart.masked_fill_(totals.isnan()[:, None, None], problem.ABSENT)

    @property
    @query
    @untraced
    def count(self) -> Float[Tensor, " batch"]:
        """The number of allowed trees, labels included, in float64: exact up to 2 ** 53."""
        with torch.no_grad():
            return tensor.total(self._scores(), self._frame, Count())

    def log_prob(self, tree: Annotation) -> Float[Tensor, "*draws batch"]:
        """Of all trees that have the marked spans. True or `ANY_LABEL` leaves the label open."""
        charts = as_charts("tree", tree, self._frame)
        found = likelihood.log_prob(self._scores(), self._frame, self._backend, charts)
        return found.to(self._dtype)

    def entropy(self) -> Float[Tensor, " batch"]:
        """In nats, over labelled trees if there are labels; 0 for a sentence with no tree."""
        return information.entropy(self._scores(), self._frame, self._backend).to(self._dtype)

    @untraced
    def sample(self, sample_shape: Sequence[int] = ()) -> Int[Tensor, "*draws batch words words"]:
        """Exact samples, which follow torch's random seed."""
        draws = checked_draws(sample_shape)
        with torch.no_grad():
            spans = ops.sample(self._scores(), self._frame, self._backend, draws)
        return to_chart(spans, self._frame.words).view(*sample_shape, *self._given.shape[:3])

    @untraced
    def topk(self, count: int) -> Trees:
        """The best trees in order, padded with -inf and -1."""
        check_count(count)
        scores = self._scores()
        totals, spans = tensor.k_best(scores, self._frame, count)
        found = likelihood.found_scores(scores, self._frame, totals, spans)
        return Trees(found.to(self._dtype), to_chart(spans, self._frame.words))

    @untraced
    def total(self, semiring: Any, other: "SpanCRF | None" = None) -> Float[Tensor, "... batch"]:
        """The sum over trees in any semiring, ours or torch-struct's, on the tensor path.

        `other` is the second distribution, for a semiring that compares two.
        """
        second = None
        if other is not None:
            if not isinstance(other, SpanCRF):
                raise ValueError(f"expected other to be a SpanCRF, got {type(other).__name__}")
            check_comparable(self._frame, other._frame)
            second = other._scores(), other._frame
        totals = tensor.total(self._scores(), self._frame, as_semiring(semiring), second)
        return totals.to(self._dtype)


@register_kl(SpanCRF, SpanCRF)
def _divergence(p: SpanCRF, q: SpanCRF) -> Float[Tensor, " batch"]:
    check_comparable(p._frame, q._frame)
    found = information.divergence(p._scores(), p._frame, q._scores(), q._frame, p._backend)
    return found.to(torch.promote_types(p._dtype, q._dtype))
