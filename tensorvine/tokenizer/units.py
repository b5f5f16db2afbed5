"""Cuts text into units: the stretches inside which no token ends.

A unit is a run of digits or of letters, an address, or any other one character with its marks.
A Chinese or Japanese character is a unit by itself. So the network takes about a step a word.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from tensorvine.encoders.kin import Kin
from tensorvine.tokenizer import characters as kinds
from tensorvine.tokenizer.addresses import addresses
from tensorvine.tokenizer.characters import Characters, Indices, code_points, marks_in

Flags = Bool[np.ndarray, " items"]

# What follows a unit. A wrap is a line break in a script that has no spaces.
NOTHING, WRAP, SPACE, PARAGRAPH = range(4)
# About the most characters in a unit or a token, so that memory is bounded on any input.
LONGEST = 2048


class Units(NamedTuple):
    text: str  # the paragraphs, each with one space after it
    codes: Indices  # of the text
    characters: Characters  # with kin in the place of the marks that the model does not know
    starts: Indices
    ends: Indices
    gaps: Indices

    def form(self, unit: int) -> str:
        return self.text[self.starts[unit] : self.ends[unit]]

    def paragraph_ends(self) -> Indices:
        """Count the units up to the end of each paragraph."""
        return np.flatnonzero(self.gaps == PARAGRAPH) + 1


class Cuts:
    """Runs of letters in which the treebank may end a token, as in "a|lot", given in parts."""

    def __init__(self, runs: Iterable[Sequence[str]] = (), *, caseless: bool = False) -> None:
        """`caseless` lets a token end after any letter that has no case, as in Thai."""
        self.caseless = caseless
        runs = list(runs)
        sizes = np.array([sum(map(len, parts)) for parts in runs], int)
        characters = Characters("".join(map("".join, runs)))
        self._hashes = characters.hashes(sizes.cumsum() - sizes, sizes.cumsum())
        places = (np.cumsum(list(map(len, parts[:-1]))).tolist() for parts in runs)
        self._places = dict(zip(self._hashes.tolist(), places, strict=True))

    def inside(self, characters: Characters, starts: Indices, ends: Indices) -> Indices:
        hashes = characters.hashes(starts, ends)
        found = np.flatnonzero(np.isin(hashes, self._hashes))
        runs = zip(starts[found].tolist(), hashes[found].tolist(), strict=True)
        return np.array([start + at for start, run in runs for at in self._places[run]], int)


def before(values: np.ndarray, steps: int = 1) -> np.ndarray:
    """Give each item the value of an earlier one. The last item stands before the first."""
    return np.concatenate([values[-steps:], values[:-steps]])


def after(values: np.ndarray, steps: int = 1) -> np.ndarray:
    return before(values, -steps)


def latest(flags: Flags) -> Indices:
    """Find for each item the nearest flagged one that is not after it."""
    return np.maximum.accumulate(np.arange(len(flags)) * flags)


def bounded(opens: Flags, places: Indices) -> Flags:
    """Mark the items that open a group, once the groups that are too long have been cut."""
    part = (places - places[latest(opens)]) // LONGEST
    return opens | (part > np.roll(part, 1))


def find_units(
    paragraphs: Sequence[str], cuts: Cuts, kin: Kin | None = None, more_edges: Sequence[int] = ()
) -> Units:
    """Cut paragraphs into units. Each paragraph must hold more than spaces."""
    text = " ".join([*paragraphs, ""])
    codes = code_points(text)
    characters = Characters(kin.text(text, marks_in(codes)) if kin else text)
    # Spaces are units too until the end, so that each unit ends where the next one starts.
    clusters = np.flatnonzero(bounded(_opens_cluster(characters.kinds), np.arange(len(text))))
    kind = characters.kinds[clusters]
    same_run = (kind == before(kind)) & ((kind == kinds.CASED) | (kind == kinds.DIGIT))
    if not cuts.caseless:
        letters = (kind == kinds.CASELESS) & (characters.unspaced[clusters] == 0)
        same_run |= letters & np.roll(letters, 1)
    in_address = np.zeros(len(text), bool)
    for start, end in addresses(text):
        in_address[start + 1 : end] = True
    same_run |= in_address[clusters]
    edges = np.append(clusters[bounded(~same_run, clusters)], len(text))
    if len(inner := cuts.inside(characters, edges[:-1], edges[1:])):
        edges = np.sort(np.concatenate([edges, inner]), kind="stable")
    if more_edges:
        edges = np.union1d(edges, more_edges)
    written = characters.kinds[edges[:-1]] != kinds.SPACE
    starts, ends = edges[:-1][written], edges[1:][written]

    following = np.roll(starts, -1)
    # Marks are parted only when there are thousands. Side by side again, they might not be in NFC.
    apart = (following != ends) | (characters.kinds[following] >= kinds.MARK)
    gaps = np.where(apart, SPACE, NOTHING)
    unspaced = (characters.unspaced[starts] & characters.unspaced[following]).astype(bool)
    for unit in np.flatnonzero(apart & unspaced).tolist():
        if text[ends[unit] : following[unit]] in ("\n", "\r\n", "\r"):
            gaps[unit] = WRAP
    paragraph_ends = np.cumsum([len(paragraph) + 1 for paragraph in paragraphs])
    gaps[np.searchsorted(starts, paragraph_ends) - 1] = PARAGRAPH
    return Units(text, codes, characters, starts, ends, gaps)


def _opens_cluster(kind: Indices) -> Flags:
    """Mark where each grapheme cluster begins. The text must end with a space."""
    earlier = before(kind)
    inside = (kind >= kinds.MARK) & (earlier != kinds.SPACE)
    inside |= (kind == kinds.SYMBOL) & (earlier == kinds.JOINER)
    if (flags := kind == kinds.FLAG).any():
        first = latest(flags & (earlier != kinds.FLAG))
        inside |= flags & ((np.arange(len(kind)) - first) % 2 == 1)
    return ~inside
