"""Tokenizes passages of text a bounded batch at a time, and cuts each batch into sentences."""

import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tensorvine.tokenizer.network import MULTIWORD, PLACES, SENTENCE_ENDS, Tokenizer
from tensorvine.tokenizer.units import NOTHING, PARAGRAPH, SPACE, Flags, bounded, find_units
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.text import Passage

CHARACTERS_IN_BATCH = 150_000
WORDS_IN_GROUP = 30_000
RUN_WORDS = 200
# With no likely end of a sentence, a run grows to one of these sizes.
LONGEST_RUN_WORDS, LONGEST_RUN_CHARACTERS = 3000, 40_000
# How many tokens the network must have seen after a cut, in a paragraph that may go on.
_CONTEXT = 16


def best_closings(places: Float[np.ndarray, "units 4"], forced: Flags) -> Flags:
    """Find by Viterbi which units close a token, where a unit opens one if the last closed.

    Deciding one by one would leave half a decision, as in "week -ends". The last must be forced.
    """
    # Viterbi over two states needs only the lead of one over the other. A unit that stands
    # between spaces has no choice, and that is most of them in most languages.
    free = np.flatnonzero(~(forced & np.roll(forced, 1)))
    lead, pointers = np.inf, []
    for (inside, last, first, alone), must in zip(
        places[free].tolist(), forced[free].tolist(), strict=True
    ):
        opens = lead + first > inside, lead + alone > last
        pointers.append(opens)
        if must:
            lead = np.inf
        elif lead == np.inf:
            lead = alone - first
        else:
            lead = (lead + alone if opens[1] else last) - (lead + first if opens[0] else inside)
    state, path = True, []
    for opens in reversed(pointers):
        path.append(state)
        state = opens[state]
    closes = forced.copy()
    closes[free] |= np.array(path[::-1], bool)
    return closes


class Tokens:
    """Each array and list has an item for each token, unless it is named for words."""

    def __init__(self, passages: Sequence[Passage], tokenizer: Tokenizer) -> None:
        units = find_units([passage.text for passage in passages], tokenizer.cuts)
        scores = tokenizer.scores(units)
        forced = units.gaps == PARAGRAPH if tokenizer.spaces_in_words else units.gaps != NOTHING
        closes = best_closings(scores[:, PLACES], forced)
        opens = bounded(np.roll(closes, 1), units.starts)
        last = np.flatnonzero(np.roll(opens, -1))
        starts, ends, gaps = units.starts[opens], units.ends[last], units.gaps[last]

        text = units.text
        forms = [text[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
        if tokenizer.spaces_in_words:
            forms = [" ".join(form.split()) for form in forms]
        if not unicodedata.is_normalized("NFC", text):
            forms = [unicodedata.normalize("NFC", form) for form in forms]
        self._forms = forms
        self._spaces: list[bool] = (gaps >= SPACE).tolist()
        self.odds = scores[last, SENTENCE_ENDS]
        self.passage_ends: list[int] = (np.flatnonzero(gaps == PARAGRAPH) + 1).tolist()

        sizes = np.array([len(passage.text) + 1 for passage in passages])
        shifts = np.array([passage.offset for passage in passages]) - (sizes.cumsum() - sizes)
        shift = shifts.repeat(np.diff([0, *self.passage_ends]))
        self.starts: list[int] = (starts + shift).tolist()  # in their sources
        self.ends: list[int] = (ends + shift).tolist()

        flagged = np.flatnonzero(scores[last, MULTIWORD] > 0).tolist()
        self._expansions = {at: words for at in flagged if (words := tokenizer.expand(forms[at]))}
        counts = np.ones(len(forms), int)
        counts[list(self._expansions)] = list(map(len, self._expansions.values()))
        self.words_before: list[int] = [0, *counts.cumsum().tolist()]

    def words(self, first: int, last: int) -> tuple[list[str], list[float]]:
        """Return the words of the tokens `first:last`, and their odds of ending a sentence."""
        forms, odds = self._forms[first:last], self.odds[first:last].tolist()
        for at in reversed(range(len(forms))):
            if words := self._expansions.get(first + at):
                forms[at : at + 1] = words
                odds[at:at] = [-np.inf] * (len(words) - 1)
        return forms, odds

    def sentence(self, first: int, last: int, comments: list[str], source: str) -> Sentence:
        words: list[Word] = []
        multiword, written = [], []
        for at in range(first, last):
            form, misc = self._forms[at], f"TokenRange={self.starts[at]}:{self.ends[at]}"
            if self._spaces[at]:
                written.append(form + " ")
            else:
                written.append(form)
                misc = "SpaceAfter=No|" + misc
            if parts := self._expansions.get(at):
                numbers = f"{len(words) + 1}-{len(words) + len(parts)}"
                multiword.append((len(words), "\t".join([numbers, form, *"_" * 7, misc])))
                words += map(Word, parts)
            else:
                words.append(Word(form, "_", "_", "_", "_", None, "_", "_", misc))
        lines = [(0, line) for line in [*comments, "# text = " + "".join(written).rstrip()]]
        return Sentence(words, lines + multiword, source)


class Run(NamedTuple):
    """A paragraph, or some sentences of a long one."""

    forms: list[str]  # of words: multiword tokens are expanded
    odds: list[float]  # log odds that a sentence ends after each word; -inf where none may


class _RunPlace(NamedTuple):
    """Where a run lies among a batch's tokens."""

    first: int
    last: int
    passage: Passage
    is_first: bool  # in its passage


class TokenizedText(NamedTuple):
    """Some runs of tokens, in which the ends of the sentences are still to be chosen."""

    tokens: Tokens
    spans: list[_RunPlace]

    def runs(self) -> list[Run]:
        return [Run(*self.tokens.words(span.first, span.last)) for span in self.spans]

    def sentences(
        self, ids: Iterator[int], ends: list[list[int]] | None = None
    ) -> Iterator[Sentence]:
        """Cut the runs into sentences.

        Args:
            ids: The numbers for the sentences' `sent_id` comments.
            ends: For each run, the rising counts of words after which a sentence ends, the last
                included. Without them, sentences end where the tokenizer's odds are above 0.
        """
        cuts = self._likely_ends() if ends is None else map(self._in_tokens, self.spans, ends)
        for span, lasts in zip(self.spans, cuts, strict=True):
            passage = span.passage
            for first, last in pairwise(
                [span.first, *(lasts[-1:] if passage.one_sentence else lasts)]
            ):
                comments = []
                if span.is_first and first == span.first:
                    comments = [*passage.comments, *["# newpar"] * passage.opens_paragraph]
                comments.append(f"# sent_id = {next(ids)}")
                yield self.tokens.sentence(first, last, comments, passage.source)

    def _likely_ends(self) -> Iterator[list[int]]:
        likely = (np.flatnonzero(self.tokens.odds > 0) + 1).tolist()
        for first, last, *_ in self.spans:
            yield [*likely[bisect_right(likely, first) : bisect_left(likely, last)], last]

    def _in_tokens(self, span: _RunPlace, counts: list[int]) -> list[int]:
        before = self.tokens.words_before
        wanted = [before[span.first] + words for words in counts]
        ends = [bisect_left(before, words, span.first + 1, span.last) for words in wanted]
        if [before[end] for end in sorted({*ends, span.last})] != wanted:
            raise ValueError(f"expected rising ends of tokens, up to the run's, got {counts}")
        return ends


def tokenize(passages: Iterable[Passage], tokenizer: Tokenizer) -> Iterator[TokenizedText]:
    """Yield the text's runs, in groups of about `WORDS_IN_GROUP` words."""
    for tokens, spans in _batches(passages, tokenizer):
        groups = max(1, round(tokens.words_before[-1] / WORDS_IN_GROUP))
        edges = [len(spans) * group // groups for group in range(groups + 1)]
        for start, end in pairwise(edges):
            if start < end:
                yield TokenizedText(tokens, spans[start:end])


def _batches(
    passages: Iterable[Passage], tokenizer: Tokenizer
) -> Iterator[tuple[Tokens, list[_RunPlace]]]:
    held: list[Passage] = []
    size = 0
    for passage in passages:
        passage.check_encoding()
        goes_on = bool(held) and passage.continues(held[-1])
        if size >= CHARACTERS_IN_BATCH:
            tokens = Tokens(held, tokenizer)
            spans = list(_spans(tokens, held))
            held = _unfinished(tokens, spans, held[-1]) if goes_on else []
            size = sum(len(rest.text) for rest in held)
            yield tokens, spans
        if goes_on:
            held[-1] = held[-1]._replace(text=held[-1].text + passage.text)
        else:
            held.append(passage._replace(opens_paragraph=True))
        size += len(passage.text)
    if held:
        tokens = Tokens(held, tokenizer)
        yield tokens, list(_spans(tokens, held))


def _unfinished(tokens: Tokens, spans: list[_RunPlace], passage: Passage) -> list[Passage]:
    """Take back the last runs of a paragraph that goes on. Their text is read again."""
    span, total = spans.pop(), len(tokens.starts)
    opening = [0, *tokens.passage_ends][-2]
    near = tokens.ends[-1] - LONGEST_RUN_CHARACTERS // 4
    if span.first > max(opening, total - _CONTEXT) and tokens.starts[span.first] > near:
        span = spans.pop()
    if span.first == opening:
        return [passage]
    return [passage.after(tokens.starts[span.first] - passage.offset)]


def _spans(tokens: Tokens, passages: list[Passage]) -> Iterator[_RunPlace]:
    first = 0
    for passage, end in zip(passages, tokens.passage_ends, strict=True):
        opening = first
        while first < end:
            last = end if passage.one_sentence else _run_end(tokens, first, end)
            yield _RunPlace(first, last, passage, first == opening)
            first = last


def _run_end(tokens: Tokens, first: int, end: int) -> int:
    """Choose where to cut the run that starts at `first`, in a paragraph that stops at `end`."""
    before, farthest = tokens.words_before, tokens.starts[first] + LONGEST_RUN_CHARACTERS
    limit = bisect_right(tokens.ends, farthest, first + 1, end)
    limit = bisect_left(before, before[first] + LONGEST_RUN_WORDS, first + 1, limit)
    usual = bisect_left(before, before[first] + RUN_WORDS, first + 1, limit)
    if usual == end:
        return end
    odds, size = tokens.odds[first:limit], usual - first
    # The surest end in the second half, so that runs are not needlessly short, or else in all.
    for start in (size // 2, 0):
        if odds[best := start + int(odds[start:size].argmax())] > 0:
            return first + best + 1
    if len(likely := np.flatnonzero(odds > 0)):
        return first + int(likely[0]) + 1
    half = len(odds) // 2
    return end if limit == end else first + half + int(odds[half:].argmax()) + 1
