"""Edit scripts, which turn a form into its lemma, and their chances by analogy with known words.

A script is an edit at each end of a word. An edit of the beginning is written backwards, so that
the same code serves both.
"""

import re
import unicodedata
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable
from difflib import SequenceMatcher

from tensorvine.treebank.surface import shared_start

# The ending that is cut from a form, without its accents, and the one that is put in its place.
Edit = tuple[str, str]
NO_EDIT = ("", "")
ACCENTS = re.compile("[\u0300-\u036f]")

_LONGEST_ENDING = 10
UNLIKELY = 1e-3
# What a word with other features counts for, and what the next shorter ending does, in words.
_OTHER_FEATURES, _SHORTER = 0.07, 2.0


def bare(word: str) -> str:
    """Take the accents off a word, and keep its length."""
    if word.isascii():
        return word
    stripped = ACCENTS.sub("", unicodedata.normalize("NFD", word))
    return stripped if len(stripped) == len(word) else word


def edit_script(form: str, lemma: str) -> tuple[Edit, Edit] | None:
    """Find the edits around the longest stretch that the two share, but for accents.

    A word that shares too little with its lemma, such as `went`, has none.
    """
    if form == lemma:
        return NO_EDIT, NO_EDIT
    source, target = bare(form), bare(lemma)
    start, other_start, size = 0, 0, shared_start(source, target)
    if 2 * size < min(len(source), len(target)):
        matcher = SequenceMatcher(None, source, target, autojunk=False)
        start, other_start, size = matcher.find_longest_match()
        if size < 2:
            return None
    # An accent that changes at the very end of the stem goes with the ending.
    last = range(max(1, size - 2), size)
    size = next((at for at in last if form[start + at] != lemma[other_start + at]), size)
    # An edit that undoubles a letter, as in `stopped`, must not apply to `peeped`.
    size -= size > 1 and source[start + size - 1] == source[start + size : start + size + 1]
    front = source[:start][::-1], lemma[:other_start][::-1]
    return front, (source[start + size :], lemma[other_start + size :])


class Analogies:
    """Estimates a new word's edit from those of the known words that end as it does."""

    def __init__(self, words: Iterable[tuple[str, str, Edit]]) -> None:
        """Take each bare form with its features and its edit."""
        ordered = sorted((form[::-1], details, edit) for form, details, edit in words)
        self._keys, self._words = [own[0] for own in ordered], [own[1:] for own in ordered]
        self._counts: dict[str, Counter[tuple[str, Edit]]] = {}
        self._chances: dict[tuple[str, str], dict[Edit, float]] = {}

    def chances(self, form: str, details: str) -> dict[Edit, float]:
        """Return the probability of each edit that fits a bare form, unless it is negligible."""
        key = form[: -_LONGEST_ENDING - 1 : -1]
        place = bisect_left(self._keys, key)
        neighbours = self._keys[max(0, place - 1) : place + 1]
        known = max([shared_start(key, own) for own in neighbours], default=0)
        found = self._by_ending(key[:known], details)
        return {edit: chance for edit, chance in found.items() if form.endswith(edit[0])}

    def _by_ending(self, key: str, details: str) -> dict[Edit, float]:
        """Interpolate the edits of the words that have this ending with those of a shorter one.

        An edit may cut more than the ending, and so may not fit the word.
        """
        if found := self._chances.get((key, details)):
            return found
        shorter = self._by_ending(key[:-1], details) if key else {NO_EDIT: 1.0}
        ending = key[::-1]
        votes = {
            edit: _SHORTER * chance
            for edit, chance in shorter.items()
            if ending.endswith(edit[0]) or edit[0].endswith(ending)
        }
        for (own, edit), count in self._counted(key).items():
            votes[edit] = votes.get(edit, 0) + count * (1 if own == details else _OTHER_FEATURES)
        total = sum(votes.values())
        found = {edit: own / total for edit, own in votes.items() if own > UNLIKELY * total}
        self._chances[key, details] = found
        return found

    def _counted(self, key: str) -> Counter[tuple[str, Edit]]:
        if key not in self._counts:
            first = bisect_left(self._keys, key)
            last = bisect_right(self._keys, key + "\U0010ffff", first)
            self._counts[key] = Counter(self._words[first:last])
        return self._counts[key]
