"""Dependency scores: the official UD ones, and Eisner and Smith's for partial parses."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import compress

from tensorvine.metrics.alignment import Pairing, WordAligner, unspaced
from tensorvine.metrics.shares import MatchCounts, percent, precision_and_recall
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.sentences import check_same_forms

_UNIVERSAL_TAGS = frozenset(
    "ADJ ADP ADV AUX CCONJ DET INTJ NOUN NUM PART PRON PROPN PUNCT SCONJ SYM VERB X".split()  # noqa: SIM905
)
# The next three lists are those of the CoNLL 2018 shared task, which UD's scorer has kept.
_UNIVERSAL_FEATURES = frozenset(
    """Abbr Animacy Aspect Case Definite Degree Evident Foreign Gender Mood NumType Number Person
    Polarity Polite Poss PronType Reflex Tense VerbForm Voice""".split()  # noqa: SIM905
)
_CONTENT_RELATIONS = frozenset(
    """acl advcl advmod amod appos ccomp compound conj csubj dep discourse dislocated expl fixed
    flat goeswith iobj list nmod nsubj nummod obj obl orphan parataxis reparandum root vocative
    xcomp""".split()  # noqa: SIM905
)
_FUNCTION_RELATIONS = frozenset(["aux", "case", "cc", "clf", "cop", "det", "mark"])
_OF_A_WORD = ("words", "upos", "xpos", "feats", "alltags", "lemmas", "uas", "las")


class AttachmentScores:
    """Accumulates the counts behind UD's metrics, from pairs of sentences with the same words."""

    def __init__(self) -> None:
        self.sentences = 0
        # Each metric's right words; and in each file, the words that some metrics are out of.
        self.right: Counter[str] = Counter()
        self.gold: Counter[str] = Counter()
        self.predicted: Counter[str] = Counter()

    @property
    def words(self) -> int:
        return self.gold["words"]

    @property
    def right_heads(self) -> int:
        return self.right["uas"]

    def add(self, gold: Sentence, predicted: Sentence) -> MatchCounts:
        """Count a pair with the same words and all their heads. Return its counts for LAS."""
        check_same_words(gold, predicted)
        gold.known_heads()
        predicted.known_heads()
        self._count_words([gold], [predicted])
        right = self._count_right(Pairing.word_for_word(gold, predicted))
        return MatchCounts(right, len(gold), len(gold))

    def percentages(self) -> dict[str, float]:
        arcs = MatchCounts(self.right["arcs"], self.gold["arcs"], self.predicted["arcs"])
        return {
            **self._f1(["uas", "las", "upos"], "words"),
            **precision_and_recall(arcs),
            **self._f1(["feats", "lemmas"], "words"),
        }

    def unannotated(self) -> list[str]:
        """List the metrics that say nothing, as one side has left their column empty."""
        return [own for own in ("feats", "lemmas") if not (self.gold[own] and self.predicted[own])]

    def _f1(self, names: Iterable[str], out_of: str) -> dict[str, float]:
        total = self.gold[out_of] + self.predicted[out_of]
        return {name: percent(2 * self.right[name], total) for name in names}

    def _count_words(self, gold: Sequence[Sentence], predicted: Sequence[Sentence]) -> None:
        self.sentences += len(gold)
        for counts, sentences in ((self.gold, gold), (self.predicted, predicted)):
            words = [word for sentence in sentences for word in sentence.words]
            counts["words"] += len(words)
            counts["content"] += sum([_relation(w.deprel) in _CONTENT_RELATIONS for w in words])
            counts["feats"] += any(word.feats != "_" for word in words)
            counts["lemmas"] += any(word.lemma != "_" for word in words)
            # The vine paper's arcs leave out those from the root and those to punctuation.
            counts["arcs"] += sum([w.head != 0 and not _is_punctuation(w) for w in words])

    def _count_right(self, gold: Pairing) -> int:
        """Count what is right of a gold sentence's words, and return the count for LAS."""
        right: list[str] = []
        ours = _function_words(gold.words)
        theirs: dict[int, dict[int, list[int]]] = {}  # of each predicted sentence that it meets
        for index, (wanted, partner) in enumerate(zip(gold.words, gold.partners, strict=True)):
            if partner is None:
                continue
            words, found = partner[0], partner[0][partner[1]]
            upos, xpos = wanted.upos == found.upos, wanted.xpos == found.xpos
            feats = _features(wanted.feats) == _features(found.feats)
            lemma = wanted.lemma in ("_", found.lemma)
            head = gold.partners[wanted.head - 1] if wanted.head else (words, -1)
            attached = head is not None and head[0] is words and head[1] + 1 == found.head
            relation, punctuation = _relation(wanted.deprel), _is_punctuation(wanted)
            labelled = attached and relation == _relation(found.deprel)
            content = labelled and relation in _CONTENT_RELATIONS
            right += compress(
                _OF_A_WORD,
                (True, upos, xpos, feats, upos and xpos and feats, lemma, attached, labelled),
            )
            if content:
                if id(words) not in theirs:
                    theirs[id(words)] = _function_words(words)
                morphology = (
                    upos
                    and feats
                    and _same_function_words(
                        gold, ours.get(index, []), words, theirs[id(words)].get(partner[1], [])
                    )
                )
                right += compress(("clas", "mlas", "blex"), (True, morphology, lemma))
            if attached and wanted.head and not punctuation:
                right.append("arcs")
            # The gold word says what is punctuation, where there is one.
            if found.head and punctuation != _is_punctuation(found):
                self.predicted["arcs"] += -1 if punctuation else 1
        self.right.update(right)
        return right.count("las")


class AlignedScores(AttachmentScores):
    """The same for two tokenisations of one text, with all the basic metrics of CoNLL 2018."""

    def __init__(self, *, stratified: bool = False) -> None:
        """If it is `stratified`, it keeps each stretch's counts for LAS in `strata`."""
        super().__init__()
        self.strata: list[MatchCounts] = []
        self._stratified, self._aligner = stratified, WordAligner()

    def add_stretch(self, gold: Sequence[Sentence], predicted: Sequence[Sentence]) -> None:
        """Count the next sentences of each file. The caller checks that the characters agree."""
        self._count_words(gold, predicted)
        if self._stratified:
            self.strata.append(MatchCounts(0, sum(map(len, gold)), sum(map(len, predicted))))
        self._count_settled(self._aligner.add(gold, predicted, len(self.strata) - 1))

    def finish(self) -> None:
        """Count the last words, whose alignment might have depended on what follows."""
        self._count_settled(self._aligner.finish())

    @property
    def retokenised(self) -> bool:
        """Whether the two files differ in their words or their sentences."""
        aligner = self._aligner
        words = {self.right["words"], self.gold["words"], self.predicted["words"]}
        sentences = {aligner.matched["sentences"], self.sentences}
        return len(words) > 1 or len({*sentences, aligner.predicted.counts["sentences"]}) > 1

    def all_percentages(self) -> dict[str, float]:
        aligner = self._aligner
        totals = aligner.gold.counts + aligner.predicted.counts
        return {
            **self.percentages(),
            **self._f1(["xpos", "alltags"], "words"),
            **self._f1(["clas", "mlas", "blex"], "content"),
            **self._f1(["words"], "words"),
            **{
                own: percent(2 * aligner.matched[own], totals[own])
                for own in ("tokens", "sentences")
            },
        }

    def _count_settled(self, settled: Iterable[Pairing]) -> None:
        for pairing in settled:
            right = self._count_right(pairing)
            if self._stratified:
                counts = self.strata[pairing.stretch]
                self.strata[pairing.stretch] = counts._replace(matched=counts.matched + right)


def check_same_words(gold: Sentence, predicted: Sentence) -> None:
    # As in the official scorer, spaces inside a form do not count.
    check_same_forms(gold, predicted, "gold sentence", unspaced)


@lru_cache(maxsize=1024)
def _relation(deprel: str) -> str:
    return deprel.partition(":")[0]


@lru_cache(maxsize=8192)
def _features(feats: str) -> list[str]:
    return sorted(own for own in feats.split("|") if own.partition("=")[0] in _UNIVERSAL_FEATURES)


def _function_words(words: list[Word]) -> dict[int, list[int]]:
    """Map the index of each word that has function words to theirs."""
    children: dict[int, list[int]] = {}
    for index, word in enumerate(words):
        if word.head and _relation(word.deprel) in _FUNCTION_RELATIONS:
            children.setdefault(word.head - 1, []).append(index)
    return children


def _same_function_words(
    gold: Pairing, wanted: list[int], words: list[Word], found: list[int]
) -> bool:
    """Tell whether the gold function words are aligned with those found, and labelled alike."""
    if len(wanted) != len(found):
        return False
    for ours, theirs in zip(wanted, found, strict=True):
        partner = gold.partners[ours]
        if partner is None or partner[0] is not words or partner[1] != theirs:
            return False
        if _labels(gold.words[ours]) != _labels(words[theirs]):
            return False
    return True


def _labels(word: Word) -> tuple[str, str, list[str]]:
    return _relation(word.deprel), word.upos, _features(word.feats)


def _is_punctuation(word: Word) -> bool:
    """Decide by the tag in UD, and otherwise by the characters, as the CoNLL-X task did."""
    if word.upos in _UNIVERSAL_TAGS:
        return word.upos == "PUNCT"
    return all(unicodedata.category(character).startswith("P") for character in word.form)
