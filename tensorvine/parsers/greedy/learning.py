"""Counts how often a word at each offset is another's head, and tunes each tag's length bounds.

Tag 0 stands for every unseen tag. Slot k + h - d is the offset of head h from dependent d, and
side 0 has the head on the left.
"""

from collections import Counter
from collections.abc import Mapping
from itertools import combinations, product
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.constraints.decisions import FREE, QUESTIONS
from tensorvine.parsers.base import State
from tensorvine.parsers.dependency.constraints import saved_tagger
from tensorvine.parsers.dependency.learning import DependencyLearner, head_scores, tuning_sentences
from tensorvine.parsers.greedy.config import GreedyConfig
from tensorvine.parsers.greedy.parser import Bounds, GreedyParser, GreedySearch, TagBatch
from tensorvine.treebank import Sentence

# The table grows with the square of this. Rarer tags are counted as unseen.
_MOST_TAGS = 255

Column = Int[np.ndarray, " words"]
_LENGTHS = (0, 1, 2, 3, 4, 5, 7, 10, 15, 25, 50)
_MOST_SWEEPS, _MOST_TUNED_TAGS = 3, 50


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


@torch.inference_mode()
def tuned_bounds(
    config: GreedyConfig, state: State, device: torch.device, dev: list[Sentence]
) -> dict[str, Tensor]:
    """Tune length bounds for each set of constraints that the model can be loaded with."""
    dev, search = tuning_sentences(dev), GreedySearch(config, state)
    free = search.batch(dev)
    gold = np.concatenate([sentence.known_heads() for sentence in dev])
    tuned = {"bounds.none": best_bounds(search, free, gold)}
    if config.questions:
        scores = head_scores(config, saved_tagger(config, state.weights, device), dev)
        for names in (own for size in (1, 2, 3) for own in combinations(QUESTIONS, size)):
            own = config.model_copy(update={"constraints": "+".join(names)})
            decided = own.thresholds(state.weights).decide(scores).relaxed(single_root=True)
            tuned[own.bounds_name] = best_bounds(search, free.under(decided), gold)
    return {name: torch.from_numpy(bounds) for name, bounds in tuned.items()}


def best_bounds(search: GreedySearch, batch: TagBatch, gold: Int[np.ndarray, " words"]) -> Bounds:
    """Move one bound at a time, from the commonest tag, if more heads come out right.

    Heads are counted after repair, which is what most users get.
    """
    bounds = search.loosest()
    tags = [tag for tag, _ in Counter(batch.tags.tolist()).most_common(_MOST_TUNED_TAGS)]
    for _ in range(_MOST_SWEEPS):
        before = bounds.copy()
        for place in product(tags, range(2), range(2)):
            gains = gains_by_length(search, batch, gold, bounds, place)
            bounds[place] = max([int(bounds[place]), *gains], key=gains.__getitem__)
        if (bounds == before).all():
            break
    return bounds


def gains_by_length(
    search: GreedySearch,
    batch: TagBatch,
    gold: Int[np.ndarray, " words"],
    bounds: Bounds,
    place: tuple[int, int, int],
) -> dict[int, int]:
    """Count how many more heads are right at each value of one bound than at its loosest.

    Only a sentence in which a word chose an arc past the bound need be parsed again.
    """
    (tag, role, side), bounds, k = place, bounds.copy(), int(search.loosest()[place])
    bounds[place] = k
    arcs = batch.arcs(search.run(batch, bounds, repair=False).heads)
    bounded = ((arcs.head_tags if role else batch.tags) == tag) & (arcs.sides == side)
    chosen = arcs.lengths * (bounded & (batch.forced == FREE))
    longest = np.maximum.reduceat(chosen, batch.starts[:-1])

    def right_heads(length: int, sentences: Bool[np.ndarray, " batch"]) -> int:
        if not sentences.any():
            return 0
        bounds[place] = length
        found = search.run(batch.only(sentences), bounds, repair=True).heads
        return int(np.count_nonzero(found == gold[np.repeat(sentences, np.diff(batch.starts))]))

    return {
        length: right_heads(length, longest > length) - right_heads(k, longest > length)
        for length in (k, *(own for own in reversed(_LENGTHS) if own < k))
    }


LEARNER = GreedyLearner
