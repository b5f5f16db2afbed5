"""What the three searches share: a sentence's cells, the figure of merit, and the items built.

An *item* is a symbol over a span. Its *merit* is its inside score plus the boundary estimate of its
outside score (Caraballo and Charniak): the best tags up to it under a bigram model, the step from
the last of those into the symbol, the step out of it, and the best tags from there on.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float32, Float64, Int64, UInt32
from numpy.typing import NDArray

from tensorvine.charts.grammar.indexes import Floats, Integers, signed
from tensorvine.charts.grammar.problem import Cell
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.vectors import maximum, view
from tensorvine.search.grammar.tables import LANES, BoundaryModel, PairedRules, Singles

CLOSED, PARTIAL, OPEN = map(int, Cell)
# What a mask lets a word do: start a wider cell, stop a complete one, and be under a unary rule.
STARTS, STOPS, STACKS = 1, 2, 4
# The scores of a word's tag: its own, and those of the best paths from and to the sentence's edge.
OWN, FORWARD, BACKWARD = range(3)
# Item 0 stands for none: for a missing child, and for the top of a sentence with no derivation.
NONE = 0
FULL = -1  # in place of a top, if the items did not fit


class TagLattice(NamedTuple):
    """One sentence: its mask, each word's possible tags, and the outside estimates."""

    length: int
    k: int
    mask: Any  # STARTS, STOPS and STACKS for each word
    tags_from: Int64[np.ndarray, " words+3"]  # word i is number i + 1, between two edges
    tag: UInt32[np.ndarray, " words*tags+2"]
    tag_scores: Float64[np.ndarray, "words*tags+2 3"]  # by OWN, FORWARD or BACKWARD
    # The two halves of the outside estimate. Only the agenda keeps more than one row of `right`.
    left: Float32[np.ndarray, " words*owners"]  # by start and owner
    right: Float32[np.ndarray, " right_rows*symbols"]  # by stop and symbol


class ItemStore(NamedTuple):
    symbol: UInt32[np.ndarray, " items"]
    score: Float64[np.ndarray, " items"]  # the inside score
    children: Int64[np.ndarray, " items"]  # two items, packed
    span: Int64[np.ndarray, " items"]  # the first and last word, packed


@inlined
def cell_state(sentence: TagLattice, start: int, stop: int) -> int:
    first, last = sentence.mask[np.uint64(start)], sentence.mask[np.uint64(stop)]
    if start == stop:
        return OPEN if first & STACKS else PARTIAL
    if not first & STARTS or (start > 0 and stop - start >= sentence.k):
        return CLOSED
    return OPEN if last & STOPS else PARTIAL


@inlined
def cell_number(sentence: TagLattice, start: int, stop: int) -> np.uint64:
    """Return a cell's index. The spine has the first row, and every other row has k cells."""
    return np.uint64(sentence.length + (start - 1) * sentence.k + stop - start if start else stop)


@inlined
def column_height(sentence: TagLattice, stop: int) -> int:
    return min(stop, sentence.k) + 1


@inlined
def column_start(sentence: TagLattice, stop: int, index: int) -> int:
    """Return the start of a cell that stops at this word, counting from the narrowest."""
    return stop - index if index < sentence.k else 0


@routine
def _estimate_side(
    sentence: TagLattice, table: Singles, word: int, path: int, side: Singles, row: int
) -> None:
    """Fill a row of `left` or `right`, from the neighbouring word's tags."""
    size = table.shape[1]
    best = view(side, row * size, LANES)
    for block in range(0, size, LANES):
        best[block] = -math.inf
    for entry in range(sentence.tags_from[word + 1], sentence.tags_from[word + 2]):
        step = view(table, sentence.tag[entry] * size, LANES)
        score = sentence.tag_scores[entry, path]
        for block in range(0, size, LANES):
            best[block] = maximum(best[block], step[block] + score)


@inlined
def estimate_right(sentence: TagLattice, boundaries: BoundaryModel, stop: int, row: int) -> None:
    """Fill a row of `right`. What needs a phrase next has no merit if the mask allows none."""
    is_bare = stop + 1 < sentence.length and not sentence.mask[stop + 1] & (STARTS | STACKS)
    table = boundaries.after_bare if is_bare else boundaries.after
    _estimate_side(sentence, table, stop + 1, BACKWARD, sentence.right, row)


@routine
def read_words(
    sentence: TagLattice, boundaries: BoundaryModel, words: Floats, mirrored: int
) -> None:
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
            word = done + 1 if path == FORWARD else length - done
            known = word - 1 if path == FORWARD else word + 1
            for entry in range(tags_from[word], tags_from[word + 1]):
                best = -math.inf
                for other in range(tags_from[known], tags_from[known + 1]):
                    first, second = tag[min(entry, other)], tag[max(entry, other)]
                    best = max(best, scores[other, path] + boundaries.bigram[first, second])
                scores[entry, path] = best + scores[entry, OWN]
    for start in range(length):
        _estimate_side(sentence, boundaries.before, start - 1, FORWARD, sentence.left, start)


@inlined
def pack(first: int, second: int) -> int:
    """Pack two numbers into one, so that a kernel can select both without a branch."""
    return signed(first) << 32 | signed(second)


@inlined
def unpack(number: int) -> tuple[int, int]:
    return number >> 32, number & 0xFFFFFFFF


@inlined
def put(items: ItemStore, item: int, symbol: int, score: float, children: int, span: int) -> None:
    at = np.uint64(item)
    items.symbol[at], items.score[at] = symbol, score
    items.children[at], items.span[at] = children, span


@inlined
def _words(rules: PairedRules, length: int, span: int) -> tuple[int, int]:
    """Return a span's first and last word in the caller's order."""
    start, stop = unpack(span)
    return (length - 1 - stop, length - 1 - start) if rules.mirrored else (start, stop)


@routine
def write_nodes(
    rules: PairedRules, items: ItemStore, length: int, top: int, nodes: Integers
) -> bool:
    """Write the derivation under `top`, and return whether it fits.

    The last rows of `nodes` serve as the stack of the items that are still to be written.
    """
    written, waiting = 0, len(nodes)
    item = top
    while item != NONE:
        if written + 1 >= waiting:
            nodes[:] = -1
            return False
        nodes[written, 0], nodes[written, 1] = _words(rules, length, items.span[item])
        nodes[written, 2] = items.symbol[item]
        written += 1
        item, later = unpack(items.children[item])
        if later != NONE:
            item, later = (later, item) if rules.mirrored else (item, later)
            waiting -= 1
            nodes[waiting, 0] = later
        elif item == NONE and waiting < len(nodes):
            item, nodes[waiting, 0] = nodes[waiting, 0], -1
            waiting += 1
    return True


@routine
def mark_cells(
    rules: PairedRules, items: ItemStore, length: int, count: int, cells: NDArray[np.int8]
) -> None:
    """Open each cell as far as its items need."""
    for item in range(1, count):
        first, last = _words(rules, length, items.span[item])
        is_phrase = rules.tags <= items.symbol[item] < rules.complete
        cells[first, last] = max(cells[first, last], OPEN if is_phrase else PARTIAL)
