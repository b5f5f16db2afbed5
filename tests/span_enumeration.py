"""Binary trees by brute force, and random inputs for `SpanCRF`. No chart code is used here."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache

import torch
from hypothesis import strategies as st

from tensorvine import SpanCRF


@cache
def bracketings(start, end):
    """Each binary tree over the words start..end, as its spans."""
    if start == end:
        return [((start, end),)]
    return [
        ((start, end), *left, *right)
        for middle in range(start, end)
        for left in bracketings(start, middle)
        for right in bracketings(middle + 1, end)
    ]


@cache
def all_trees(length, words, labels):
    """[trees, words, words]"""
    choices = torch.tensor(list(itertools.product(range(labels), repeat=2 * length - 1)))
    shapes = bracketings(0, length - 1)
    charts = torch.full((len(shapes), len(choices), words, words), -1)
    for chart, spans in zip(charts, shapes, strict=True):
        starts, ends = zip(*spans, strict=True)
        chart[:, starts, ends] = choices
    return charts.flatten(0, 1)


def random_trees(lengths, words, labels=1):
    charts = torch.full((len(lengths), words, words), -1)
    for chart, length in zip(charts, lengths, strict=True):
        waiting = [(0, length - 1)]
        while waiting:
            start, end = waiting.pop()
            chart[start, end] = 0
            if start < end:
                middle = torch.randint(start, end, ()).item()
                waiting += [(start, middle), (middle + 1, end)]
    return torch.randint(labels, charts.shape).where(charts == 0, -1)


def some_spans(trees, share):
    """A partial annotation, in which half of the labels are left open."""
    opened = trees.masked_fill((trees >= 0) & (torch.rand(trees.shape) < 0.5), SpanCRF.ANY_LABEL)
    return opened.where(torch.rand(trees.shape) < share, -1)


def contain(trees, chart):
    """Which trees have all that the chart marks."""
    agree = (chart == -1) | (trees == chart) | ((chart == SpanCRF.ANY_LABEL) & (trees >= 0))
    return agree.flatten(-2).all(-1)


@dataclass
class Case:
    scores: torch.Tensor
    lengths: list
    mask: torch.Tensor | None = None
    required: torch.Tensor | None = None

    @property
    def labels(self):
        return math.prod(self.scores.shape[3:])

    def crf(self, backend):
        return SpanCRF(
            self.scores, self.lengths, mask=self.mask, required=self.required, backend=backend
        )

    def map(self, function):
        return replace(self, scores=function(self.scores))

    def differentiable(self):
        return self.map(lambda scores: scores.detach().clone().requires_grad_())

    def weigh(self, sentence):
        """All the sentence's trees, their 0/1 parts, and their scores, -inf if not allowed."""
        trees = all_trees(self.lengths[sentence], self.scores.shape[1], self.labels)
        parts = trees[..., None] == torch.arange(self.labels)
        scores = self.scores[sentence].view(parts.shape[1:]).where(parts, 0).flatten(1).sum(1)
        if self.mask is not None:
            scores = scores.where((self.mask[sentence] | (trees < 0)).flatten(1).all(1), -math.inf)
        if self.required is not None:
            scores = scores.where(contain(trees, self.required[sentence]), -math.inf)
        return trees, parts.view(-1, *self.scores.shape[1:]), scores


def make_case(lengths, labels=None, *, share=None, required=0, forbidden=0, scale=1, planted=True):
    """All that is to be ignored holds NaN. `share` of the cells are open, and a planted tree."""
    words = max(lengths)
    shape = (len(lengths), words, words)
    scores = scale * torch.randn(*shape, *([labels] if labels else []), dtype=torch.float64)
    tree = random_trees(lengths, words, labels or 1)
    safe = (tree >= 0) & planted
    word = torch.arange(words)
    used = (word[:, None] <= word) & (word < torch.tensor(lengths)[:, None, None])
    mask = None if share is None else (torch.rand(shape) < share) | safe
    banned = torch.rand(scores.shape) < forbidden
    banned[safe] = False
    scores[banned] = -math.inf
    scores[~used if mask is None else ~(used & mask)] = math.nan
    return Case(scores, list(lengths), mask, some_spans(tree, required) if required else None)


@st.composite
def cases(draw):
    labels = draw(st.sampled_from([None, None, 1, 2, 3]))
    longest = {2: 4, 3: 3}.get(labels, 7)
    torch.manual_seed(draw(st.integers(0, 1000)))
    return make_case(
        draw(st.lists(st.integers(1, longest), min_size=1, max_size=5)),
        labels,
        share=draw(st.sampled_from([None, 0.8, 0.4])),
        required=draw(st.sampled_from([0, 0, 0.3])),
        forbidden=draw(st.sampled_from([0, 0.2])),
        planted=draw(st.sampled_from([True, True, False])),
    )
