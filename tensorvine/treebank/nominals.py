"""Finds base noun phrases, which do not overlap, in a UD tree or among NP brackets.

A base noun phrase is a noun or pronoun with its determiners, adjectives, numbers, possessor and the
other parts of its name. It has no preposition or clause of the noun's, and no other conjunct.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from tensorvine.treebank.walking import depths_of

_NOMINAL_TAGS = {"NOUN", "PROPN", "PRON"}
_PARTS_OF_NAMES = {"compound", "flat", "fixed", "goeswith"}
_MODIFIERS = _PARTS_OF_NAMES | {"det", "amod", "nummod", "clf", "nmod:poss", "nmod:desc"}
# These belong to the phrase only where a modifier stands before them, as in "the then president".
_ENCLOSED = {"punct", "advmod", "nmod", "acl", "dep"}
# A modifier after the noun is made of these alone: "vin très bon", but not "men fond of wine".
_PLAIN = _MODIFIERS | {"advmod", "cc", "conj"}


class NounSpan(NamedTuple):
    """A noun phrase, as indices of words from 0. The last is included."""

    first: int
    last: int
    noun: int


def from_relations(
    heads: Sequence[int], relations: Sequence[str], tags: Sequence[str]
) -> list[NounSpan]:
    """Return the noun phrases of a UD tree in their order. Heads count from 0, with -1 for a root.

    Example:
        >>> from_relations([1, 2, -1], ["det", "nsubj", "root"], ["DET", "NOUN", "VERB"])
        [NounSpan(first=0, last=1, noun=1)]
    """
    kinds = [own if own in _MODIFIERS else own.partition(":")[0] for own in relations]
    depths, free = depths_of(heads), [True] * len(heads)

    def outwards(noun: int, step: int) -> Iterator[tuple[int, int]]:
        """Yield each next word under the noun, and the noun's child that it is under."""
        word = noun + step
        while 0 <= word < len(heads) and free[word] and word in depths:
            child = word
            while depths[child] > depths[noun] + 1:
                child = heads[child]
            if heads[child] != noun:
                return
            yield word, child
            word += step

    spans = []
    for noun in depths:
        if (
            not free[noun]
            or tags[noun] not in _NOMINAL_TAGS
            or kinds[noun] in ("fixed", "goeswith")
        ):
            continue
        first = last = noun
        for word, child in outwards(noun, -1):
            if kinds[child] in _MODIFIERS:
                first = word
            elif kinds[child] not in _ENCLOSED:
                break
        for child, branch in groupby(outwards(noun, 1), key=itemgetter(1)):
            words = [word for word, _ in branch]
            if kinds[child] in _PARTS_OF_NAMES and child in words:
                last = child
            elif kinds[child] in _MODIFIERS and all(kinds[word] in _PLAIN for word in words):
                last = words[-1]
            else:
                break
        free[first : last + 1] = [False] * (last + 1 - first)
        spans.append(NounSpan(first, last, noun))
    return sorted(spans)


def from_brackets(
    phrases: Sequence[tuple[str, int, int]], forms: Sequence[str], tags: Sequence[str]
) -> list[NounSpan]:
    """Return the NP brackets that hold no other, or that end in a word of their own.

    So "Bob 's dog" is one noun phrase, and "the dog in the yard" is two.
    """
    spans: list[NounSpan] = []
    for at, (label, first, last) in enumerate(phrases):
        if not _is_noun_phrase(label) or (spans and first <= spans[-1].last):
            continue
        inner = []
        for later in range(at + 1, len(phrases)):
            if phrases[later][1] > last:
                break
            inner.append(phrases[later])
        ends_in_word = any(map(str.isalnum, forms[last])) and all(own[2] < last for own in inner)
        if ends_in_word or not any(_is_noun_phrase(own[0]) for own in inner):
            nouns = [word for word in range(first, last + 1) if tags[word].startswith("N")]
            spans.append(NounSpan(first, last, nouns[-1] if nouns else last))
    return spans


def _is_noun_phrase(label: str) -> bool:
    return label == "NP" or label.startswith(("NP-", "NP="))
