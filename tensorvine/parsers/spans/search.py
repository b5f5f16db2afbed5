"""Finds each sentence's phrases, in the cells that the policies leave open."""

import torch
from jaxtyping import Int
from torch import Tensor

from tensorvine.constraints import Policies
from tensorvine.distributions import Cell, SpanCRF
from tensorvine.parsers.spans.network import (
    Encoded,
    Network,
    Vocabularies,
    as_chart,
    cell_scores,
)
from tensorvine.treebank import Phrase, Sentence

# A phrase is written if it is likelier than this: about half of F1, which is the best for F1.
_THRESHOLD = 0.4
_CELLS_AT_ONCE = 1 << 14


class Search:
    def __init__(self, network: Network, names: Vocabularies) -> None:
        self.network, self._tags = network, names.tags
        self._chains = [chain.split() for chain in names.labels]

    def cells(self, encoded: Encoded, policies: Policies) -> Int[Tensor, "batch first last"]:
        """The first word may always begin a span, so there is always a tree."""
        return policies.mask(encoded.ratios, "left").cells("left")

    def parse(self, batch: list[Sentence], encoded: Encoded, policies: Policies) -> list[Sentence]:
        phrases: list[list[Phrase]] = [[] for _ in batch]
        for row, first, last, label in self._best_spans(encoded, policies):
            phrases[row] += [Phrase(name, first, last) for name in self._chains[label]]
        rows = zip(batch, encoded.tags.argmax(2).tolist(), phrases, strict=True)
        return [
            given.with_phrases(
                [self._tags[tag] for tag in tags[: len(given)]],
                sorted(own, key=lambda phrase: (phrase.first, -phrase.last)),
            )
            for given, tags, own in rows
        ]

    def _best_spans(self, encoded: Encoded, policies: Policies) -> list[list[int]]:
        """The sentence, first word, last word and label of the spans that gain the most."""
        states, lengths = self.cells(encoded, policies), encoded.ratios.lengths
        cells, mask = (states == Cell.OPEN).nonzero().T, states != Cell.CLOSED
        parts = []
        for some in cells.split(_CELLS_AT_ONCE, 1):
            scores = self.network.label_scores(encoded, some)
            parts.append((cell_scores(scores), *scores.max(1)))
        totals, best, labels = map(torch.cat, zip(*parts, strict=True))
        present = SpanCRF(as_chart(totals, cells, encoded), lengths, mask=mask).marginals
        gains = (present[tuple(cells)] * (best - totals).exp() - _THRESHOLD).clamp_min(0)
        tree = SpanCRF(as_chart(gains, cells, encoded), lengths, mask=mask).mode
        chosen = (tree[tuple(cells)] >= 0) & (gains > 0)
        return torch.cat([cells, labels[None]]).T[chosen].tolist()
