"""Fits a phrase tree to projective dependencies, and binarises it outward from each head.

A phrase takes its right dependents and then its left ones. Until it has them all, its symbol is its
label and the side that it took last, so a tree has one derivation. Dependents that a head takes
outside any phrase of its own go under a symbol with no label, which is never written.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tensorvine.charts.headed.rules import LEFT, RIGHT, ROOT, UNARY
from tensorvine.metrics.brackets import EvalbSettings
from tensorvine.treebank import Sentence
from tensorvine.treebank.phrases import plain_label
from tensorvine.treebank.transforms import depth_first

BARE_WORD = ""
_PUNCTUATION = EvalbSettings().deleted

Labels = tuple[str, ...]  # of the phrases over one span, from the outermost


class Production(NamedTuple):
    """A `Rule` whose symbols are names, with the brackets that it writes."""

    kind: int
    parent: str
    head: str
    dependent: str = BARE_WORD
    brackets: Labels = ()


class DerivationStep(NamedTuple):
    """A production in the cell in which a head has so many dependents on each side."""

    head: int
    left: int
    right: int
    production: Production


class Fitting:
    """The tree's phrases that are a head with some of its nearest dependents.

    Another phrase is `moved` if only punctuation at its edges is in the way, and otherwise `lost`.
    """

    def __init__(self, tree: Sentence, heads: Sequence[int]) -> None:
        """`heads` are as in CoNLL-U. Everywhere else here, words count from 0."""
        words = range(len(tree))
        self._heads, self.moved, self.lost = heads, 0, 0
        self._order = [word - 1 for word in depth_first(heads)]
        self._rank = sorted(words, key=self._order.__getitem__)
        self._counted = [word.xpos not in _PUNCTUATION for word in tree.words]
        # Each head's dependents from the left, and the edges of each word's subtree.
        self.lefts: list[list[int]] = [[] for _ in words]
        self.rights: list[list[int]] = [[] for _ in words]
        self._first, self._last = list(words), list(words)
        for word, head in enumerate(heads):
            if head:
                (self.lefts if word < head - 1 else self.rights)[head - 1].append(word)
        for word in reversed(self._order):
            edges = self._span(word, len(self.lefts[word]), len(self.rights[word]))
            self._first[word], self._last[word] = edges
        # For each head, its cells that are phrases, from the narrowest.
        self.spines: list[dict[tuple[int, int], Labels]] = [{} for _ in words]
        for label, first, last in reversed(tree.known_phrases()):
            if not self._place(plain_label(label), first, last, exact=True):
                counted = [word for word in range(first, last + 1) if self._counted[word]]
                if counted and self._place(
                    plain_label(label), counted[0], counted[-1], exact=False
                ):
                    self.moved += 1
                else:
                    self.lost += 1

    def _span(self, head: int, left: int, right: int) -> tuple[int, int]:
        return (
            self._first[self.lefts[head][-left]] if left else head,
            self._last[self.rights[head][right - 1]] if right else head,
        )

    def _place(self, label: str, first: int, last: int, *, exact: bool) -> bool:
        head = self._order[min(self._rank[first : last + 1])]
        spine, lefts = self.spines[head], self.lefts[head]
        # A phrase that was moved may have grown, and this one must still hold it.
        inner = next(reversed(spine), (0, 0))
        left = max(inner[0], len(lefts) - bisect_left(lefts, first))
        right = max(inner[1], bisect_right(self.rights[head], last))
        start, end = self._span(head, left, right)
        if (start, end) != (first, last):
            if exact or start > first or end < last:
                return False
            if any(self._counted[start:first]) or any(self._counted[last + 1 : end + 1]):
                return False
        spine[left, right] = (label, *spine.get((left, right), ()))
        return True

    def steps(self) -> Iterator[DerivationStep]:
        """Yield the steps of the derivation, from the bottom up."""
        tops = [BARE_WORD] * len(self._order)
        for head in reversed(self._order):
            lefts, rights = self.lefts[head], self.rights[head]
            spine = {(0, 0): (), **self.spines[head]}
            spine.setdefault((len(lefts), len(rights)), ())
            left = right = 0
            symbol = BARE_WORD
            for cell, labels in spine.items():
                if cell == (0, 0):
                    symbol = labels[0] if labels else BARE_WORD
                    yield DerivationStep(
                        head, 0, 0, Production(UNARY, symbol, BARE_WORD, brackets=labels)
                    )
                while (left, right) != cell:
                    if right < cell[1]:
                        side, dependent, right = RIGHT, rights[right], right + 1
                    else:
                        side, dependent, left = LEFT, lefts[-1 - left], left + 1
                    closed = labels if (left, right) == cell else ()
                    lower = closed[-1] if closed else f"{''.join(labels[-1:])} {'<>'[side]}"
                    binary = Production(side, lower, symbol, tops[dependent], closed[-1:])
                    symbol = closed[0] if closed else lower
                    yield DerivationStep(head, left, right, binary)
                    yield DerivationStep(
                        head, left, right, Production(UNARY, symbol, lower, "", closed[:-1])
                    )
            tops[head] = symbol
            if not self._heads[head]:
                yield DerivationStep(head, left, right, Production(ROOT, BARE_WORD, symbol))


def glue(label: str) -> Iterator[Production]:
    """Yield enough rules to derive any dependency tree, with phrases of one label."""
    for head in (BARE_WORD, label):
        yield Production(UNARY, head, head)
        yield Production(ROOT, BARE_WORD, head)
        for dependent in (BARE_WORD, label):
            yield from (
                Production(side, label, head, dependent, (label,)) for side in (LEFT, RIGHT)
            )
