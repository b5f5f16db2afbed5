"""Trains the network on the likelihood of phrases, tags and boundaries, and tunes the policies."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from itertools import chain, repeat
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from tensorvine.constraints import Policies
from tensorvine.distributions import SpanCRF
from tensorvine.parsers.base import Learner, State
from tensorvine.parsers.network.encoder import new_encoder
from tensorvine.parsers.network.objective import Objective
from tensorvine.parsers.network.weights import stored
from tensorvine.parsers.phrase import masking
from tensorvine.parsers.spans.config import SpansConfig
from tensorvine.parsers.spans.network import (
    SpanNetwork,
    SpanVocabularies,
    as_chart,
    cell_scores,
    every_cell,
)
from tensorvine.parsers.spans.parser import SpansParser, check_length
from tensorvine.treebank import Sentence
from tensorvine.treebank.phrases import boundaries, plain_label

_USUAL_EPOCHS = 10
_LONGEST_IN_TRAINING = 1000  # training keeps every label's score for each cell


class SpanExample(NamedTuple):
    forms: list[str]
    tags: Int[Tensor, " words"]
    boundaries: Float[Tensor, "words 3"]
    spans: Int[Tensor, "spans 3"]  # first, last and label


class SpanExamples:
    def __init__(self) -> None:
        self.rows: list[SpanExample] = []
        self._tags: dict[str, int] = {}
        self._labels: dict[str, int] = {}

    def vocabularies(self) -> SpanVocabularies:
        """A treebank with no phrase at all still needs a label to score."""
        return SpanVocabularies(list(self._tags), list(self._labels) or [""])

    def add(self, tree: Sentence) -> None:
        chains = defaultdict(list)
        for label, first, last in tree.known_phrases():
            chains[first, last].append(plain_label(label))
        spans = [
            (*span, self._labels.setdefault(" ".join(labels), len(self._labels)))
            for span, labels in chains.items()
        ]
        tags = torch.tensor([self._tags.setdefault(w.xpos, len(self._tags)) for w in tree.words])
        edges = torch.tensor(boundaries(tree)).float()
        self.rows.append(
            SpanExample(tree.forms, tags, edges, torch.tensor(spans).long().view(-1, 3))
        )


class SpansObjective(Objective):
    """Training scores every cell, so that the model is good under any mask, or none."""

    headline = "f1"

    def __init__(self, parser: SpansParser, examples: SpanExamples) -> None:
        super().__init__()
        self._parser, self.network, self._examples = parser, parser.network, examples.rows
        self.schedule = parser.config.schedule(_USUAL_EPOCHS)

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

    @torch.no_grad()
    def validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        """No mask is used, as the policies are not yet tuned."""
        return {"f1": masking.bracket_f1(dev, self._parser.predict(dev))}


class SpansLearner(Learner):
    parser_class = SpansParser

    def __init__(self, config: SpansConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self._examples, self._tuned = SpanExamples(), masking.UNTUNED

    def check(self, sentence: Sentence) -> None:
        sentence.known_phrases()
        check_length(sentence, _LONGEST_IN_TRAINING)

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        for tree in sentences:
            self._examples.add(tree)
        return {"phrases": sum(len(tree.known_phrases()) for tree in sentences)}

    def objectives(self) -> Mapping[str, Callable[[], Objective]]:
        return {"parser": self._objective}

    def _objective(self) -> Objective:
        config, names = self.config, self._examples.vocabularies()
        words = Counter(form for row in self._examples.rows for form in row.forms)
        network = SpanNetwork(config, new_encoder(config, words), names)
        self._parser = SpansParser(config, State({}, names._asdict()), self.device, network)
        return SpansObjective(self._parser, self._examples).to(self.device)

    @torch.no_grad()
    def tune(self, dev: list[Sentence]) -> Mapping[str, float]:
        parser = self._parser
        if batches := masking.tuning_batches(dev):
            encoded = [parser.network([tree.forms for tree in batch]) for batch in batches]

            def f1(policies: Policies) -> float:
                found = map(parser.decode, batches, encoded, repeat(policies))
                return masking.bracket_f1(chain(*batches), chain(*found))

            self._tuned = masking.best_settings(f1)
        return self._tuned

    def state(self) -> State:
        network = self._parser.network
        return State(
            stored("network", network, self.config.storage) | masking.as_weights(self._tuned),
            {**self._examples.vocabularies()._asdict(), "encoder": network.encoder.description()},
        )


LEARNER = SpansLearner
