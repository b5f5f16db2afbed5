"""A treebank as numbers, with its trees fitted to the chart."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorvine.parsers.dependency.given_heads import fitted
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.network import NeuralVocabularies
from tensorvine.treebank import Sentence, Word, lift
from tensorvine.treebank.text import starts_paragraph

_PARAGRAPH_WORDS, _MOST_FEATS = 80, 300


class GoldColumns(NamedTuple):
    """-1 is unknown, or padding."""

    heads: Int[Tensor, "batch words"]
    fitted_heads: Int[Tensor, "batch words"]
    relations: Int[Tensor, "batch words"]
    upos: Int[Tensor, "batch words"]
    xpos: Int[Tensor, "batch words"]
    feats: Int[Tensor, "batch words"]
    inside: Bool[Tensor, "batch words"]


class NeuralExamples:
    def __init__(self, config: NeuralConfig) -> None:
        self._config = config
        self.forms: list[list[str]] = []
        self._answers: list[Int[np.ndarray, "6 words"]] = []
        self.paragraphs: list[range] = []  # short runs of sentences
        self._paragraph_words = 0
        self.upos: dict[str, int] = {}
        self.xpos: dict[str, int] = {}
        self.feats: dict[str, int] = {}
        self.relations: dict[str, int] = {}
        self._of_roots: set[str] = set()
        self._of_arcs: set[str] = set()

    def start_from(self, earlier: NeuralVocabularies) -> None:
        """Number an earlier model's names as it did, before any sentence is added."""
        _numbered(earlier.upos, self.upos)
        _numbered(earlier.xpos, self.xpos)
        _numbered(earlier.relations, self.relations)
        _numbered(earlier.analyses if self._config.morphology else [], self.feats)
        self._of_roots.update(earlier.of_roots)
        self._of_arcs.update(earlier.of_arcs)

    def vocabularies(self) -> NeuralVocabularies:
        return NeuralVocabularies(
            list(self.upos),
            list(self.xpos),
            list(self.relations),
            of_roots=sorted(self._of_roots - {"_"}),
            of_arcs=sorted(self._of_arcs - {"_"}),
            analyses=list(self.feats) if self._config.morphology else [],
        )

    def add(self, sentence: Sentence) -> Counter[str]:
        """Crossing arcs are lifted, and heads that the chart cannot hold are summed over.

        Gives the count of each. Lifting needs the whole tree, so with gaps, all are summed over.
        With the key `crossing`, every arc inside the bound stays.
        """
        config, given = self._config, sentence.heads
        lifted = given if None in given or config.crossing else lift(sentence.known_heads())
        if config.crossing:
            kept = _inside(given, config.bound(len(given)))
        else:
            kept = fitted(lifted, config.k, single_root=config.single_root)
        self._add(sentence, kept)
        counts = Counter(lifted_arcs=0, long_arcs=0, other_summed_heads=0, unknown_heads=0)
        for word, (head, moved, left) in enumerate(zip(given, lifted, kept, strict=True), start=1):
            counts["unknown_heads"] += head is None
            counts["lifted_arcs"] += moved != head
            if left is None and moved is not None:
                too_long = moved and abs(moved - word) > config.bound(len(given))
                counts["long_arcs" if too_long else "other_summed_heads"] += 1
        return counts

    def _add(self, sentence: Sentence, kept: Sequence[int | None]) -> None:
        row, words = len(self.forms), sentence.words
        self._paragraph_words += len(words)
        if not row or starts_paragraph(sentence) or self._paragraph_words > _PARAGRAPH_WORDS:
            self.paragraphs.append(range(row, row))
            self._paragraph_words = len(words)
        self.paragraphs[-1] = range(self.paragraphs[-1].start, row + 1)
        relations = ["_" if word.head is None else word.deprel for word in words]
        for word, relation in zip(words, relations, strict=True):
            (self._of_arcs if word.head else self._of_roots).add(relation)
        columns = [
            [-1 if head is None else head for head in sentence.heads],
            [-1 if head is None else head for head in kept],
            _numbered(relations, self.relations),
            _numbered([word.upos for word in words], self.upos),
            _numbered([word.xpos for word in words], self.xpos),
            self._numbered_feats(words),
        ]
        self.forms.append(sentence.forms)
        self._answers.append(np.array(columns, np.int32))

    def _numbered_feats(self, words: list[Word]) -> list[int]:
        """`_` means that a word has no features, unless no word of its sentence has any."""
        feats = [word.feats for word in words]
        if not self._config.morphology:
            return _numbered(feats, self.feats, _MOST_FEATS)
        if set(feats) != {"_"}:
            feats = [f"{word.upos}\t{word.feats}" for word in words]
        return _numbered(feats, self.feats)

    def batch(self, runs: list[range], device: torch.device) -> tuple[list[list[str]], GoldColumns]:
        """Join the sentences of each run, and return the forms and gold columns of the batch."""
        forms = [[form for row in rows for form in self.forms[row]] for rows in runs]
        table = np.full((7, len(runs), max(map(len, forms))), -1)
        for at, rows in enumerate(runs):
            start = 0
            for row in rows:
                own = table[:, at, start : start + len(self.forms[row])]
                own[:6], own[6] = self._answers[row], 1
                own[:2] += start * (own[:2] > 0)
                start += own.shape[1]
        *columns, inside = torch.from_numpy(table).to(device)
        return forms, GoldColumns._make([*columns, inside > 0])


def _inside(heads: Sequence[int | None], k: int) -> list[int | None]:
    return [None if head and abs(head - at) > k else head for at, head in enumerate(heads, start=1)]


def _numbered(values: list[str], numbers: dict[str, int], most: float = np.inf) -> list[int]:
    """Number the values. `_` is unknown, or -1, as is a new value once there are `most`."""
    for value in values:
        if value != "_" and len(numbers) < most:
            numbers.setdefault(value, len(numbers))
    return [numbers.get(value, -1) for value in values]
