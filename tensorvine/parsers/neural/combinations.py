"""Learns which combinations of tags and relations a treebank all but never has.

A combination is closed if it is far rarer than chance would make it, and the treebank is large
enough to show that. So the rules of UD, such as one subject to a verb, need not be written here.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, product

import numpy as np

from tensorvine.treebank import Sentence

# Each kind pairs a word's relation with one other thing: the word's tag, the side of its head that
# it is on, the relation of its head, or that of another dependent of its head.
TAG, SIDE, UNDER, BESIDE = "tag", "side", "under", "beside"
SIDES = ("before", "after")
# In UD, the first word of a fixed expression has its own tag, and the whole's is its `ExtPos`.
FIXED = "fixed"
_EXTERNAL_TAG = re.compile(r"(?:^|\|)ExtPos=([^|]+)")
# Chance must give at least this many, and the treebank may have this share of them.
_LEAST_EXPECTED, _SLIPS = 5.0, 0.002
# For each word of new text, how many right combinations may turn out to be closed.
_WRONGLY_CLOSED = 0.003

Combination = tuple[str, str, str]  # the kind, the relation, and the other thing


def universal(relation: str) -> str:
    return relation.partition(":")[0]


def external_tag(upos: str, feats: str) -> str:
    """Return the part of speech that a word has in its sentence's syntax."""
    return found[1] if "ExtPos" in feats and (found := _EXTERNAL_TAG.search(feats)) else upos


class CombinationCounts:
    def __init__(self) -> None:
        self._counts: Counter[Combination] = Counter()

    def add(self, sentence: Sentence) -> None:
        self._counts.update(own for own in _combinations(sentence) if "_" not in own)

    def closed(self, earlier: Sequence[str] = ()) -> list[str]:
        """List the closed combinations, each as its three parts with tabs between.

        What an `earlier` model closed stays closed unless these trees have it. If they have much
        of it, as those of another language would, none of it stays.
        """
        found = self._rare(self._counts)
        # A rare subtype, such as csubj:pass, is also closed where its whole relation is.
        pooled: Counter[Combination] = Counter()
        for own, count in self._counts.items():
            pooled[_without_subtypes(own)] += count
        rare = self._rare(pooled)
        found |= {own for own in _possible(self._counts) if _without_subtypes(own) in rare}
        before = {(kind, one, other) for kind, one, other in (own.split("\t") for own in earlier)}
        words = sum(count for (kind, *_), count in self._counts.items() if kind == SIDE)
        if sum(self._counts[own] == 1 for own in before) <= _WRONGLY_CLOSED * words:
            # The earlier treebank knew its own relations better.
            known = {relation for _, relation, _ in before}
            found = {own for own in found if own[1] not in known} | (before - self._counts.keys())
        return sorted(map("\t".join, found))

    @staticmethod
    def _rare(counts: Counter[Combination]) -> set[Combination]:
        # How many words have each relation, each tag and each side.
        words: Counter[tuple[str, str]] = Counter()
        for (kind, relation, other), count in counts.items():
            if kind in (TAG, SIDE):
                words[kind, other] += count
            if kind == SIDE:
                words[UNDER, relation] += count
                words[BESIDE, relation] += count
        total = sum(words[SIDE, side] for side in SIDES)
        expected = {
            (kind, relation, other): words[UNDER, relation] * words[kind, other] / total
            for kind, relation, other in _possible(counts)
        }
        # New text has unseen combinations about as often as the treebank has lone ones (Good and
        # Turing), so a small treebank needs stronger evidence.
        lone = sorted((n for own, n in expected.items() if counts[own] == 1), reverse=True)
        least = max([_LEAST_EXPECTED, *lone[int(_WRONGLY_CLOSED * total) :][:1]])
        return {own for own, n in expected.items() if n >= least and counts[own] <= _SLIPS * n}


def _combinations(sentence: Sentence) -> Iterator[Combination]:
    words, dependents = sentence.words, defaultdict(list)
    for word in words:
        if word.head is not None:
            dependents[word.head].append(word.deprel)
    for number, word in enumerate(words, start=1):
        if word.head is None:
            continue
        yield SIDE, word.deprel, SIDES[word.head < number]
        if word.head:
            yield UNDER, word.deprel, words[word.head - 1].deprel
        if "ExtPos" in word.feats or FIXED not in map(universal, dependents[number]):
            yield TAG, word.deprel, external_tag(word.upos, word.feats)
        for one, other in combinations(Counter(dependents[number]), 2):
            yield from ((BESIDE, one, other), (BESIDE, other, one))
        yield from ((BESIDE, own, own) for own, n in Counter(dependents[number]).items() if n > 1)


def _without_subtypes(combination: Combination) -> Combination:
    kind, relation, other = combination
    return kind, universal(relation), universal(other) if kind in (UNDER, BESIDE) else other


def _possible(seen: Iterable[Combination]) -> Iterator[Combination]:
    relations = {relation for kind, relation, _ in seen if kind == SIDE}
    tags = {tag for kind, _, tag in seen if kind == TAG}
    for kind, others in ((TAG, tags), (SIDE, SIDES), (UNDER, relations), (BESIDE, relations)):
        yield from product([kind], relations, others)


class ClosedTables:
    """1 marks a closed combination. Each table has a row for each of the model's relations."""

    def __init__(
        self, closed: Iterable[str], relations: Sequence[str], tags: Sequence[str]
    ) -> None:
        pairs = set(closed)

        def table(kind: str, others: Sequence[str]) -> np.ndarray:
            rows = [[f"{kind}\t{own}\t{other}" in pairs for other in others] for own in relations]
            return np.array(rows, np.float32)

        self.tag, self.side = table(TAG, tags), table(SIDE, SIDES)
        self.under, self.beside = table(UNDER, relations), table(BESIDE, relations)
        self.beside = np.maximum(self.beside, self.beside.T)
        self.fixed = np.array([universal(own) == FIXED for own in relations], np.float32)
