"""Counts how often a word of one tag, at each offset from a word of another, is its head.

Tag 0 stands for every unseen tag. Slot k + h - d is the offset of head h from dependent d, and
side 0 has the head on the left.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.parsers.base import State
from tensorvine.parsers.dependency.learning import DependencyLearner
from tensorvine.parsers.greedy.config import GreedyConfig
from tensorvine.parsers.greedy.parser import GreedyParser
from tensorvine.parsers.greedy.tuning import tuned_bounds
from tensorvine.treebank import Sentence

# The table grows with the square of this. Rarer tags are counted as unseen.
_MOST_TAGS = 255

Column = Int[np.ndarray, " words"]


class GreedyLearner(DependencyLearner):
    parser_class = GreedyParser
    config: GreedyConfig
    uses_dev = True  # for the length bounds, even with no tagger

    def __init__(self, config: GreedyConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self._bounds: dict[str, Tensor] = {}
        self._tags: dict[str, int] = {}
        self._relations: dict[str, int] = {}
        self._batches: list[Int[np.ndarray, "words 4"]] = []

    def check(self, sentence: Sentence) -> None:
        self.config.check_tags(sentence)
        sentence.known_heads()

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        tags, relations, rows = self._tags, self._relations, []
        for sentence in sentences:
            words = zip(self.config.tags_of(sentence), sentence.known_heads(), strict=True)
            for at, (tag, head) in enumerate(words):
                relation = relations.setdefault(sentence.words[at].deprel, len(relations))
                rows.append((tags.setdefault(tag, len(tags)), at, head and head - at - 1, relation))
        self._batches.append(np.array(rows))
        long_arcs = int((abs(self._batches[-1][:, 2]) > self.config.k).sum())
        return {"long_arcs": long_arcs, **super().learn(sentences)}

    def tune(self, dev: list[Sentence]) -> Mapping[str, float]:
        tuned = super().tune(dev)
        self._bounds = tuned_bounds(self.config, self.state(), self.device, dev)
        tightened = self._bounds[self.config.bounds_name] < self.config.k
        return {**tuned, "tightened_bounds": int(tightened.sum())}

    def state_without_tagger(self) -> State:
        tags, positions, offsets, relations = np.concatenate(self._batches).T
        commonest = np.argsort(-np.bincount(tags), kind="stable")[:_MOST_TAGS]
        numbers = np.zeros(len(self._tags), np.int64)
        numbers[commonest] = np.arange(1, len(commonest) + 1)
        tags, size = numbers[tags], len(commonest) + 1
        roots, words = (np.bincount(own, minlength=size) for own in (tags[offsets == 0], tags))
        tables = {
            "arcs": self._arc_weights(tags, positions, offsets, size).astype(np.float32),
            "roots": self._share(roots, words, roots.sum() / words.sum()).astype(np.float32),
            "relations": _commonest_relations(tags, offsets, relations, size),
        }
        names = list(self._tags)
        return State(
            {name: torch.from_numpy(table) for name, table in tables.items()} | self._bounds,
            {"tags": [names[tag] for tag in commonest], "relations": [*self._relations, "dep"]},
        )

    def _share(self, arcs: np.ndarray, pairs: np.ndarray, coarser: Any) -> np.ndarray:
        """Estimate arcs over pairs, with `smoothing` imagined pairs that follow `coarser`."""
        return (arcs + self.config.smoothing * coarser) / (pairs + self.config.smoothing)

    def _arc_weights(
        self, tags: Column, positions: Column, offsets: Column, size: int
    ) -> Float[np.ndarray, "dependents heads slots"]:
        k = self.config.k
        arcs, pairs = np.zeros((2, size, size, 2 * k + 1))
        for length in range(1, k + 1):
            later = np.flatnonzero(positions >= length)
            for dependent, offset in ((later, -length), (later - length, length)):
                kinds = tags[dependent] * size + tags[dependent + offset]
                for table, counted in ((pairs, None), (arcs, offsets[dependent] == offset)):
                    table[..., k + offset] = np.bincount(kinds, counted, size**2).reshape(size, -1)
        weights: Any = 0
        for unseen in ((0, 1), (1,), ()):
            own_arcs, own_pairs = (table.sum(unseen, keepdims=True) for table in (arcs, pairs))
            weights = self._share(own_arcs, own_pairs, weights)
        return weights


def _commonest_relations(
    tags: Column, offsets: Column, relations: Column, size: int
) -> Int[np.ndarray, "dependents heads+1 sides"]:
    """Tabulate relations by tags and side, backing off to the dependent. Head -1 is the root."""
    heads = tags[np.arange(len(tags)) + offsets]
    events = np.stack([tags, heads, offsets > 0, relations], 1)[offsets != 0]
    table = np.full((size, size + 1, 2), relations.max() + 1, np.int32)
    every = slice(None)
    for known in ((), (0, 2), (0, 1, 2)):
        rows, counts = np.unique(events[:, [*known, 3]], axis=0, return_counts=True)
        for *context, relation in rows[counts.argsort(kind="stable")].tolist():
            given = dict(zip(known, context, strict=True))
            table[tuple(given.get(axis, every) for axis in range(3))] = relation
    ((table[:, -1], _),) = Counter(relations[offsets == 0].tolist()).most_common(1)
    return table


LEARNER = GreedyLearner
