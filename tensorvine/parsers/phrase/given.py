"""The brackets that `--keep-phrases` holds a model to: their checks, cells and labels."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from tensorvine.distributions import WordMask
from tensorvine.errors import is_size
from tensorvine.treebank import Phrase, Sentence
from tensorvine.treebank.partial import ANY_LABEL
from tensorvine.treebank.phrases import plain_label
from tensorvine.treebank.sentences import TOP_LABELS

Span = tuple[int, int]  # the first and last word
# The model's labels that a span must have, from the top down. None stands for any label.
Pattern = tuple[str | None, ...]
_WILDCARDS = (ANY_LABEL, "_", "")
_NO_LABEL = "X"  # the Penn Treebank's label for what has no other


@dataclass(frozen=True)
class GivenPhrases:
    """What a sentence's input says of its tree. It is false if the input says nothing."""

    chains: dict[Span, list[str]]  # from the top down, with the spans in the order of a tree
    tags: list[str]  # "_" where there is none
    inventory: "Inventory"

    def __bool__(self) -> bool:
        return bool(self.chains) or any(tag != "_" for tag in self.tags)

    def written_into(self, tree: Sentence) -> Sentence:
        """Give a tree the labels and tags as they were written, and any bracket that it lacks.

        No phrase of the tree may cross a given one.
        """
        found: dict[Span, list[str]] = {}
        for label, first, last in tree.known_phrases():
            found.setdefault((first, last), []).append(label)
        for span, labels in self.chains.items():
            found[span] = self._merged(labels, found.get(span, []))
        phrases = [
            Phrase(label, *span) for span in sorted(found, key=_opening) for label in found[span]
        ]
        pairs = zip(self.tags, tree.words, strict=True)
        return tree.with_phrases([word.xpos if tag == "_" else tag for tag, word in pairs], phrases)

    def _merged(self, given: list[str], found: list[str]) -> list[str]:
        places, merged, taken = dict(matches(self.inventory.pattern(given), found)), [], 0
        for at, label in enumerate(given):
            own = _NO_LABEL
            if at in places:
                merged += found[taken : places[at]]
                own, taken = found[places[at]], places[at] + 1
            elif taken < min([len(found), *(place for i, place in places.items() if i > at)]):
                own, taken = found[taken], taken + 1  # the user's label overrules the model's
            merged.append(own if label in _WILDCARDS else label)
        return merged + found[taken:]


class Inventory:
    """A model's tags and labels, by which it reads what a user has given."""

    def __init__(self, tags: Iterable[str], labels: Iterable[str]) -> None:
        self.tags, self.labels = {tag: at for at, tag in enumerate(tags)}, frozenset(labels)

    def pattern(self, labels: Iterable[str]) -> Pattern:
        """Drop function tags. A label that the model lacks can hold it only to a span."""
        return tuple(own if own in self.labels else None for own in map(plain_label, labels))

    def given(self, sentence: Sentence) -> GivenPhrases:
        """Check a sentence's phrases, which may be in any order, and group them by span."""
        if sentence.phrases is None:
            return GivenPhrases({}, ["_"] * len(sentence), self)
        chains: dict[Span, list[str]] = {}
        for phrase in sentence.phrases:
            label, first, last = _checked(phrase, sentence)
            if label not in TOP_LABELS or (first, last) != (0, len(sentence) - 1):
                chains.setdefault((first, last), []).append(label)
        tags = [word.xpos for word in sentence.words]
        for at, tag in enumerate(tags):
            # Only the model can tell that (NP dogs) is a phrase, and (NNS dogs) a tagged word.
            if tag not in self.tags and (tag == ANY_LABEL or plain_label(tag) in self.labels):
                chains.setdefault((at, at), []).append(tag)
                tags[at] = "_"
        chains = {span: chains[span] for span in sorted(chains, key=_opening)}
        _check_nesting(chains, sentence)
        unknown = {
            own
            for labels in chains.values()
            for own in labels
            if plain_label(own) not in self.labels
        }
        for name in sorted((unknown | set(tags).difference(self.tags)).difference(_WILDCARDS)):
            # It may be a word that has been taken for a label. Python shows this once for each.
            problem = f"the model has no tag or label {name!r:.30}, so it is only copied"
            warnings.warn(f"{problem}; a bracket with no label starts with '(? '", stacklevel=1)
        return GivenPhrases(chains, tags, self)


def _opening(span: Span) -> Span:
    return span[0], -span[1]


def _checked(phrase: object, sentence: Sentence) -> Phrase:
    if isinstance(phrase, tuple) and len(phrase) == 3 and isinstance(phrase[0], str):
        label, first, last = phrase
        if is_size(first, 0) and is_size(last, first) and last < len(sentence):
            return Phrase(label, int(first), int(last))
    expected = f"a Phrase(label, first, last) with 0 <= first <= last < {len(sentence)}"
    raise sentence.error(f"expected {expected}, found {phrase!r:.80}")


def _check_nesting(spans: Iterable[Span], sentence: Sentence) -> None:
    around: list[Span] = []
    for span in spans:
        while around and around[-1][1] < span[0]:
            around.pop()
        if around and around[-1][1] < span[1]:
            raise sentence.error(f"the given phrases over the words {around[-1]} and {span} cross")
        around.append(span)


def matches(pattern: Pattern, chain: Sequence[str]) -> list[tuple[int, int]]:
    """Pair as many of a pattern's places as can be with those of a chain, in order, and high up."""
    best: list[list[tuple[int, int]]] = [[] for _ in range(len(chain) + 1)]
    for at in reversed(range(len(pattern))):
        below = best.copy()
        for place in reversed(range(len(chain))):
            paired = [(at, place), *below[place + 1]] if pattern[at] in (None, chain[place]) else []
            best[place] = max(paired, best[place + 1], below[place], key=len)
    return best[0]


def uncrossed(spans: Iterable[Span], words: int) -> Bool[np.ndarray, "first last"]:
    """Tell which cells cross none of the spans. A binary tree of such cells has all the spans."""
    allowed = np.ones((words, words), bool)
    for first, last in spans:
        allowed[:first, first:last] = allowed[first + 1 : last + 1, last + 1 :] = False
    return allowed


def opened(mask: WordMask, kept: Sequence[GivenPhrases]) -> WordMask:
    """Let the words do what the given phrases show them to do, whatever the tagger thinks."""
    spans = [(row, *span) for row, given in enumerate(kept) for span in given.chains]
    if not spans:
        return mask
    row, first, last = np.array(spans).T
    begin, end, unary = (part.clone() for part in mask)
    wide = first < last
    begin[row[wide], first[wide]] = end[row[wide], last[wide]] = True
    unary[row[~wide], first[~wide]] = True
    return WordMask(begin, end, unary)
