"""The likelihood of a tree's phrases, of its tags and of its boundaries."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from tensorvine.distributions import SpanCRF
from tensorvine.parsers.spans.config import SpansConfig
from tensorvine.parsers.spans.network import (
    Network,
    Vocabularies,
    as_chart,
    cell_scores,
    every_cell,
)
from tensorvine.treebank import Sentence
from tensorvine.treebank.phrases import boundaries, plain_label

_USUAL_EPOCHS = 10


class Example(NamedTuple):
    forms: list[str]
    tags: Int[Tensor, " words"]
    boundaries: Float[Tensor, "words 3"]
    spans: Int[Tensor, "spans 3"]  # first, last and label


class Examples:
    def __init__(self) -> None:
        self.rows: list[Example] = []
        self._tags: dict[str, int] = {}
        self._labels: dict[str, int] = {}

    def vocabularies(self) -> Vocabularies:
        """A treebank with no phrase at all still needs a label to score."""
        return Vocabularies(list(self._tags), list(self._labels) or [""])

    def add(self, tree: Sentence) -> None:
        chains = defaultdict(list)
        for label, first, last in tree.known_phrases():
            chains[first, last].append(plain_label(label))
        spans = [
            (*span, self._labels.setdefault(" ".join(chain), len(self._labels)))
            for span, chain in chains.items()
        ]
        tags = torch.tensor([self._tags.setdefault(w.xpos, len(self._tags)) for w in tree.words])
        edges = torch.tensor(boundaries(tree)).float()
        self.rows.append(Example(tree.forms, tags, edges, torch.tensor(spans).long().view(-1, 3)))


class SpansObjective(nn.Module):
    """Training scores every cell, so that the model is good under any mask, or none."""

    headline: str | None = "f1"

    def __init__(
        self,
        config: SpansConfig,
        network: Network,
        examples: Examples,
        validate: Callable[[list[Sentence]], Mapping[str, float]],
    ) -> None:
        super().__init__()
        self.network, self._examples = network, examples.rows
        self.schedule, self.validate = config.schedule(_USUAL_EPOCHS), validate

    def draw_epoch(self) -> list[int]:
        return [len(row.forms) for row in self._examples]

    def forward(self, batch: list[int]) -> Float[Tensor, ""]:
        forms, tags, edges, spans = zip(*(self._examples[index] for index in batch), strict=True)
        network, device = self.network, self.network.device
        encoded = network(forms)
        # Cells and words are listed on the host, so that no shape waits for the device.
        lengths = torch.tensor(list(map(len, forms)))
        cells = every_cell(lengths).to(device)
        chart = as_chart(cell_scores(network.label_scores(encoded, cells)), cells, encoded)
        # Every way to make the gold tree binary scores the same, so their number is left out.
        rows = [nn.functional.pad(own, (1, 0), value=row) for row, own in enumerate(spans)]
        gold = torch.cat(rows).T.to(device)
        own = network.label_scores(encoded, gold[:3]).gather(1, gold[3, :, None])
        loss = SpanCRF(chart, lengths).log_partition.sum() - own.sum()

        inside = tuple((torch.arange(chart.shape[1]) < lengths[:, None]).nonzero().T.to(device))
        loss += cross_entropy(encoded.tags[inside], torch.cat(tags).to(device), reduction="sum")
        odds, wanted = -torch.stack(encoded.ratios[:3], 2)[inside], torch.cat(edges).to(device)
        loss += 0.5 * binary_cross_entropy_with_logits(odds, wanted, reduction="sum")
        return loss / len(wanted)
