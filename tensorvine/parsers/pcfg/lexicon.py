"""log p(word | tag), with classes by shape and suffix for rare and unknown words."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from tensorvine.encoders.spelling import shape
from tensorvine.parsers.base import State
from tensorvine.treebank.sentences import normalised

# Words seen this often or less stand for unknown ones, and give the classes their tags.
_RARE = 2
# Words seen this often or less may also take their class's tags.
_UNSURE = 10
# Imagined counts: of a class for each of its words, and of a broader class for a narrower one.
_CLASS_WEIGHT, _BROADER_WEIGHT = 0.5, 3.0
# A class does not offer a tag less likely than this, as each one fills the chart.
_NEGLIGIBLE = 0.005

Class = tuple[str, ...]


def _classes(word: str) -> list[Class]:
    """List a word's classes, from the broadest to the narrowest."""
    form, lower = shape(word), word.lower()
    return [(), (form,), *((form, lower[-size:]) for size in (1, 2, 3) if size < len(word))]


class Lexicon:
    def __init__(self, state: State) -> None:
        words = state.vocabularies["words"]
        word, tag, count = state.weights["tagged_words"].numpy().T
        counts = np.zeros((len(words), len(state.vocabularies["tags"])))
        counts[word, tag] = count
        seen, self._tag_counts = counts.sum(1), counts.sum(0)
        self._words = {word: row for row, word in enumerate(words)}

        rare = np.flatnonzero(seen <= max(_RARE, seen.min()))
        self._classes, class_tags, class_seen = _class_tags(
            [words[row] for row in rare], counts[rare]
        )
        unsure = np.flatnonzero(seen <= _UNSURE)
        counts[unsure] += _CLASS_WEIGHT * class_tags[[self._class(words[row]) for row in unsure]]
        # By Bayes's rule, p(word | tag) = p(tag | word) count(word) / count(tag).
        tags = np.concatenate([counts / counts.sum(1, keepdims=True), class_tags])
        weights = tags * np.append(seen, class_seen)[:, None] / self._tag_counts
        self._scores = torch.from_numpy(weights).log()

    def _class(self, word: str) -> int:
        return next(self._classes[c] for c in reversed(_classes(word)) if c in self._classes)

    def _row(self, word: str) -> int:
        word = normalised(word)
        row = self._words.get(word, self._words.get(word.lower()))
        return len(self._words) + self._class(word) if row is None else row

    def scores(self, sentences: Sequence[Sequence[str]]) -> Float[Tensor, "batch words tags"]:
        lengths, known = np.array([len(words) for words in sentences]), self._words.get
        rows = np.zeros((len(lengths), lengths.max()), np.int64)
        rows[np.arange(lengths.max()) < lengths[:, None]] = [
            known(word) or self._row(word) for word in chain.from_iterable(sentences)
        ]
        return torch.nn.functional.embedding(torch.from_numpy(rows), self._scores)

    def likeliest_tags(self, words: Sequence[str]) -> list[int]:
        return (self.scores([words])[0].numpy() + np.log(self._tag_counts)).argmax(1).tolist()


def _class_tags(
    words: list[str], counts: NDArray[np.float64]
) -> tuple[dict[Class, int], NDArray[np.float64], NDArray[np.float64]]:
    """Return each class's row, the table of p(tag | class), and each class's count."""
    members: dict[Class, list[int]] = defaultdict(list)
    broader: dict[Class, Class] = {}
    for row, word in enumerate(words):
        classes = _classes(word)
        broader.update(zip(classes[1:], classes, strict=False))
        for each in classes:
            members[each].append(row)
    tags: dict[Class, NDArray[np.float64]] = {}
    seen = []
    for each, rows in members.items():  # a broader class was met first
        own = counts[rows].sum(0)
        seen.append(own.sum())
        own += _BROADER_WEIGHT * tags[broader[each]] if each else 0
        tags[each] = own / own.sum()
    table = np.array(list(tags.values()))
    table[table < _NEGLIGIBLE * table.max(1, keepdims=True)] = 0
    return (
        {each: row for row, each in enumerate(tags)},
        table / table.sum(1, keepdims=True),
        np.array(seen),
    )
