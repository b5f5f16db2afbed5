"""Scores for tags, for phrase boundaries, and for the labels of listed cells.

A label is a chain of phrases over the same words. A span that is no phrase, and is there only to
make the tree binary, scores 0, so a cell that may not hold a phrase needs no network.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import pad

from tensorvine.constraints import Ratios
from tensorvine.encoders.recurrent import Vectors, fastest
from tensorvine.parsers.network.encoder import Encoder
from tensorvine.parsers.spans.config import SpansConfig

_SPAN = 128
# The fewest words of each class of widths.
_WIDTHS = (2, 3, 4, 6, 10, 20)

# Each cell's sentence, first word and last word.
Cells = Int[Tensor, "3 cells"]


class SpanVocabularies(NamedTuple):
    tags: list[str]
    labels: list[str]  # each a chain from the top down, joined by spaces


class SpanEncoding(NamedTuple):
    tags: Float[Tensor, "batch words tags"]
    ratios: Ratios
    firsts: Vectors  # each word as the first of a span, with the word before it
    lasts: Vectors


class SpanNetwork(nn.Module):
    def __init__(self, config: SpansConfig, encoder: Encoder, names: SpanVocabularies) -> None:
        super().__init__()
        self._config, self.encoder = config, encoder
        self._sizes = [len(names.tags), 3, *[_SPAN] * 4]
        self.roles = nn.Linear(encoder.size, sum(self._sizes))
        self.widths = nn.Parameter(torch.zeros(len(_WIDTHS) + 1, _SPAN))
        self.labels = nn.Linear(_SPAN, len(names.labels))
        nn.init.constant_(self.labels.bias, -5)  # most cells hold no phrase

    @property
    def device(self) -> torch.device:
        return self.widths.device

    def forward(self, sentences: Sequence[Sequence[str]]) -> SpanEncoding:
        with fastest(self.device, allowed=self._config.fast):
            roles = self.roles(self.encoder(sentences))
        lengths = torch.tensor(list(map(len, sentences)), device=self.device)
        tags, ratios, first, before, last, after = roles.split(self._sizes, 2)
        inside = torch.arange(roles.shape[1], device=self.device) < lengths[:, None]
        return SpanEncoding(
            tags.float(),
            Ratios._make([*ratios.float().unbind(2), lengths]),
            first + pad(before[:, :-1], (0, 0, 1, 0)),
            last + pad((after * inside[..., None])[:, 1:], (0, 0, 0, 1)),
        )

    def label_scores(self, encoded: SpanEncoding, cells: Cells) -> Float[Tensor, "cells labels"]:
        sentence, first, last = cells
        start = sentence * encoded.firsts.shape[1]
        left = encoded.firsts.flatten(0, 1).index_select(0, start + first)
        right = encoded.lasts.flatten(0, 1).index_select(0, start + last)
        classes = torch.bucketize(last - first + 1, first.new_tensor(_WIDTHS), right=True)
        with fastest(self.device, allowed=self._config.fast):
            # As a product, whose gradient is far quicker than a look-up's.
            widths = nn.functional.one_hot(classes, len(self.widths)).float() @ self.widths
            return self.labels((left + right + widths).relu()).float()


def as_chart(values: Tensor, cells: Cells, encoded: SpanEncoding) -> Tensor:
    """[batch, first, last], with 0 in the other cells."""
    batch, words, _ = encoded.tags.shape
    return values.new_zeros(batch, words, words).index_put(tuple(cells), values)


def cell_scores(label_scores: Float[Tensor, "cells labels"]) -> Float[Tensor, " cells"]:
    """Sum a cell's weight over all its labels, and over having no label."""
    return nn.functional.softplus(label_scores.logsumexp(1))


def every_cell(lengths: Int[Tensor, " batch"]) -> Cells:
    word = torch.arange(int(lengths.max()), device=lengths.device)
    return ((word[:, None] <= word) & (word < lengths[:, None, None])).nonzero().T
