"""Chooses the tags and relations of a batch's trees so that they have no closed combination.

Each word first takes its likeliest tag and relation. Where those clash, the word that loses least
by it changes, until no change is worth its loss. Most sentences have no clash, and cost one check.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tensorvine.parsers.neural.combinations import ClosedTables

# What one closed combination costs, in nats. It is finite, so that every tree has a labelling.
PENALTY = 20.0
_ROUNDING = 1e-3

Words = Int[np.ndarray, " words"]


class Labels(NamedTuple):
    tags: Int[np.ndarray, "batch words"]
    relations: Int[np.ndarray, "batch words"]
    losses: Float[np.ndarray, " batch"]  # below the likeliest labels' score, penalties included
    clashed: Bool[np.ndarray, "batch words"]  # the words whose likeliest labels did


def best_labels(
    closed: ClosedTables | None,
    heads: Int[np.ndarray, "batch words"],
    tag_scores: Float[np.ndarray, "batch words tags"],
    relation_scores: Float[np.ndarray, "batch words relations"],
) -> Labels:
    """Label trees whose heads are as in CoNLL-U, with -1 on padding."""
    tags, relations = tag_scores.argmax(2), relation_scores.argmax(2)
    labels = Labels(tags, relations, np.zeros(len(heads)), np.zeros(heads.shape, bool))
    if closed is None:
        return labels
    labels.clashed[:] = _Forest(closed, heads, tags, relations).clashing().reshape(heads.shape)
    if len(rows := np.flatnonzero(labels.clashed.any(1))):
        forest = _Forest(closed, heads[rows], tags[rows], relations[rows])
        own = (
            scores[rows].reshape(-1, scores.shape[2]) for scores in (tag_scores, relation_scores)
        )
        losses = forest.mend(*own)
        labels.losses[rows] = losses.reshape(len(rows), -1).sum(1)
        tags[rows] = forest.tags.reshape(len(rows), -1)
        relations[rows] = forest.relations.reshape(len(rows), -1)
    return labels


class _Forest:
    """A batch's labelled trees, with all their words in one row."""

    def __init__(
        self, closed: ClosedTables, heads: np.ndarray, tags: np.ndarray, relations: np.ndarray
    ) -> None:
        self._closed, self.tags, self.relations = closed, tags.flatten(), relations.flatten()
        places = np.arange(heads.size).reshape(heads.shape)
        self._inside, self._attached = heads.ravel() >= 0, heads.ravel() > 0
        # A root stands in for its own head, and `_attached` masks what comes of that.
        self._heads = np.where(heads > 0, places[:, :1] + heads - 1, places).ravel()
        self._sides = (self._heads <= places.ravel()).astype(int)
        # How many dependents each word has of each relation.
        self._dependents = np.zeros((heads.size, len(closed.fixed)), np.float32)
        self._count(np.flatnonzero(self._attached), 1)

    def _count(self, words: Words, change: int) -> None:
        cells = self._heads[words] * self._dependents.shape[1] + self.relations[words]
        np.add.at(self._dependents.ravel(), cells, self._attached[words] * np.float32(change))

    def _clashes(self) -> tuple[Float[np.ndarray, " words"], Float[np.ndarray, " words"]]:
        """Count each word's clashes with its head, and those of its tag, side and siblings."""
        closed, own, heads = self._closed, self.relations, self._heads
        beside = np.einsum("wr,wr->w", self._dependents[heads], closed.beside[own])
        # Each of two words that clash has half of the blame.
        others = (beside - closed.beside[own, own]) / 2 * self._attached
        others += closed.side[own, self._sides]
        others += closed.tag[own, self.tags] * (self._dependents @ closed.fixed == 0)
        return closed.under[own, own[heads]] * self._attached, others * self._inside

    def clashing(self) -> Bool[np.ndarray, " words"]:
        with_head, others = self._clashes()
        found = with_head + others > 0
        found[self._heads[with_head > 0]] = True
        return found

    def mend(
        self,
        tag_scores: Float[np.ndarray, "words tags"],
        relation_scores: Float[np.ndarray, "words relations"],
    ) -> Float[np.ndarray, " words"]:
        """Change labels while that raises the score, and return what each word has lost."""
        every = np.arange(len(self.tags))

        def scores() -> np.ndarray:
            return tag_scores[every, self.tags] + relation_scores[every, self.relations]

        likeliest = scores()
        # A word that has changed may change back, once its neighbour has.
        while len(words := np.flatnonzero(self.clashing() | (scores() < likeliest))):
            offers = self._offers(words, tag_scores[words], relation_scores[words])
            now = offers[np.arange(len(words)), self.relations[words], self.tags[words]]
            offers = offers.reshape(len(words), -1)
            gains, choices = offers.max(1) - now, offers.argmax(1)
            chosen = self._independent(words, gains) & (gains > _ROUNDING)
            if not chosen.any():
                break
            words = words[chosen]
            self._count(words, -1)
            self.relations[words], self.tags[words] = divmod(choices[chosen], tag_scores.shape[1])
            self._count(words, 1)
        return likeliest - scores() + PENALTY * sum(self._clashes())

    def _offers(
        self,
        words: Words,
        tag_scores: Float[np.ndarray, "words tags"],
        relation_scores: Float[np.ndarray, "words relations"],
    ) -> Float[np.ndarray, "words relations tags"]:
        """Score each labelling of each of these words, while all other words keep theirs."""
        closed, heads, dependents = self._closed, self._heads[words], self._dependents[words]
        siblings = self._dependents[heads]
        siblings[np.arange(len(words)), self.relations[words]] -= 1
        upward = closed.under.T[self.relations[heads]] + siblings @ closed.beside
        # A head may owe its freedom of tag to this word alone.
        owing = closed.tag[self.relations[heads], self.tags[heads]] * (siblings @ closed.fixed == 0)
        upward += owing[:, None] * (1 - closed.fixed)
        clashes = upward * self._attached[words, None] + dependents @ closed.under
        clashes += closed.side.T[self._sides[words]]
        with_tags = closed.tag[:, : tag_scores.shape[1]]
        clashes = clashes[..., None] + with_tags * (dependents @ closed.fixed == 0)[:, None, None]
        return relation_scores[..., None] + tag_scores[:, None] - PENALTY * clashes

    def _independent(self, words: Words, gains: Float[np.ndarray, " words"]) -> np.ndarray:
        """Mark the words that gain more than their heads, their dependents and their siblings."""
        ranks, heads = gains.argsort(kind="stable").argsort(), self._heads[words]
        best = np.full(len(self.tags), -1)
        best[words] = ranks
        np.maximum.at(best, heads, ranks)
        return (best[words] == ranks) & (best[heads] == ranks)
