"""Sorts words into classes that tell whether a period after or before them ends a sentence.

The classes are counted in plain text, so they need no annotation. As in Kiss and Strunk's Punkt,
an abbreviation is a short word that seldom lacks a period, and the case in which a word is
usually written says whether its capital opens a sentence.
"""

import re
import unicodedata
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from tensorvine.tokenizer.characters import Characters, Hashes, Indices

# A word of no class is 0. An opener often starts a sentence. A title is an abbreviation that leads
# up to a name, so it hardly ever ends a sentence.
NAME, COMMON, OPENER, ABBREVIATION, TITLE = range(1, 6)
KINDS = {
    "names": NAME,
    "common words": COMMON,
    "openers": OPENER,
    "abbreviations": ABBREVIATION,
    "titles": TITLE,
}
# This kind of rule lists words such as "asked", which have a class as well.
SPEECH_WORDS = "speech words"
_MOST_WORDS, _FEWEST_USES, _LONGEST_ABBREVIATION = 16_000, 3, 6
_MOST_COUNTED = 500_000
# A word, the end of a sentence before it, and a period after it with what follows that.
_WORD = re.compile(
    r"""(?:(^|[.?!]\s)[^\w.?!]{0,4})? (?<![\w.'\u2019@/-]) ([^\W\d_]{1,24}+) (?![\w-]|\.\w)
    (?=(\.) (?!\.) (?:\s{1,2}[(\[]?([^\W\d_]{1,24}|\d)|([,;:]))? |)""",
    re.VERBOSE,
)

# A quotation that ends in a comma is followed by a speech tag, whose second word is counted.
_SPEECH = re.compile(r"""(?:,["'\u201d\u2019\xbb]|["\u201d\xbb],)\s\w+\s([^\W\d_]{2,24})\b""")


class WordClasses:
    def __init__(self, rules: Sequence[Sequence[str]]) -> None:
        """Rules of other kinds are ignored."""
        self.words = {word: KINDS[own[0]] for own in rules if own[0] in KINDS for word in own[1:]}
        self.speech_words = {word for own in rules if own[0] == SPEECH_WORDS for word in own[1:]}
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

    def of(self, word: str) -> int:
        return self.words.get(word) or self.words.get(word.lower(), 0)

    def shortens(self, word: str) -> bool:
        """Tell whether a much longer common word starts so, or ends in this one's last letter."""
        first, last = (bisect_left(self._common, word[:-1] + own) for own in ("", "\uffff"))
        return any(
            len(own) >= len(word) + 3 and word[-1] in (own[len(word) - 1], own[-1])
            for own in self._common[first:last]
        )

    @cached_property
    def _common(self) -> list[str]:
        return sorted(word for word, own in self.words.items() if own == COMMON)

    def classes(self, words: Hashes, capital: np.ndarray) -> Indices:
        at = np.searchsorted(self._keys, words)
        known = np.append(self._keys, np.uint64(0))[at] == words
        return self._classes[at, capital.view(np.uint8)] * known


class WordCounts:
    def __init__(self) -> None:
        self.uses: Counter[str] = Counter()
        self._in_tags: Counter[str] = Counter()
        self._openings: Counter[str] = Counter()
        # Of short words only. What follows the period is a word, "0", "," or nothing.
        self._periods: Counter[tuple[str, str]] = Counter()

    def add(self, text: str) -> None:
        text = unicodedata.normalize("NFC", text)
        found = _WORD.findall(". " + text)
        self._in_tags.update(filter(str.islower, _SPEECH.findall(text)))
        self.uses.update([own[1] for own in found])
        self._openings.update([own[1] for own in found if own[0]])
        self._periods.update(
            (word, "," if comma else "0" if following.isdigit() else following)
            for _, word, period, following, comma in found
            if period and len(word) <= _LONGEST_ABBREVIATION
        )
        for counts in (self.uses, self._in_tags, self._openings, self._periods):
            if len(counts) > _MOST_COUNTED:
                kept = dict(counts.most_common(_MOST_COUNTED // 2))
                counts.clear()
                counts.update(kept)  # type: ignore[arg-type]

    def speech_words(self) -> set[str]:
        return {w for w, count in self._in_tags.items() if count >= max(2, self.uses[w] / 100)}

    def classes(self, annotated: Mapping[str, int]) -> dict[str, int]:
        """Class the commonest words. `annotated` counts a treebank's own abbreviations."""
        found = self._abbreviations(self._by_case(self._openings), annotated)
        # The name after a title only seemed to open a sentence.
        openings = self._openings.copy()
        for (word, following), count in self._periods.items():
            if found.get(word) == TITLE:
                openings[following] -= count
        return self._by_case(+openings) | found

    def _by_case(self, openings: Counter[str]) -> dict[str, int]:
        uses = self.uses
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
                classes[lower] = OPENER if openings[capital] >= max(often, 2 * inside) else COMMON
        return classes

    def _abbreviations(
        self, classes: Mapping[str, int], annotated: Mapping[str, int]
    ) -> dict[str, int]:
        sequels: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for (word, following), count in self._periods.items():
            sequels[word][_sequel(following, classes)] += count
        found = {}
        for word, own in sequels.items():
            uses, periods = self.uses[word], own.total()
            # Any word may end a sentence, and a name may open the next, so names count for less.
            inside = own["number"] + own["lower"] + (own["name"] + own["capital"]) / 2
            counted = inside >= 1.5 and inside >= uses / 5 and periods >= uses / 2
            if len(word) > 1 and (counted or annotated.get(word, 0) >= uses / 4):
                # A word that often does without its period may well end a sentence.
                leads = own["name"] + own["capital"] >= max(0.6 * periods, uses / 2)
                found[word] = TITLE if leads else ABBREVIATION
        return found


def _sequel(word: str, classes: Mapping[str, int]) -> str:
    if word == "0" or (word and not word.strip("IVX")):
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
