"""The log probability of given heads and labels, whole or partial."""

import math
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.gradients import widest_float
from tensorvine.charts.tracing import on_host
from tensorvine.charts.vine import ops, parses
from tensorvine.charts.vine.band import at_heads, open_words
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.distributions.arguments import as_integers, check_shape
from tensorvine.distributions.labels import label_log_probs
from tensorvine.distributions.values import checked_range
from tensorvine.distributions.vine.inputs import Inputs
from tensorvine.distributions.vine.labelled import without_labels
from tensorvine.semirings import Log


def checked_heads(inputs: Inputs, heads: Any) -> Int[Tensor, "*draws batch words"]:
    """With -1 on padding, whatever it held."""
    heads = as_integers("heads", heads, inputs.arcs.device)
    check_shape("heads", heads, (*heads.shape[:-2], *inputs.arcs.shape[:2]))
    heads = heads.where(open_words(inputs.frame, inputs.words), -1)
    wrong = (heads < -1) | (heads > inputs.frame.lengths[:, None])
    expected = "from -1 (unknown) to the sentence's length"
    return checked_range("heads", heads, wrong, expected, instead=-1)


def checked_labels(inputs: Inputs, labels: Any, heads: Tensor) -> Int[Tensor, "*draws batch words"]:
    count = label_count(inputs)
    labels = as_integers("labels", labels, heads.device)
    check_shape("labels", labels, heads.shape)
    labels = labels.where(open_words(inputs.frame, inputs.words), -1)
    wrong = (labels < -1) | (labels >= count)
    return checked_range("labels", labels, wrong, "from -1 (unknown) to {}", count - 1, instead=-1)


def label_count(inputs: Inputs) -> int:
    if inputs.labels is None:
        raise ValueError("expected arcs or root with a label axis, for a query about labels")
    return inputs.labels


def label_scores(
    inputs: Inputs, heads: Int[Tensor, "*draws batch words"]
) -> Float[Tensor, "*draws batch words labels"]:
    """The log probability of each label of each word, given its head; -inf where it has none."""
    label_count(inputs)
    scores = inputs.scores(inputs.dtype, root_model=False)
    reach = (heads - torch.arange(1, inputs.words + 1, device=heads.device)).abs()
    attached = (heads > 0) & (reach > 0) & (reach <= inputs.frame.k)
    root = scores.root[:, :, 0].where(heads[..., None] == 0, -math.inf)
    return label_log_probs(
        at_heads(scores.arcs, heads, inputs.frame).where(attached[..., None], root)
    )


def log_prob(
    inputs: Inputs,
    backend: str,
    heads: Int[Tensor, "*draws batch words"],
    labels: Int[Tensor, "*draws batch words"] | None,
) -> Float[Tensor, "*draws batch"]:
    scores, frame, wide = inputs.scores(inputs.dtype), inputs.frame, widest_float(heads.device)
    plain = without_labels(scores, frame, Log())
    totals = ops.log_partition(plain, frame, backend, wide)
    rows, draws = heads.flatten(0, -2), math.prod(heads.shape[:-2])

    can_tell = backend == "cpu" and on_host(heads)
    if can_tell and not ((heads < 0) & open_words(frame, inputs.words)).any():
        # Whole parses need no chart of their own.
        plain, frame = _repeated(plain, frame, draws)
        own = parses.score(plain, frame, rows).where(ops.kernels().admitted(rows, frame), -math.inf)
        if labels is not None:
            chosen = label_scores(inputs, heads).gather(-1, labels.clamp_min(0)[..., None])
            own = own + chosen.squeeze(-1).where(labels >= 0, 0).sum(-1, dtype=wide).flatten()
    else:
        scores, frame = _repeated(plain if labels is None else scores, frame, draws)
        label_rows = None if labels is None else labels.flatten(0, -2)
        scores = parses.constrained(scores, frame, rows, label_rows)
        own = ops.log_partition(without_labels(scores, frame, Log()), frame, backend, wide)

    own = own.view(heads.shape[:-1])
    return (own - totals).masked_fill((own == -math.inf) & ~totals.isnan(), -math.inf)


def _repeated(scores: VineScores, frame: VineFrame, times: int) -> tuple[VineScores, VineFrame]:
    """The batch several times over."""
    if times == 1:
        return scores, frame

    def repeat(part: Tensor) -> Tensor:
        return part.expand(times, *part.shape).flatten(0, 1)

    states = None if frame.root_states is None else repeat(frame.root_states)
    return scores.map(repeat), frame._replace(lengths=repeat(frame.lengths), root_states=states)
