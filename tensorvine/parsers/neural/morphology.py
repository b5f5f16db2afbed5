"""Gives words their features and lemmas, once their tags and relations are chosen."""

from bisect import insort
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tensorvine.parsers.neural.combinations import ClosedTables, external_tag
from tensorvine.parsers.neural.labelling import PENALTY, Labels
from tensorvine.parsers.neural.lemmatizer import Lemmatizer
from tensorvine.treebank import Sentence, Word

# UD's relation between the parts of a word that was written with a space by mistake.
_GOES_WITH, _TYPO = "goeswith", "Typo=Yes"


class PredictedColumns(NamedTuple):
    """One sentence's columns, which may run on into its batch's padding."""

    upos: list[str]
    xpos: list[str]
    feats: list[str]
    heads: list[int]
    relations: list[str]


class Morphology:
    """`columns` says which of `lemma` and `feats` the model has learned."""

    def __init__(self, vocabularies: Mapping[str, list[str]], closed: Sequence[str]) -> None:
        learned = {"lemma": vocabularies["lexicon"], "feats": vocabularies["analyses"]}
        self.columns = {name for name, entries in learned.items() if entries}
        self._lemmas = Lemmatizer(learned["lemma"])
        pairs = [own.split("\t") for own in learned["feats"]]
        self._bundles = np.array([*(feats for _, feats in pairs), "_"], object)
        tags, relations = (vocabularies[name] or ["_"] for name in ("upos", "relations"))
        self._fits = np.array(tags)[:, None] == np.array([upos for upos, _ in pairs], str)
        external, places = np.unique([external_tag(*own) for own in pairs], return_inverse=True)
        self._closed = ClosedTables(closed, relations, external.tolist()).tag[:, places]

    def bundles(
        self, scores: Float[np.ndarray, "batch words analyses"], labels: Labels
    ) -> list[list[str]]:
        """Choose features that training saw with each word's tag, and that suit its relation."""
        if "feats" not in self.columns:
            return [[]] * len(scores)
        best, tags, relations = scores.argmax(2), labels.tags, labels.relations
        # Nearly always, the best of all will do.
        again = ~self._fits[tags, best] | (self._closed[relations, best] > 0)
        fits = self._fits[tags[again]]
        offers = np.where(fits, scores[again] - PENALTY * self._closed[relations[again]], -np.inf)
        best[again] = np.where(fits.any(1), offers.argmax(1), -1)
        return self._bundles[best].tolist()

    def filled(
        self, given: Sentence, found: PredictedColumns, replace: Collection[str]
    ) -> Sentence:
        """Copy a sentence with its predicted columns. Any LEMMA or FEATS of its own stay."""
        words, (upos, xpos, feats, heads, relations) = given.words, found
        kept = {"lemma": [w.lemma for w in words], "feats": [w.feats for w in words]}
        new = [own for own in self.columns if own in replace or kept[own].count("_") == len(words)]
        feats, lemmas = feats if "feats" in new else kept["feats"], kept["lemma"]
        if "lemma" in new:
            tagged = zip(given.forms, upos, xpos, feats, strict=False)
            lemmas = list(map(self._lemmas.__getitem__, tagged))
        columns = zip(words, lemmas, upos, xpos, feats, heads, relations, strict=False)
        words = [
            Word(w.form, lemma, tag, fine_tag, features, head, relation, w.deps, w.misc)
            for w, lemma, tag, fine_tag, features, head, relation in columns
        ]
        if new and _GOES_WITH in relations:
            _mark_split_words(words, new)
        return given.with_words(words)


def _mark_split_words(words: list[Word], columns: Collection[str]) -> None:
    """In UD, the first part of a split word is marked as a typo, and has all of its morphology."""
    for word in words:
        if word.head and word.deprel == _GOES_WITH:
            first = words[word.head - 1]
            if "lemma" in columns:
                word.lemma = "_"
            if "feats" in columns:
                word.feats = "_"
                if _TYPO not in first.feats and first.deprel != _GOES_WITH:
                    features = [own for own in first.feats.split("|") if own != "_"]
                    insort(features, _TYPO, key=str.lower)
                    first.feats = "|".join(features)
