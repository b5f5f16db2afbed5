"""Counts the grammar, trains the tagger, and tunes the policies."""

from collections.abc import Callable, Mapping
from itertools import chain, repeat
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence

from tensorvine.constraints import BoundaryTagger, Policies
from tensorvine.parsers.base import Learner, State
from tensorvine.parsers.network.objective import Objective, Schedule
from tensorvine.parsers.network.weights import stored
from tensorvine.parsers.pcfg.config import PcfgConfig
from tensorvine.parsers.pcfg.estimation import Counts
from tensorvine.parsers.pcfg.parser import PcfgParser
from tensorvine.parsers.pcfg.search import PcfgSearch
from tensorvine.parsers.phrase import masking
from tensorvine.treebank import Sentence
from tensorvine.treebank.phrases import boundaries, families, plain_label

# The weights in the loss of the columns of `_hints`.
_HINT_WEIGHTS = (0.5, 0.3, 0.3, 0.3, 0.3, 0.3)
_RETRIES_ALLOWED = 5  # in percent of the sentences


def _hints(tree: Sentence) -> list[tuple[object, ...]]:
    """List each word's tag and parent, and the widest and number of phrases it opens and closes."""
    phrases, size = tree.known_phrases(), len(tree)
    labels = [*(plain_label(phrase.label) for phrase in phrases), ""]
    opened: list[list[str]] = [[] for _ in range(size)]
    closed: list[list[str]] = [[] for _ in range(size)]
    for label, (_, first, last) in zip(labels, phrases, strict=False):
        opened[first].append(label)
        closed[last].append(label)
    parents = {
        child: labels[max(-1, node - size)]
        for _, node, children in families(phrases, size)
        for child in children
    }
    return [
        (word.xpos, parents[at], (*starts, "")[0], (*ends, "")[0], len(starts[:4]), len(ends[:6]))
        for at, (word, starts, ends) in enumerate(zip(tree.words, opened, closed, strict=True))
    ]


class BoundaryExample(NamedTuple):
    words: list[str]
    answers: Bool[Tensor, "words 3"]
    hints: Int[Tensor, "words hints"]


class BoundaryExamples:
    def __init__(self) -> None:
        self.rows: list[BoundaryExample] = []
        self.hint_values: list[dict[object, int]] = [{} for _ in _HINT_WEIGHTS]

    def add(self, tree: Sentence) -> None:
        columns = zip(self.hint_values, zip(*_hints(tree), strict=True), strict=True)
        hints = [[seen.setdefault(hint, len(seen)) for hint in column] for seen, column in columns]
        self.rows.append(
            BoundaryExample(tree.forms, torch.tensor(boundaries(tree)), torch.tensor(hints).T)
        )


class BoundaryObjective(Objective):
    """The outputs for the hints are not saved, so they cost nothing in parsing."""

    def __init__(
        self, config: PcfgConfig, tagger: BoundaryTagger, examples: BoundaryExamples
    ) -> None:
        super().__init__()
        self.tagger, self._examples = tagger, examples.rows
        self.schedule = Schedule(config.epochs, 0.005, fast=config.precision == "auto")
        sizes = map(len, examples.hint_values)
        self.hints = nn.ModuleList(nn.Linear(2 * config.hidden, size) for size in sizes)

    def draw_epoch(self) -> list[int]:
        return [len(row.words) for row in self._examples]

    def forward(self, batch: list[int]) -> Float[Tensor, ""]:
        words, answers, hints = zip(*(self._examples[index] for index in batch), strict=True)
        vectors, lengths = self.tagger._encode(words)
        loss = self.tagger._loss(vectors, lengths, pad_sequence(list(answers), batch_first=True))
        wanted = pad_sequence(list(hints), batch_first=True, padding_value=-1).to(vectors.device)
        vectors, columns = vectors.flatten(0, 1), wanted.flatten(0, 1).T
        for weight, output, column in zip(_HINT_WEIGHTS, self.hints, columns, strict=True):
            loss = loss + weight * cross_entropy(output(vectors), column, ignore_index=-1)
        return loss

    def validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        return {f"{name}_accuracy": value for name, value in self.tagger.accuracy(dev).items()}


class PcfgLearner(Learner):
    parser_class = PcfgParser

    def __init__(self, config: PcfgConfig, device: torch.device) -> None:
        config.check_has_tagger()
        super().__init__(config, device)
        self._counts = Counts()
        self._examples = BoundaryExamples()
        self._tagger: BoundaryTagger | None = None
        self._tuned = masking.UNTUNED

    def check(self, sentence: Sentence) -> None:
        sentence.known_phrases()

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        for tree in sentences:
            self._counts.add(tree)
            if self.config.epochs:
                self._examples.add(tree)
        return {"phrases": sum(len(tree.known_phrases()) for tree in sentences)}

    def objectives(self) -> Mapping[str, Callable[[], BoundaryObjective]]:
        return {"tagger": self._tagger_objective} if self.config.epochs else {}

    def _tagger_objective(self) -> BoundaryObjective:
        self._tagger = self.config.new_tagger()
        return BoundaryObjective(self.config, self._tagger, self._examples).to(self.device)

    @torch.inference_mode()
    def tune(self, dev: list[Sentence]) -> Mapping[str, float]:
        assert self._tagger is not None
        search, batches = PcfgSearch(self.config, self._counts.state()), masking.tuning_batches(dev)
        ratios = [self._tagger([tree.forms for tree in batch]) for batch in batches]

        def penalised_f1(policies: Policies) -> float:
            """Take a point off for each percent of sentences retried, past an allowance."""
            before, found = (
                search.counts["retried"],
                map(search.parse, batches, ratios, repeat(policies)),
            )
            f1 = masking.bracket_f1(chain(*batches), chain(*found))
            retried = 100 * (search.counts["retried"] - before) / sum(map(len, batches))
            return f1 - max(0, retried - _RETRIES_ALLOWED)

        if batches:
            self._tuned = masking.best_settings(penalised_f1)
        return self._tuned

    def state(self) -> State:
        weights, vocabularies = self._counts.state()
        if self._tagger is not None:
            weights |= stored("tagger", self._tagger)
        return State(weights | masking.as_weights(self._tuned), vocabularies)


LEARNER = PcfgLearner
