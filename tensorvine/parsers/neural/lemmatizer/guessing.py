"""Guesses the lemma of a word that the treebank lacks, from the known words of its UPOS tag."""

import unicodedata
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from tensorvine.parsers.neural.lemmatizer.edits import (
    ACCENTS,
    NO_EDIT,
    UNLIKELY,
    Analogies,
    bare,
    edit_script,
)
from tensorvine.treebank.surface import shared_start

_KNOWN = 50.0  # how many times likelier a lemma is if the treebank has it
_TYPOS = 0.02  # the share of words whose beginning may differ from their lemma's by mistake
# A known form of the same stem lends its lemma with this weight, if the stem is this long.
_SAME_STEM, _SHORTEST_STEM = 1.0, 4
# The weight of a lemma if no known one has its accents, its last two letters or its last three.
_IF_UNLIKE = (0.03, 0.3, 0.6)


def _accents(word: str) -> str:
    return "" if word.isascii() else "".join(ACCENTS.findall(unicodedata.normalize("NFD", word)))


def _traits(lemma: str) -> tuple[str, str, str]:
    return _accents(lemma), lemma[-2:], lemma[-3:]


def _respelt_accents(pairs: list[tuple[str, str]]) -> dict[int, str]:
    """Find the accents that lemmas nearly always write as another, as Greek's grave is acute."""
    kept: Counter[str] = Counter()
    changed: Counter[tuple[str, str]] = Counter()
    for form, lemma in pairs:
        if written := _accents(form):
            wanted = _accents(lemma)
            kept.update(wanted)
            if len(written) == len(wanted):
                changed.update(zip(written, wanted, strict=True))
    return {
        ord(accent): other
        for (accent, other), count in sorted(changed.items(), key=lambda own: own[::-1])
        if count > 2 * kept[accent] + 2
    }


class Guesser:
    """All words are in lower case."""

    def __init__(self, words: set[tuple[str, str, str]], known: Mapping[str, str]) -> None:
        """Take each form with its features and its lemma, and each lemma by its bare spelling."""
        self._known = known
        self._lemmas = {bare(form): lemma for form, _, lemma in sorted(words)}
        self._forms = sorted(self._lemmas)
        scripts = [
            (bare(form), details, *script)
            for form, details, lemma in words
            if (script := edit_script(form, lemma))
        ]
        self._backs = Analogies((form, details, back) for form, details, _, back in scripts)
        self._fronts = None
        if sum(front != NO_EDIT for _, _, front, _ in scripts) > _TYPOS * len(scripts):
            self._fronts = Analogies((form[::-1], own, front) for form, own, front, _ in scripts)
        cuts = {back[0] for *_, back in scripts}
        self._endings = {cut[start:] for cut in cuts for start in range(len(cut) + 1)}
        traits = [_traits(lemma.lower()) for lemma in known.values()]
        self._traits = [Counter(own[at] for own in traits) for at in range(len(_IF_UNLIKE))]
        self._respelt = _respelt_accents([(form, lemma) for form, _, lemma in words])

    def __call__(self, form: str, details: str) -> str:
        plain = bare(form)
        beginnings = self._fronts.chances(plain[::-1], details) if self._fronts else {NO_EDIT: 1.0}
        endings = self._backs.chances(plain, details)
        scores: dict[str, float] = defaultdict(float)
        for (cut_front, add_front), front_chance in beginnings.items():
            for (cut_back, add_back), back_chance in endings.items():
                chance = front_chance * back_chance
                if chance > UNLIKELY and (stem := form[len(cut_front) : len(form) - len(cut_back)]):
                    lemma, weight = self._weighed(add_front[::-1] + stem + add_back)
                    scores[lemma] += chance * weight
        for ending, lemma in self._of_same_stem(plain):
            inflects = (own for (cut, _), own in endings.items() if cut and cut.endswith(ending))
            scores[lemma] += _SAME_STEM * sum(inflects)
        return max(scores, key=scores.__getitem__, default=form)

    def _weighed(self, lemma: str) -> tuple[str, float]:
        """Favour a known lemma, and after it one that is accented and ends as known ones do."""
        if known := self._known.get(bare(lemma)):
            return known.lower(), _KNOWN
        if not lemma.isascii():
            lemma = unicodedata.normalize(
                "NFC", unicodedata.normalize("NFD", lemma).translate(self._respelt)
            )
        weight = 1.0
        for counts, trait, if_new in zip(self._traits, _traits(lemma), _IF_UNLIKE, strict=True):
            weight *= (counts[trait] + if_new) / (counts[trait] + 1)
        return lemma, weight

    def _of_same_stem(self, form: str) -> Iterator[tuple[str, str]]:
        """Find known forms that differ from this one by an ending. Yield its own, and the lemma."""
        place = bisect_left(self._forms, form)
        for other in self._forms[max(0, place - 1) : place + 1]:
            stem, lemma = shared_start(form, other), self._lemmas[other]
            # What `wagers` keeps in its lemma is no ending, so that is not the lemma of `wages`.
            inflected = stem >= max(_SHORTEST_STEM, shared_start(other, bare(lemma)))
            if inflected and {form[stem:], other[stem:]} <= self._endings:
                yield form[stem:], lemma
