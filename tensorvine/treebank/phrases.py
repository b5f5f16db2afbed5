"""Transforms of phrase trees. A tree is a flat list, so none of them recurses."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate

from tensorvine.treebank.sentences import Phrase, Sentence

TRACE = "-NONE-"
_FUNCTION_TAGS = re.compile(r"(?<=.)[-=].*")


@lru_cache(maxsize=4096)
def plain_label(label: str) -> str:
    """Strip function tags and indices: NP-SBJ-1 and NP=2 become NP, but -LRB- stays whole."""
    return label if label.startswith("-") else _FUNCTION_TAGS.sub("", label)


def over_kept_words(phrases: Iterable[Phrase], kept: Sequence[bool]) -> list[Phrase]:
    """Renumber phrases for the words that are kept, and drop those left with none."""
    before = list(accumulate(kept, initial=0))
    return [
        Phrase(label, before[first], before[last + 1] - 1)
        for label, first, last in phrases
        if before[first] < before[last + 1]
    ]


def without_traces(sentence: Sentence) -> Sentence:
    kept = [word.xpos != TRACE for word in sentence.words]
    if all(kept):
        return sentence
    words = [word for word in sentence.words if word.xpos != TRACE]
    return replace(sentence, words=words, phrases=over_kept_words(sentence.known_phrases(), kept))


def families(phrases: Sequence[Phrase], words: int) -> Iterator[tuple[int, int, list[int]]]:
    """Yield (parent, phrase, children) for each phrase, bottom up, and last for the top.

    Nodes are numbered with words from 0 and phrases from `words`. The top and its parent are -1.
    """
    stack: list[tuple[int, list[int]]] = [(-1, [])]
    opened = 0
    for word in range(words):
        while opened < len(phrases) and phrases[opened].first == word:
            stack[-1][1].append(words + opened)
            stack.append((words + opened, []))
            opened += 1
        stack[-1][1].append(word)
        while len(stack) > 1 and phrases[stack[-1][0] - words].last == word:
            node, children = stack.pop()
            yield stack[-1][0], node, children
    yield -1, *stack[0]


def boundaries(sentence: Sentence) -> list[tuple[bool, bool, bool]]:
    """Return whether each word begins a phrase of several words, ends one, and is one itself."""
    phrases, size = sentence.known_phrases(), len(sentence)
    spans = {(first, last) for _, first, last in [*phrases, ("", 0, size - 1)] if first < last}
    begin, end = {first for first, _ in spans}, {last for _, last in spans}
    unary = {first for _, first, last in phrases if first == last}
    return [(word in begin, word in end, word in unary) for word in range(size)]
