"""`SpanCRF`, the public face of the span chart, and the checks of its arguments."""

import math
from typing import Any, NamedTuple, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.backends import readable
from tensorvine.charts.gradients import as_dtype
from tensorvine.charts.span import ops, tensor
from tensorvine.charts.span.listing import Listing, list_cells, list_squares, listed_scores
from tensorvine.charts.span.problem import (
    ABSENT,
    ANY_LABEL,
    SpanFrame,
    Spans,
    SpanScores,
    places,
    requiring,
    sentence_cells,
    to_chart,
)
from tensorvine.charts.tracing import batching, on_host, symbolic
from tensorvine.distributions.arguments import (
    Lengths,
    as_integers,
    check_same,
    check_scores,
    check_shape,
    checked_lengths,
    checked_range,
    moved,
    result_dtype,
)
from tensorvine.distributions.base import Layer, Problem, query, repeated
from tensorvine.semirings import Log, Semiring

Charts = Int[Tensor, "*draws batch words words"]
Annotation = Charts | Bool[Tensor, "*draws batch words words"]

_LABELS = f"to hold {ANY_LABEL} (any label), {ABSENT} (no span) or a label from 0 to {{}}"


class RankedTrees(NamedTuple):
    scores: Float[Tensor, "count batch"]
    trees: Int[Tensor, "count batch words words"]


class SpanCRF(Layer[RankedTrees]):
    """A distribution over binary trees, each of which scores the sum of its spans.

    This is CKY without a grammar, as in Stern, Andreas and Klein (2017). A tree is a chart of
    integers, which holds the label of each of its spans and -1 elsewhere. A score of -inf forbids.
    Closed cells, the lower triangle and padding are ignored whatever they hold.

    Args:
        scores: `scores[b, i, j]` scores the span of words i..j, both included. It may have a last
            label axis.
        lengths: The number of words in each sentence. If left out, there is no padding.
        mask: False closes a cell, which then costs no work.
        required: A chart of spans that every tree must have, in the form that `log_prob` takes.
        backend: "cpu", "triton", "tensor" (plain torch), or "auto" for the device's kernels.

    Example:
        >>> scores = torch.zeros(1, 3, 3)
        >>> scores[0, 1, 2] = 1
        >>> SpanCRF(scores).mode.tolist()
        [[[0, -1, 0], [-1, 0, 0], [-1, -1, 0]]]
    """

    ANY_LABEL = ANY_LABEL
    _chart, _ranked = ops.CHART, RankedTrees
    _inputs: "SpanInputs"

    def __init__(
        self,
        scores: Float[Tensor, "batch words words *labels"],
        lengths: Lengths = None,
        *,
        mask: Bool[Tensor, "batch words words"] | None = None,
        required: Annotation | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(SpanInputs(scores, lengths, mask, required), backend, scores.shape[1:3])

    def __repr__(self) -> str:
        return (
            f"SpanCRF(batch={self.batch_shape[0]}, words={self._frame.words}, "
            f"labels={self._frame.labels}, backend={self._backend!r})"
        )

    def _shown(self, trees: Spans) -> Charts:
        return to_chart(trees, self._frame.words)

    @property
    @query
    def marginals(self) -> Float[Tensor, "batch words words *labels"]:
        """The probability of each span, shaped like the scores."""
        return self._chart.marginals(*self._problem())[1]

    @property
    @query
    def mbr(self) -> Charts:
        """The allowed tree with the most correct labelled spans in expectation."""
        with torch.no_grad():
            scores, frame, backend = self._problem()
            totals, gains = self._chart.marginals(scores, frame, backend)
            gains = gains.masked_fill_(scores == -math.inf, -math.inf)
            chart = self._shown(self._chart.best(gains, frame, backend)[1])
            return chart.masked_fill_(totals.isnan()[:, None, None], ABSENT)

    def log_prob(self, tree: Annotation) -> Float[Tensor, "*draws batch"]:
        """Return the log probability of all the trees that have the marked spans.

        Args:
            tree: A whole tree, or only some of its spans. -1 or False marks no span, and
                `ANY_LABEL` or True marks one whose label is summed over.
        """
        charts = self._inputs.as_charts("tree", tree)
        rows = charts.reshape(math.prod(charts.shape[:-3]), *charts.shape[-3:])
        # This is None unless the host can see that every chart is a whole tree with valid labels.
        trees = None
        if self._backend != "triton" and on_host(rows):
            trees = self._chart.module(self._backend).whole_trees(rows, self._frame)
        if trees is None:
            rows = self._inputs.checked_labels("tree", charts).reshape(rows.shape)
            return self._partial_log_prob(rows).view(charts.shape[:-2])
        return self._whole_log_prob(*trees).view(charts.shape[:-2])

    def _whole_log_prob(self, spans: Spans, allowed: Bool[Tensor, "draws batch"]) -> Tensor:
        """Add up the spans of whole trees, which need no chart of their own."""
        labelled = self._frame.labels == 1 or not (spans.labels == ANY_LABEL).any()
        where, used = places(spans, self._frame, labelled=labelled)
        totals, entries = ops.log_partition_and_entries(*self._problem(), where)
        if not labelled:
            # A closed cell may hold NaN, which must stay out of the gradient.
            entries = entries.to(totals.dtype).where(used & allowed[..., None, None], -math.inf)
            entries, used = Log().sum(entries)[..., None], spans.labels[..., None] != ABSENT
        own = entries.where(used, 0).sum((-2, -1), dtype=totals.dtype)
        return self._normalised(own.where(allowed, -math.inf), totals)

    def _partial_log_prob(self, charts: Int[Tensor, "draws batch words words"]) -> Tensor:
        """Fill a second chart, in which the cells that cross a marked span are closed."""
        scores, frame, backend = self._problem()
        within = requiring(repeated(frame, len(charts)), charts.flatten(0, 1))
        own = self._chart.log_partition(repeated(scores, len(charts)), within, backend, self._wide)
        own = own.view(charts.shape[:2])
        return self._normalised(own, self._chart.log_partition(scores, frame, backend, self._wide))

    def _widened(self) -> Problem:
        # Listing the open cells pays only if it leaves out the labels of closed ones.
        frame = self._frame
        if frame.mask is None or frame.labels == 1 or not readable(frame.mask):
            return super()._widened()
        listing = list_cells(frame)
        return ops.ListedSpanOps(listing), self._rows(listing), frame

    def _aligned(self, other: Self) -> tuple[Problem, ops.Rows]:
        """List both layers' scores in this one's cells. Masks and required spans may differ."""
        self._check_comparable(other)
        listing = list_squares(self._frame) if symbolic() else list_cells(self._frame)
        return (ops.ListedSpanOps(listing), self._rows(listing), self._frame), other._rows(listing)

    def _rows(self, listing: Listing) -> ops.Rows:
        return listed_scores(self._inputs.scores(), self._frame, listing)

    def _paired_total(self, semiring: Semiring, other: Self) -> Float[Tensor, "... batch"]:
        # A semiring sums over the other's trees too, so it needs the cells that either opens.
        self._check_comparable(other)
        theirs = other._inputs.scores(), other._frame
        return tensor.total(self._inputs.scores(), self._frame, semiring, theirs)

    def _check_comparable(self, other: Self) -> None:
        p, q = self._frame, other._frame
        p_sizes, q_sizes = ([len(frame.lengths), frame.words, frame.labels] for frame in (p, q))
        if p_sizes != q_sizes:
            raise ValueError(
                "expected two distributions with the same batch, words and labels, got "
                f"{p_sizes} and {q_sizes}"
            )
        if not batching():
            check_same(p.lengths, q.lengths, "two distributions with the same lengths")


class SpanInputs:
    def __init__(self, scores: Any, lengths: Lengths, mask: Any, required: Any) -> None:
        check_scores("scores", scores)
        shape = scores.shape
        if len(shape) not in (3, 4) or shape[1] != shape[2] or 0 in shape[1:]:
            raise ValueError(
                "expected scores of shape [batch, words, words] or [batch, words, words, labels] "
                f"with at least one word, got {list(shape)}"
            )
        lengths = checked_lengths(lengths, shape[0], shape[1], scores.device)
        if mask is not None:
            if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
                got = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
                hint = "; its spans(side) gives one" if hasattr(mask, "spans") else ""
                raise ValueError(f"expected mask to be a tensor of bool, got {got}{hint}")
            check_shape("mask", mask, shape[:3])
            mask = moved(mask, scores.device).clone(memory_format=torch.contiguous_format)
        self.given, self.dtype = scores, result_dtype(scores)
        self.frame = SpanFrame(lengths, shape[1], shape[3] if len(shape) == 4 else 1, mask)
        if required is not None:
            required = self.as_charts("required", required)
            check_shape("required", required, shape[:3])
            self.frame = requiring(self.frame, self.checked_labels("required", required))

    def scores(self, dtype: torch.dtype | None = None) -> SpanScores:
        return as_dtype(self.given, dtype or self.dtype)

    def as_charts(self, name: str, charts: Any) -> Charts:
        """Check the dtype and shape of some charts, and turn bools into labels."""
        if isinstance(charts, Tensor) and charts.dtype == torch.bool:
            charts = torch.where(moved(charts, self.given.device), ANY_LABEL, ABSENT)
        charts = as_integers(name, charts, self.given.device)
        check_shape(name, charts, (*charts.shape[:-3], *self.given.shape[:3]))
        return charts

    def checked_labels(self, name: str, charts: Charts) -> Charts:
        if batching():
            return charts
        wrong = ((charts < ANY_LABEL) | (charts >= self.frame.labels)) & sentence_cells(self.frame)
        return checked_range(name, charts, wrong, _LABELS, self.frame.labels - 1, instead=ABSENT)
