"""Labelled bracket scores, as Sekine and Collins's EVALB counts them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from tensorvine.metrics.shares import MatchCounts, percent, precision_and_recall
from tensorvine.treebank import Phrase, Sentence, Word
from tensorvine.treebank.phrases import TRACE, over_kept_words, plain_label
from tensorvine.treebank.sentences import escaped, normalised


@dataclass(frozen=True)
class EvalbSettings:
    """What an EVALB parameter file holds. The defaults are those of its COLLINS.prm."""

    labelled: bool = True
    # A phrase with such a label is not counted, and a word with such a tag is removed.
    deleted: frozenset[str] = frozenset({"TOP", TRACE, ",", ":", "``", "''", "."})
    equal_labels: Mapping[str, str] = field(default_factory=lambda: {"PRT": "ADVP"})
    equal_words: Mapping[str, str] = field(default_factory=dict)
    # EVALB leaves out a sentence in which only one side tags a word as punctuation.
    gold_tags_decide: bool = True

    def __str__(self) -> str:
        conventions = [
            f"{'' if self.labelled else 'un'}labelled brackets, in sentences of every length",
            "function tags and an empty, TOP or ROOT top label ignored",
            *[f"deleted: {' '.join(sorted(self.deleted))}"] * bool(self.deleted),
            *(f"{a} = {b}" for a, b in {**self.equal_labels, **self.equal_words}.items() if a != b),
            "where the two sides differ in what is deleted, "
            + ("gold tags decide" if self.gold_tags_decide else "the sentence is an error"),
        ]
        return "; ".join(conventions)


class EvalbRow(NamedTuple):
    """One row of EVALB's table."""

    matched: int = 0
    gold: int = 0
    predicted: int = 0
    crossing: int = 0
    words: int = 0
    right_tags: int = 0


class BracketScores:
    """Accumulates the counts behind EVALB's summary."""

    def __init__(self, settings: EvalbSettings | None = None) -> None:
        self.settings = settings or EvalbSettings()
        self.total, self.sentences, self.exact, self.uncrossed = EvalbRow(), 0, 0, 0
        self.retagged = 0

    def add(self, gold: Sentence, predicted: Sentence) -> MatchCounts:
        """Count a pair of trees. If their words differ, raise `UserError` and count nothing."""
        tally = self.tally(gold, predicted)
        self.total = EvalbRow(*map(sum, zip(self.total, tally, strict=True)))
        self.sentences += 1
        self.exact += tally.matched == tally.gold == tally.predicted
        self.uncrossed += not tally.crossing
        return MatchCounts(*tally[:3])

    def percentages(self) -> dict[str, float]:
        return {
            **precision_and_recall(MatchCounts(*self.total[:3])),
            "exact_match": percent(self.exact, self.sentences),
            "no_crossing": percent(self.uncrossed, self.sentences),
            "tagging": percent(self.total.right_tags, self.total.words),
            **({"retagged": self.retagged} if self.retagged else {}),
        }

    def tally(self, gold: Sentence, predicted: Sentence) -> EvalbRow:
        in_gold, in_predicted = self._kept_words(gold, predicted)
        wanted, found = self._brackets(gold, in_gold), self._brackets(predicted, in_predicted)
        pairs = zip(_only(gold, in_gold), _only(predicted, in_predicted), strict=True)
        return EvalbRow(
            matched=(Counter(wanted) & Counter(found)).total(),
            gold=len(wanted),
            predicted=len(found),
            crossing=_crossing(wanted, found, sum(in_gold)),
            words=sum(in_gold),
            right_tags=sum(self._label(a.xpos) == self._label(b.xpos) for a, b in pairs),
        )

    def _label(self, label: str) -> str:
        return self.settings.equal_labels.get(label, label)

    def _forms(self, words: list[Word]) -> list[str]:
        forms = [escaped(normalised(word.form)) for word in words]
        return [self.settings.equal_words.get(form, form) for form in forms]

    def _kept_words(self, gold: Sentence, predicted: Sentence) -> tuple[list[bool], list[bool]]:
        in_gold, in_predicted = (
            [word.xpos not in self.settings.deleted for word in side.words]
            for side in (gold, predicted)
        )
        wanted = self._forms(_only(gold, in_gold))
        found = self._forms(_only(predicted, in_predicted))
        if wanted == found:
            return in_gold, in_predicted
        if self.settings.gold_tags_decide:
            wanted, found = self._forms(gold.words), self._forms(predicted.words)
            if wanted == found:
                self.retagged += 1
                return in_gold, in_gold
        name = f"the gold tree at {gold.source}:{gold.line}" if gold.line else "the gold tree"
        for ours, theirs in zip(wanted, found, strict=False):
            if ours != theirs:
                raise predicted.error(f"found {theirs!r} where {name} has {ours!r}")
        raise predicted.error(f"found {len(found)} words, but {name} has {len(wanted)}")

    def _brackets(self, tree: Sentence, kept: list[bool]) -> list[Phrase]:
        return [
            Phrase(self._label(plain_label(label)) * self.settings.labelled, first, last)
            for label, first, last in over_kept_words(tree.known_phrases(), kept)
            if plain_label(label) not in self.settings.deleted
        ]


def _only(tree: Sentence, kept: list[bool]) -> list[Word]:
    return [word for word, keep in zip(tree.words, kept, strict=True) if keep]


def _crossing(gold: list[Phrase], predicted: list[Phrase], words: int) -> int:
    """Count the predicted brackets that cross a gold one, in linear time."""
    # For the gap before each word, and after the last, the narrowest gold bracket across it.
    across: list[Phrase] = []
    around, opened = [Phrase("", -1, words)], 0
    for gap in range(words + 1):
        while around[-1].last < gap:
            around.pop()
        across.append(around[-1])
        while opened < len(gold) and gold[opened].first == gap:
            around.append(gold[opened])
            opened += 1
    return sum(
        across[first].last < last or across[last + 1].first > first for _, first, last in predicted
    )
