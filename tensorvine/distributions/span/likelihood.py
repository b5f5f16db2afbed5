"""The score of whole trees, and the log probability of charts, whole or partial."""

import math

from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.gradients import widest_float
from tensorvine.charts.span import ops
from tensorvine.charts.span.masks import requiring
from tensorvine.charts.span.problem import ABSENT, ANY_LABEL, SpanFrame, Spans, SpanScores
from tensorvine.charts.span.trees import places
from tensorvine.distributions.span.inputs import checked_labels
from tensorvine.semirings import Log

Totals = Float[Tensor, "*draws batch"]


def found_scores(scores: SpanScores, frame: SpanFrame, totals: Totals, spans: Spans) -> Totals:
    """The totals of trees that a search has found, with a gradient."""
    where, used = places(spans, frame, labelled=True)
    own = scores.flatten()[where].where(used, 0).sum((-2, -1), dtype=totals.dtype)
    return own.where(totals.isfinite(), totals)


def log_prob(
    scores: SpanScores,
    frame: SpanFrame,
    backend: str,
    charts: Int[Tensor, "*draws batch words words"],
) -> Totals:
    rows = charts.reshape(math.prod(charts.shape[:-3]), *charts.shape[-3:])
    trees = ops.whole_trees(rows, frame, backend)
    if trees is None:
        rows = checked_labels("tree", charts, frame).reshape(rows.shape)
        own, totals = _partial(scores, frame, backend, rows)
    else:
        own, totals = _whole(scores, frame, backend, *trees)
    result = (own - totals).masked_fill(own.isneginf() & ~totals.isnan(), -math.inf)
    return result.view(charts.shape[:-2])


def _whole(
    scores: SpanScores,
    frame: SpanFrame,
    backend: str,
    spans: Spans,
    allowed: Bool[Tensor, "draws batch"],
) -> tuple[Totals, Totals]:
    """The trees' scores, which need no chart, and the log partition."""
    labelled = frame.labels == 1 or not (spans.labels == ANY_LABEL).any()
    where, used = places(spans, frame, labelled=labelled)
    totals, entries = ops.log_partition_and_entries(scores, frame, backend, where)
    if not labelled:
        # A closed cell may hold NaN, which must stay out of the gradient.
        entries = entries.to(totals.dtype).where(used & allowed[..., None, None], -math.inf)
        entries, used = Log().sum(entries)[..., None], spans.labels[..., None] != ABSENT
    own = entries.where(used, 0).sum((-2, -1), dtype=totals.dtype)
    return own.where(allowed, -math.inf), totals


def _partial(
    scores: SpanScores,
    frame: SpanFrame,
    backend: str,
    charts: Int[Tensor, "draws batch words words"],
) -> tuple[Totals, Totals]:
    """The log partition of the trees that have each chart's spans, and that of all trees."""

    def repeated(part: Tensor) -> Tensor:
        return part.expand(len(charts), *part.shape).flatten(0, 1)

    wide = widest_float(scores.device)
    many = SpanFrame._make(
        repeated(field) if isinstance(field, Tensor) else field for field in frame
    )
    within = requiring(many, charts.flatten(0, 1))
    own = ops.log_partition(scores if len(charts) == 1 else repeated(scores), within, backend, wide)
    return own.view(charts.shape[:2]), ops.log_partition(scores, frame, backend, wide)
