"""A treebank's tagged words with their lemmas, and the lemmas of other words by analogy.

A word that the treebank has takes its lemma there. Any other takes the edit script that is
likeliest for its tags and its spelling, with a strong preference for one that gives a known lemma.
"""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from tensorvine.parsers.neural.lemmatizer.edits import bare
from tensorvine.parsers.neural.lemmatizer.guessing import Guesser
from tensorvine.treebank import Word

MOST_ENTRIES = 100_000
_REMEMBERED = 1 << 17
# A tag whose lemmas keep the form's capitals this often, as names do, keeps them for all words.
_ALWAYS = 0.9


class Entry(NamedTuple):
    upos: str
    details: str  # FEATS, or XPOS for a word without features
    form: str
    lemma: str


def _details(xpos: str, feats: str) -> str:
    return xpos if feats == "_" else feats


class LexiconCounts:
    """What training counts. Each stored line has two tags, and then its entries, all tab-separated.

    An entry is a form, its lemma or nothing if that is the same, and its count.
    """

    def __init__(self, earlier: Sequence[str] = ()) -> None:
        self._counts = Counter(dict(_entries(earlier)))

    def add(self, words: Iterable[Word]) -> None:
        self._counts.update(
            Entry(
                word.upos,
                _details(word.xpos, word.feats),
                _composed(word.form),
                _composed(word.lemma),
            )
            for word in words
            if word.lemma != "_"
        )

    def lines(self) -> list[str]:
        lines: dict[tuple[str, str], list[str]] = {}
        for (upos, details, form, lemma), count in sorted(self._counts.most_common(MOST_ENTRIES)):
            line = lines.setdefault((upos, details), [upos, details])
            line += form, lemma * (lemma != form), str(count)
        return list(map("\t".join, lines.values()))


def _entries(lines: Iterable[str]) -> Iterator[tuple[Entry, int]]:
    for line in lines:
        upos, details, *fields = line.split("\t")
        for form, lemma, count in zip(fields[::3], fields[1::3], fields[2::3], strict=True):
            yield Entry(upos, details, form, lemma or form), int(count)


def _composed(word: str) -> str:
    return word if word.isascii() else unicodedata.normalize("NFC", word)


def _as_written(lemma: str, form: str) -> str:
    """Give a lower-case lemma the form's capitals, as far as the two are alike."""
    if lemma == form.lower():
        return form
    if form.isupper() and len(form) > 1:
        return lemma.upper()
    letters = list(lemma)
    for at, (ours, theirs) in enumerate(zip(lemma, form, strict=False)):
        if bare(ours) != bare(theirs.lower()):
            break
        letters[at] = ours.upper() if theirs.isupper() else ours
    return "".join(letters)


_CASINGS: tuple[Callable[[str, str], str], ...] = (
    _as_written,
    lambda lemma, _: lemma,
    lambda lemma, _: lemma[:1].upper() + lemma[1:],
)


def _shape(form: str) -> tuple[bool, bool, bool]:
    return form.islower(), form.istitle(), form.isupper()


class _PartOfSpeech:
    """The entries of one UPOS tag. Whatever only new words need is built for the first of them."""

    def __init__(self, entries: Iterable[tuple[Entry, int]]) -> None:
        # The commonest come last, so that they win in each table.
        self._entries = [entry for entry, _ in sorted(entries, key=lambda own: own[1])]
        self._lemmas: dict[tuple[str, str | None], str] = {}
        for _, details, form, lemma in self._entries:
            self._lemmas[form, details] = self._lemmas[form, None] = lemma
        self._casings: dict[tuple[bool, ...], tuple[int, float]] = {}

    @cached_property
    def _in_lower_case(self) -> dict[str, str]:
        return {bare(entry.form.lower()): entry.lemma for entry in self._entries}

    @cached_property
    def _known(self) -> dict[str, str]:
        return {bare(entry.lemma.lower()): entry.lemma for entry in self._entries}

    def lemma(self, form: str, details: str) -> str:
        if found := self._lemmas.get((form, details)) or self._lemmas.get((form, None)):
            return found
        lower = form.lower()
        known = self._lemmas.get((lower, details)) or self._in_lower_case.get(bare(lower))
        guess = known or self._guesser(lower, details)
        known = known or self._known.get(bare(guess))
        casing, share = self._casing(_shape(form))
        if known and (known != known.lower() or share < _ALWAYS):
            return known
        return _CASINGS[casing](known or guess, form)

    @cached_property
    def _guesser(self) -> Guesser:
        words = {(own.form.lower(), own.details, own.lemma.lower()) for own in self._entries}
        return Guesser(words, self._known)

    def _casing(self, shape: tuple[bool, ...]) -> tuple[int, float]:
        """Find which of `_CASINGS` is most often right for forms of this shape, and how often."""
        if shape not in self._casings:
            pairs = [(own.form, own.lemma) for own in self._entries if _shape(own.form) == shape]
            right = [
                sum(cased(own.lower(), form) == own for form, own in pairs) for cased in _CASINGS
            ]
            self._casings[shape] = right.index(max(right)), max(right) / (len(pairs) + 1)
        return self._casings[shape]


class Lemmatizer(dict[tuple[str, str, str, str], str]):
    """Maps a form, its UPOS, its XPOS and its FEATS to a lemma, and remembers the latest."""

    def __init__(self, lines: Sequence[str]) -> None:
        """`lines` is what `LexiconCounts.lines` gave."""
        self._lines = lines
        self._parts: dict[str, _PartOfSpeech] = {}

    def __missing__(self, word: tuple[str, str, str, str]) -> str:
        form, upos, xpos, feats = word
        if upos not in self._parts:
            own = (line for line in self._lines if line.startswith(upos + "\t"))
            self._parts[upos] = _PartOfSpeech(_entries(own))
        if len(self) >= _REMEMBERED:
            self.clear()
        lemma = self[word] = self._parts[upos].lemma(_composed(form), _details(xpos, feats))
        return lemma
