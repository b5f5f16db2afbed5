"""Aligns the words of two tokenisations of one text, as the CoNLL 2018 shared task's scorer does.

Two words are aligned if they cover the same characters, spaces aside. The words of a multiword
token have no characters of their own, so there the longest common subsequence of forms decides.
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.surface import written_tokens


def unspaced(text: str) -> str:
    """Drop the characters that a tokenizer need not keep."""
    return "".join(text.replace("\ufeff", "").split())


@dataclass(slots=True)
class Placed:
    """A word with the span of its token, in characters that are not spaces."""

    word: Word
    start: int
    end: int
    in_multiword: bool
    sentence: "Pairing"
    index: int

    @property
    def spelling(self) -> str:
        return (self.word.form if self.in_multiword else unspaced(self.word.form)).lower()


class Pairing:
    """A sentence's words. In a gold sentence, each gains the predicted word aligned with it."""

    def __init__(self, words: list[Word], stretch: int = 0) -> None:
        self.words, self.stretch = words, stretch
        # A partner is given as the words of its sentence, and its index among them.
        self.partners: list[tuple[list[Word], int] | None] = [None] * len(words)

    @staticmethod
    def word_for_word(gold: Sentence, predicted: Sentence) -> "Pairing":
        pairing = Pairing(gold.words)
        pairing.partners = [(predicted.words, index) for index in range(len(gold))]
        return pairing


class _Side:
    """What one of the two files has given, and is not yet aligned."""

    def __init__(self) -> None:
        self.end = 0
        self.words: deque[Placed] = deque()
        self.spans: dict[str, set[tuple[int, int]]] = {"tokens": set(), "sentences": set()}
        self.counts: Counter[str] = Counter()

    def add(self, sentence: Sentence, stretch: int) -> Pairing:
        pairing, first = Pairing(sentence.words, stretch), self.end
        words, tokens = enumerate(sentence.words), written_tokens(sentence)
        for token in tokens:
            span = self.end, self.end + len(unspaced(token.form))
            self.spans["tokens"].add(span)
            for index, word in islice(words, len(token.words) or 1):
                self.words.append(Placed(word, *span, bool(token.words), pairing, index))
            self.end = span[1]
        self.spans["sentences"].add((first, self.end))
        self.counts.update(tokens=len(tokens), sentences=1)
        return pairing


class WordAligner:
    """Is given both files a few sentences at a time, and holds only what is not yet aligned."""

    def __init__(self) -> None:
        self.gold, self.predicted = _Side(), _Side()
        self.matched: Counter[str] = Counter()  # tokens and sentences that both files have
        self._waiting: deque[Pairing] = deque()

    def add(
        self, gold: Iterable[Sentence], predicted: Iterable[Sentence], stretch: int
    ) -> Iterator[Pairing]:
        """Take the next sentences of each file, and yield the gold ones that are now settled."""
        self._waiting.extend(self.gold.add(sentence, stretch) for sentence in gold)
        for sentence in predicted:
            self.predicted.add(sentence, stretch)
        reached = min(self.gold.end, self.predicted.end)
        for name, spans in self.gold.spans.items():
            self.matched[name] += len(spans & self.predicted.spans[name])
            for side in (self.gold, self.predicted):
                side.spans[name] = {span for span in side.spans[name] if span[1] > reached}
        return self._settled(ended=False)

    def finish(self) -> Iterator[Pairing]:
        return self._settled(ended=True)

    def _settled(self, *, ended: bool) -> Iterator[Pairing]:
        gold, predicted = self.gold.words, self.predicted.words
        while gold and predicted:
            ours, theirs = gold[0], predicted[0]
            if ours.in_multiword or theirs.in_multiword:
                if not self._align_multiword(ended=ended):
                    break
            elif (ours.start, ours.end) == (theirs.start, theirs.end):
                _pair(gold.popleft(), predicted.popleft())
            else:
                (gold if ours.start <= theirs.start else predicted).popleft()
        unsettled = gold[0].sentence if gold and not ended else None
        while self._waiting and self._waiting[0] is not unsettled:
            yield self._waiting.popleft()

    def _align_multiword(self, *, ended: bool) -> bool:
        """Align the shortest span that no multiword token sticks out of, if all of it has come."""
        sides = self.gold.words, self.predicted.words
        opener = sides[0][0] if sides[0][0].in_multiword else sides[1][0]
        # An ordinary word that starts before the token is passed over.
        firsts = [int(not own[0].in_multiword and own[0].start < opener.start) for own in sides]
        stops, end = firsts.copy(), opener.end
        while True:
            nexts = [(own[stops[at]], at) for at, own in enumerate(sides) if stops[at] < len(own)]
            if len(nexts) < 2 and not ended:
                return False
            if not any(w.start < end if w.in_multiword else w.end <= end for w, _ in nexts):
                break
            word, side = min(nexts, key=lambda pair: pair[0].start)
            stops[side] += 1
            end = max(end, word.end) if word.in_multiword else end
        gold, predicted = (
            [own.popleft() for _ in range(stop)][first:]
            for own, first, stop in zip(sides, firsts, stops, strict=True)
        )
        spellings = ([word.spelling for word in own] for own in (gold, predicted))
        for ours, theirs in _common_subsequence(*spellings):
            _pair(gold[ours], predicted[theirs])
        return True


def _pair(gold: Placed, predicted: Placed) -> None:
    gold.sentence.partners[gold.index] = predicted.sentence.words, predicted.index


def _common_subsequence(first: list[str], second: list[str]) -> Iterator[tuple[int, int]]:
    """Yield the places of a longest one. A tie passes over a word of the first list."""
    longest = [[0] * (len(second) + 1) for _ in range(len(first) + 1)]
    for i in reversed(range(len(first))):
        for j in reversed(range(len(second))):
            without = max(longest[i + 1][j], longest[i][j + 1])
            longest[i][j] = longest[i + 1][j + 1] + 1 if first[i] == second[j] else without
    i = j = 0
    while i < len(first) and j < len(second):
        if first[i] == second[j]:
            yield i, j
            i, j = i + 1, j + 1
        elif longest[i][j] == longest[i + 1][j]:
            i += 1
        else:
            j += 1
