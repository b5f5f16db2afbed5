"""Gathers the open cells of a batch into one list, so that torch works on those alone."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.backends import readable
from tensorvine.charts.gradients import widest_float
from tensorvine.charts.span.problem import SpanFrame, SpanScores, open_cells


class Listing(NamedTuple):
    """Some cells of a batch, in order of width, then sentence, then start."""

    sentences: Int[Tensor, " cells"]
    starts: Int[Tensor, " cells"]
    places: Int[Tensor, " cells"]  # in the flattened [batch, words, words]
    counts: list[int]  # for each width
    whole: bool  # the closed cells of the upper triangle are listed too


def list_cells(frame: SpanFrame) -> Listing:
    """List the open cells if there is a mask and the host can read it, and otherwise all."""
    batch, words, device = len(frame.lengths), frame.words, frame.lengths.device
    if frame.mask is not None and batch and readable(frame.mask):
        sentences, starts, ends = open_cells(frame).nonzero().unbind(1)
        counts, whole = (ends - starts).bincount(minlength=words).tolist(), False
    else:
        starts, ends = torch.triu_indices(words, words, device=device).repeat(1, batch)
        sentences = torch.arange(batch, device=device).repeat_interleave(words * (words + 1) // 2)
        counts, whole = [batch * (words - width) for width in range(words)], True
    order = (ends - starts).argsort(stable=True)
    places = (sentences * words + starts) * words + ends
    return Listing(sentences[order], starts[order], places[order], counts, whole)


def list_squares(frame: SpanFrame) -> Listing:
    """List every cell of the matrices in place. CKY cannot use this, but it traces for any size."""
    words = frame.words
    places = torch.arange(len(frame.lengths) * words * words, device=frame.lengths.device)
    return Listing(places // (words * words), places // words % words, places, [], True)


def listed_scores(
    scores: SpanScores, frame: SpanFrame, listing: Listing
) -> Float[Tensor, "cells labels"]:
    """Gather the scores in the widest float, with -inf for all that is closed and NaN for +inf."""
    rows = scores.reshape(-1, frame.labels).index_select(0, listing.places)
    allowed = open_cells(frame).flatten()[listing.places, None]
    if frame.fixed is not None:
        fixed = frame.fixed.flatten()[listing.places, None]
        label = torch.arange(frame.labels, device=rows.device)
        allowed = allowed & ((fixed < 0) | (fixed == label))
    rows = rows.where(allowed, -math.inf)
    return rows.masked_fill(rows == math.inf, math.nan).to(widest_float(rows.device))


def as_chart(
    values: Tensor, frame: SpanFrame, listing: Listing, fill: float
) -> Float[Tensor, "... batch words words"]:
    """Put a value for each listed cell, on the last axis, back in its place."""
    shape = (len(frame.lengths), frame.words, frame.words)
    chart = values.new_full((*values.shape[:-1], math.prod(shape)), fill)
    return chart.scatter(-1, listing.places.expand_as(values), values).unflatten(-1, shape)


def sentence_sums(
    values: Float[Tensor, " cells"], frame: SpanFrame, listing: Listing
) -> Float[Tensor, " batch"]:
    return as_chart(values, frame, listing, 0).sum((-2, -1))
