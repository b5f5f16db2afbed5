"""How a thread sees one sentence: its cells, and the figure of merit of a symbol in each.

An item's merit is its inside score plus the boundary estimate of its outside (Caraballo and
Charniak): the best tags up to it under a bigram model, the step from the last of those into the
symbol, the step out of it, and the best tags from there on.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.charts.grammar.masks import Cell
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.vectors import maximum, view
from tensorvine.search.grammar.boundaries import Boundaries
from tensorvine.search.grammar.tables import LANES, Floats, Integers, Singles, Table

CLOSED, PARTIAL, OPEN = map(int, Cell)
# What a mask lets a word do: start a wider cell, stop a complete one, and be under a unary rule.
STARTS, STOPS, STACKS = 1, 2, 4
# The scores of a word's tag: its own, and those of the best paths from and to the sentence's edge.
OWN, FORWARD, BACKWARD = range(3)


class Sentence(NamedTuple):
    length: int
    k: int
    mask: NDArray[np.uint8]
    tags_from: Integers  # word i is number i + 1, between two edges
    tag: Table
    tag_scores: Floats
    left: Singles  # the estimate's left half, by start and owner
    right: Singles  # rows for its right half, by symbol


@inlined
def cell_state(sentence: Sentence, start: int, stop: int) -> int:
    first, last = sentence.mask[np.uint64(start)], sentence.mask[np.uint64(stop)]
    if start == stop:
        return OPEN if first & STACKS else PARTIAL
    if not first & STARTS or (start > 0 and stop - start >= sentence.k):
        return CLOSED
    return OPEN if last & STOPS else PARTIAL


@inlined
def cell_number(sentence: Sentence, start: int, stop: int) -> np.uint64:
    """The spine has the first row, and every other row has k cells."""
    return np.uint64(sentence.length + (start - 1) * sentence.k + stop - start if start else stop)


@inlined
def column_height(sentence: Sentence, stop: int) -> int:
    return min(stop, sentence.k) + 1


@inlined
def column_start(sentence: Sentence, stop: int, index: int) -> int:
    """The start of a cell that stops at this word, counting from the narrowest."""
    return stop - index if index < sentence.k else 0


@routine
def _estimate_side(
    sentence: Sentence, table: Singles, word: int, path: int, side: Singles, row: int
) -> None:
    """Fill a row of `left` or `right`, from the neighbouring word's tags."""
    size = table.shape[1]
    best = view(side, row * size, LANES)
    for block in range(0, size, LANES):
        best[block] = -math.inf
    for entry in range(sentence.tags_from[word + 1], sentence.tags_from[word + 2]):
        step, score = (
            view(table, sentence.tag[entry] * size, LANES),
            sentence.tag_scores[entry, path],
        )
        for block in range(0, size, LANES):
            best[block] = maximum(best[block], step[block] + score)


@inlined
def estimate_right(sentence: Sentence, boundaries: Boundaries, stop: int, row: int) -> None:
    """The mask looks ahead: what needs a phrase next has no merit where none may begin."""
    is_bare = stop + 1 < sentence.length and not sentence.mask[stop + 1] & (STARTS | STACKS)
    table = boundaries.after_bare if is_bare else boundaries.after
    _estimate_side(sentence, table, stop + 1, BACKWARD, sentence.right, row)


@routine
def read_words(sentence: Sentence, boundaries: Boundaries, words: Floats, mirrored: int) -> None:
    """List each word's tags with their scores, and fill `left`."""
    length, edge = sentence.length, words.shape[1]
    tags_from, tag, scores = sentence.tags_from, sentence.tag, sentence.tag_scores
    tags_from[0], tags_from[1], tag[0] = 0, 1, edge
    listed = 1
    for word in range(length):
        for each in range(edge):
            score = words[length - 1 - word if mirrored else word, each]
            tag[listed], scores[listed, OWN] = each, score
            listed += score > -math.inf
        tags_from[word + 2] = listed
    tags_from[length + 2], tag[listed] = listed + 1, edge
    scores[0, FORWARD] = scores[listed, BACKWARD] = 0
    for path in range(FORWARD, BACKWARD + 1):
        for done in range(length):
            word, known = (
                (done + 1, done) if path == FORWARD else (length - done, length - done + 1)
            )
            for entry in range(tags_from[word], tags_from[word + 1]):
                best = -math.inf
                for other in range(tags_from[known], tags_from[known + 1]):
                    first, second = tag[min(entry, other)], tag[max(entry, other)]
                    best = max(best, scores[other, path] + boundaries.bigram[first, second])
                scores[entry, path] = best + scores[entry, OWN]
    for start in range(length):
        _estimate_side(sentence, boundaries.before, start - 1, FORWARD, sentence.left, start)
