"""What the tagger is trained on: its three questions, and hints about the rest of the tree."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence

from tensorvine.constraints import BoundaryTagger
from tensorvine.parsers.pcfg.config import PcfgConfig
from tensorvine.schedule import Schedule
from tensorvine.treebank import Sentence
from tensorvine.treebank.phrases import boundaries, families, plain_label

# The weights in the loss of the columns of `_hints`.
_HINT_WEIGHTS = (0.5, 0.3, 0.3, 0.3, 0.3, 0.3)


def _hints(tree: Sentence) -> list[tuple[object, ...]]:
    """A word's tag and parent; the widest phrase that it opens, and closes; how many of each."""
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


class Example(NamedTuple):
    words: list[str]
    answers: Bool[Tensor, "words 3"]
    hints: Int[Tensor, "words hints"]


class Examples:
    def __init__(self) -> None:
        self.rows: list[Example] = []
        self.hint_values: list[dict[object, int]] = [{} for _ in _HINT_WEIGHTS]

    def add(self, tree: Sentence) -> None:
        columns = zip(self.hint_values, zip(*_hints(tree), strict=True), strict=True)
        hints = [[seen.setdefault(hint, len(seen)) for hint in column] for seen, column in columns]
        self.rows.append(Example(tree.forms, torch.tensor(boundaries(tree)), torch.tensor(hints).T))


class TaggerObjective(nn.Module):
    """The outputs for the hints are not saved, so they cost nothing in parsing."""

    headline: str | None = None

    def __init__(self, config: PcfgConfig, tagger: BoundaryTagger, examples: Examples) -> None:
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
