"""Sorts words into classes that tell whether a period after or before them ends a sentence.

The classes are counted in plain text, so they need no annotation. As in Kiss and Strunk's Punkt,
an abbreviation is a short word that seldom lacks a period, and the case in which a word is
usually written says whether its capital opens a sentence.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from tensorvine.tokenizer.characters import Characters, Hashes, Indices

# A word of no class is 0. An opener often starts a sentence. A title is an abbreviation that leads
# up to a name or a number, so it hardly ever ends a sentence.
NAME, COMMON, OPENER, ABBREVIATION, TITLE = range(1, 6)
KINDS = {
    "names": NAME,
    "common words": COMMON,
    "openers": OPENER,
    "abbreviations": ABBREVIATION,
    "titles": TITLE,
}
_MOST_WORDS, _FEWEST_USES, _LONGEST_ABBREVIATION = 16_000, 3, 6
_MOST_COUNTED = 500_000
# A word, the end of a sentence before it, and a period after it with what follows that.
_WORD = re.compile(
    r"""(?:(^|[.?!]\s)[^\w.?!]{0,4})? (?<![\w.'\u2019@/-]) ([^\W\d_]{1,24}+) (?![\w-]|\.\w)
    (?=(\.) (?!\.) (?:\s{1,2}[(\[]?([^\W\d_]{1,24}|\d)|([,;:]))? |)""",
    re.VERBOSE,
)


class WordClasses:
    def __init__(self, rules: Iterable[Sequence[str]]) -> None:
        """Rules of other kinds are ignored."""
        self.words = {word: KINDS[own[0]] for own in rules if own[0] in KINDS for word in own[1:]}
        sizes = np.array(list(map(len, self.words)), int)
        characters, ends = Characters("".join(self.words)), sizes.cumsum()
        keys = characters.hashes(ends - sizes, ends)
        classes = np.array(list(self.words.values()), np.uint8)
        capital = characters.capitals(ends - sizes)
        # A word in lower case answers for its capitalised form too, unless that has its own class.
        self._keys, at = np.unique(keys, return_inverse=True)
        self._classes = np.zeros((len(self._keys) + 1, 2), np.uint8)
        self._classes[at[~capital]] = classes[~capital, None]
        self._classes[at[capital], 1] = classes[capital]

    def classes(self, words: Hashes, capital: np.ndarray) -> Indices:
        at = np.searchsorted(self._keys, words)
        known = np.append(self._keys, np.uint64(0))[at] == words
        return self._classes[at, capital.view(np.uint8)] * known


class WordCounts:
    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()
        self._openings: Counter[str] = Counter()
        # Of short words only. What follows the period is a word, "0", "," or nothing.
        self._periods: Counter[tuple[str, str]] = Counter()

    def add(self, text: str) -> None:
        found = _WORD.findall(". " + unicodedata.normalize("NFC", text))
        self._uses.update([own[1] for own in found])
        self._openings.update([own[1] for own in found if own[0]])
        self._periods.update(
            (word, "," if comma else "0" if following.isdigit() else following)
            for _, word, period, following, comma in found
            if period and len(word) <= _LONGEST_ABBREVIATION
        )
        for counts in (self._uses, self._openings, self._periods):
            if len(counts) > _MOST_COUNTED:
                kept = dict(counts.most_common(_MOST_COUNTED // 2))
                counts.clear()
                counts.update(kept)  # type: ignore[arg-type]

    def classes(self, annotated: Mapping[str, int]) -> dict[str, int]:
        """Class the commonest words. `annotated` counts a treebank's own abbreviations."""
        uses, openings = self._uses, self._openings
        classes: dict[str, int] = {}
        often = max(_FEWEST_USES, 2e-4 * openings.total())
        for word, count in uses.most_common():
            if count < _FEWEST_USES or len(classes) >= _MOST_WORDS:
                break
            lower, capital = word.lower(), word.capitalize()
            inside = uses[capital] - openings[capital]
            if lower == capital:
                classes[word] = COMMON
            elif inside > uses[lower] and inside > openings[capital] / 2:
                classes[capital] = NAME
                if word == lower:
                    classes[lower] = COMMON
            elif word in (lower, capital):
                classes[lower] = OPENER if openings[capital] >= max(often, inside) else COMMON
        return classes | self._abbreviations(classes, annotated)

    def _abbreviations(
        self, classes: Mapping[str, int], annotated: Mapping[str, int]
    ) -> dict[str, int]:
        sequels: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for (word, following), count in self._periods.items():
            sequels[word][_sequel(following, classes)] += count
        found = {}
        for word, own in sequels.items():
            uses, periods = self._uses[word], own.total()
            # Any word may end a sentence, and a name may open the next, so names count for less.
            inside = own["number"] + own["lower"] + (own["name"] + own["capital"]) / 2
            counted = inside >= 1.5 and inside >= uses / 5 and periods >= uses / 2
            if len(word) > 1 and (counted or annotated.get(word, 0) >= uses / 4):
                leads = own["name"] + own["capital"] + own["number"]
                found[word] = TITLE if leads >= 0.8 * periods else ABBREVIATION
        return found


def _sequel(word: str, classes: Mapping[str, int]) -> str:
    if word == "0":
        return "number"
    if word == "," or word[:1].islower():
        return "lower"
    if not word[:1].isupper():
        return "end"
    own = classes.get(word) or classes.get(word.lower(), NAME)
    return {NAME: "name", COMMON: "capital"}.get(own, "end")


def lexicon_rules(classes: Mapping[str, int]) -> list[tuple[str, ...]]:
    words = sorted(classes)
    return [(kind, *(w for w in words if classes[w] == own)) for kind, own in KINDS.items()]
