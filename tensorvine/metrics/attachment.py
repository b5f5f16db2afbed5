"""Dependency scores: the official UD ones, and Eisner and Smith's for partial parses."""

import unicodedata
from dataclasses import dataclass

from tensorvine.metrics.shares import MatchCounts, percent, precision_and_recall
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.sentences import check_same_forms

_UNIVERSAL_TAGS = frozenset(
    "ADJ ADP ADV AUX CCONJ DET INTJ NOUN NUM PART PRON PROPN PUNCT SCONJ SYM VERB X".split()  # noqa: SIM905
)


@dataclass
class AttachmentScores:
    """Accumulates the counts behind UAS, LAS and tagging accuracy."""

    sentences: int = 0
    words: int = 0
    right_heads: int = 0
    right_relations: int = 0
    right_tags: int = 0
    # The vine paper's arcs leave out those from the root and those to punctuation.
    gold_arcs: int = 0
    predicted_arcs: int = 0
    right_arcs: int = 0

    def add(self, gold: Sentence, predicted: Sentence) -> MatchCounts:
        """Count a pair with the same words and all their heads. Return its counts for LAS."""
        check_same_words(gold, predicted)
        gold.known_heads()
        predicted.known_heads()
        self.sentences += 1
        before = self.right_relations
        for wanted, found in zip(gold.words, predicted.words, strict=True):
            attached = wanted.head == found.head
            self.words += 1
            self.right_heads += attached
            self.right_relations += attached and _universal(wanted) == _universal(found)
            self.right_tags += wanted.upos == found.upos
            if not _is_punctuation(wanted):
                self.gold_arcs += wanted.head != 0
                self.predicted_arcs += found.head != 0
                self.right_arcs += attached and wanted.head != 0
        return MatchCounts(self.right_relations - before, len(gold), len(gold))

    def percentages(self) -> dict[str, float]:
        return {
            "uas": percent(self.right_heads, self.words),
            "las": percent(self.right_relations, self.words),
            "upos": percent(self.right_tags, self.words),
            **precision_and_recall(
                MatchCounts(self.right_arcs, self.gold_arcs, self.predicted_arcs)
            ),
        }


def check_same_words(gold: Sentence, predicted: Sentence) -> None:
    # As in the official scorer, spaces inside a form do not count.
    check_same_forms(gold, predicted, "gold sentence", lambda form: "".join(form.split()))


def _universal(word: Word) -> str:
    return word.deprel.partition(":")[0]


def _is_punctuation(word: Word) -> bool:
    """Decide by the tag in UD, and otherwise by the characters, as the CoNLL-X task did."""
    if word.upos in _UNIVERSAL_TAGS:
        return word.upos == "PUNCT"
    return all(unicodedata.category(character).startswith("P") for character in word.form)
