"""Edit scripts, which turn a form into its lemma, and their chances by analogy with known words.

A script is an edit at each end of a word. An edit of the beginning is written backwards, so that
the same code serves both.
"""

import os.path
import re
import unicodedata
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from difflib import SequenceMatcher

# The ending that is cut from a form, without its accents, and the one that is put in its place.
Edit = tuple[str, str]
NO_EDIT = ("", "")
ACCENTS = re.compile("[\u0300-\u036f]")

_LONGEST_CUT, _LONGEST_CONTEXT = 16, 8
# What a word with other features counts for, and what the next shorter ending does, in words.
_OTHER_FEATURES, _SHORTER = 0.1, 2.0


def bare(word: str) -> str:
    """Take the accents off a word, and keep its length."""
    if word.isascii():
        return word
    stripped = ACCENTS.sub("", unicodedata.normalize("NFD", word))
    return stripped if len(stripped) == len(word) else word


def shared_start(one: str, other: str) -> int:
    return len(os.path.commonprefix([one, other]))  # noqa: RUF071  (these are no paths)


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
    front = source[:start][::-1], lemma[:other_start][::-1]
    return front, (source[start + size :], lemma[other_start + size :])


class Analogies:
    """Counts the edits of the known words that end as a new one does."""

    def __init__(self, words: Iterable[tuple[str, Edit]]) -> None:
        """Take each bare form with its edit."""
        ordered = sorted((form[::-1], edit) for form, edit in words)
        self._keys, self._edits = [key for key, _ in ordered], [edit for _, edit in ordered]
        self._counts: dict[str, Counter[Edit]] = {}
        self._by_cut: dict[str, list[Edit]] = defaultdict(list)
        for edit in dict.fromkeys(self._edits):
            self._by_cut[edit[0]].append(edit)

    def chances(self, form: str, alike: "Analogies") -> dict[Edit, float]:
        """Estimate each fitting edit's probability, by interpolating over ever longer endings.

        `alike` holds those of the words that also have the bare form's features.
        """
        stems = range(len(form), max(0, len(form) - _LONGEST_CUT), -1)
        edits = [edit for stem in stems for edit in self._by_cut.get(form[stem:], ())]
        if len(edits) < 2:
            return dict.fromkeys(edits or [NO_EDIT], 1.0)
        chances, closest = [1 / len(edits)] * len(edits), alike._by_ending(form)
        for counts in self._by_ending(form):
            own = next(closest, {})
            votes = [own.get(edit, 0) + _OTHER_FEATURES * counts.get(edit, 0) for edit in edits]
            total = sum(votes) + _SHORTER
            chances = [(v + _SHORTER * c) / total for v, c in zip(votes, chances, strict=True)]
        return dict(zip(edits, chances, strict=True))

    def _by_ending(self, form: str) -> Iterator[dict[Edit, int]]:
        backwards = form[::-1]
        for size in range(min(len(form), _LONGEST_CONTEXT) + 1):
            key = backwards[:size]
            if key not in self._counts:
                first = bisect_left(self._keys, key)
                last = bisect_right(self._keys, key + "\U0010ffff", first)
                if first == last:
                    return
                self._counts[key] = Counter(self._edits[first:last])
            yield self._counts[key]
