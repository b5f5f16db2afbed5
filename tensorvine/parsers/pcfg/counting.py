"""Counts a treebank's productions and tagged words, from which every grammar is estimated."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

import torch

from tensorvine.parsers.base import State
from tensorvine.treebank import Sentence
from tensorvine.treebank.phrases import families, plain_label
from tensorvine.treebank.sentences import normalised

# A node's number is its tag's, or the number of tags plus its label's. This stands for the top.
TOP = -1
Name = tuple[bool, str] | None  # whether it is a phrase, and its label or tag


class Counts:
    def __init__(self) -> None:
        self._productions: Counter[tuple[Name, ...]] = Counter()
        self._tagged: Counter[tuple[str, str]] = Counter()

    def add(self, tree: Sentence) -> None:
        phrases = tree.known_phrases()
        names: list[Name] = [(False, word.xpos) for word in tree.words]
        names += [*((True, plain_label(phrase.label)) for phrase in phrases), None]
        for parent, node, children in families(phrases, len(tree)):
            self._productions[tuple(names[at] for at in (parent, node, *children))] += 1
        self._tagged.update((normalised(word.form), word.xpos) for word in tree.words)

    def state(self) -> State:
        names = sorted({name for nodes in self._productions for name in nodes if name})
        number = {None: TOP} | {name: index for index, name in enumerate(names)}
        words = {
            word: index for index, word in enumerate(dict.fromkeys(w for w, _ in self._tagged))
        }
        tagged = [(words[word], number[False, tag], n) for (word, tag), n in self._tagged.items()]
        weights = {
            "production_nodes": [number[name] for nodes in self._productions for name in nodes],
            "production_sizes": [len(nodes) for nodes in self._productions],
            "production_counts": list(self._productions.values()),
            "tagged_words": tagged,
        }
        vocabularies = {
            "tags": [name for is_phrase, name in names if not is_phrase],
            "labels": [name for is_phrase, name in names if is_phrase],
            "words": list(words),
        }
        return State({name: torch.tensor(rows) for name, rows in weights.items()}, vocabularies)


def productions(state: State) -> Iterator[tuple[list[int], int]]:
    """Yield each production's nodes (its parent, itself, then its children) and its count."""
    nodes = iter(state.weights["production_nodes"].tolist())
    sizes, counts = (state.weights[f"production_{part}"].tolist() for part in ("sizes", "counts"))
    return ((list(islice(nodes, size)), count) for size, count in zip(sizes, counts, strict=True))
