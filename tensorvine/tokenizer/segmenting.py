"""Tokenizes passages of text a bounded batch at a time, and cuts each batch into sentences."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tensorvine.errors import UserError
from tensorvine.tokenizer.lines import LINE_CONTEXT
from tensorvine.tokenizer.matching import Exceptions
from tensorvine.tokenizer.network import Tokenizer
from tensorvine.tokenizer.tokens import Tokens
from tensorvine.treebank import Sentence
from tensorvine.treebank.text import Passage

CHARACTERS_IN_BATCH = 150_000
WORDS_IN_GROUP = 30_000
RUN_WORDS = 200
# With no likely end of a sentence, a run grows to one of these sizes.
LONGEST_RUN_WORDS, LONGEST_RUN_CHARACTERS = 3000, 40_000
LONGEST_SENTENCE = 1_000_000  # in characters, of a passage that is to be one sentence
_NO_EXCEPTIONS = Exceptions()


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
            for first, last in pairwise([span.first, *lasts]):
                opens = span.is_first and first == span.first and passage.opens_paragraph
                comments = [*["# newpar"] * opens, f"# sent_id = {next(ids)}"]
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


def tokenize(
    passages: Iterable[Passage], tokenizer: Tokenizer, exceptions: Exceptions = _NO_EXCEPTIONS
) -> Iterator[TokenizedText]:
    """Yield the text's runs, in groups of about `WORDS_IN_GROUP` words."""
    read = partial(Tokens, tokenizer=tokenizer, exceptions=exceptions)
    for tokens, spans in _batches(passages, read):
        groups = max(1, round(tokens.words_before[-1] / WORDS_IN_GROUP))
        edges = [len(spans) * group // groups for group in range(groups + 1)]
        for start, end in pairwise(edges):
            if start < end:
                yield TokenizedText(tokens, spans[start:end])


class _Stretch(NamedTuple):
    """What is still to be tokenized of a paragraph, after `resume` characters that are done."""

    passage: Passage
    resume: int = 0


_Batch = tuple[Tokens, list[_RunPlace]]


def _batches(passages: Iterable[Passage], read: Callable[..., Tokens]) -> Iterator[_Batch]:
    """Batch whole paragraphs. Only one that fills a batch is cut, where its own text decides."""
    held: list[_Stretch] = []
    size, limit = 0, CHARACTERS_IN_BATCH
    for passage in passages:
        passage.check_encoding()
        if held and passage.continues(held[-1].passage):
            earlier, resume = held[-1]
            held[-1] = _Stretch(earlier._replace(text=earlier.text + passage.text), resume)
        elif passage.text and not passage.text.isspace():
            if size >= CHARACTERS_IN_BATCH or (held and held[0].resume):
                yield _batch(held, read)
                held, size = [], 0
            held.append(_Stretch(passage._replace(opens_paragraph=True)))
            limit = CHARACTERS_IN_BATCH
        else:
            continue
        size += len(passage.text)
        whole, resume = held[-1]
        if whole.one_sentence and len(whole.text) > LONGEST_SENTENCE:
            problem = f"this is to be one sentence, but has over {LONGEST_SENTENCE:,} characters"
            raise UserError(
                f"{problem}; --from paragraphs finds sentences", whole.source, whole.line
            )
        while not whole.one_sentence and len(whole.text) > resume + limit:
            if whole.text[:limit].isspace() and not resume:
                limit *= 2
                continue
            if len(held) > 1:
                yield _batch(held[:-1], read)
            tokens, spans = _finished(_Stretch(whole, resume), limit, read)
            if spans:
                yield tokens, spans
                resume = tokens.starts[spans[-1].last] - whole.offset
                if resume > LINE_CONTEXT:
                    whole, resume = whole.after(resume - LINE_CONTEXT), LINE_CONTEXT
            limit = CHARACTERS_IN_BATCH if spans else 2 * limit
            held, size = [_Stretch(whole, resume)], len(whole.text)
    if held:
        yield _batch(held, read)


def _finished(stretch: _Stretch, size: int, read: Callable[..., Tokens]) -> _Batch:
    """Tokenize the start of a paragraph, and keep the runs that the rest of it cannot change."""
    passage, resume = stretch
    text = passage.text[: resume + size]
    tokens, spans = _batch([_Stretch(passage._replace(text=text), resume)], read)
    safe = passage.offset + len(text) - LINE_CONTEXT
    return tokens, [span for span in spans[:-1] if tokens.ends[span.last - 1] <= safe]


def _batch(stretches: list[_Stretch], read: Callable[..., Tokens]) -> _Batch:
    passages, resume = [stretch.passage for stretch in stretches], stretches[0].resume
    tokens, spans = read(passages, resume=resume), []
    first = bisect_left(tokens.starts, passages[0].offset + resume, 0, tokens.passage_ends[0])
    opening = 0
    for passage, end in zip(passages, tokens.passage_ends, strict=True):
        while first < end:
            last = end if passage.one_sentence else _run_end(tokens, first, end)
            spans.append(_RunPlace(first, last, passage, first == opening))
            first = last
        opening = end
    return tokens, spans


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
