"""Reads parses off a filled chart, best first.

A walk goes down from the last item and takes each item's best term, except at its detours. Every
parse but the best is an earlier one with one more detour, no sooner in the walk than that one's
last: there it takes the next best term. This reaches each parse exactly once, and what a detour
loses is known without walking it. So a parse costs one walk, and no item keeps a list.
"""

from typing import NamedTuple

import numpy as np

from tensorvine.charts.vine.ranking.chart import (
    CLIMBING,
    DESCENDING,
    LEFT_ARC,
    LEFT_HALF,
    RIGHT_ARC,
    RIGHT_HALF,
    Chart,
    Floats,
    Integers,
    covered,
)
from tensorvine.kernels.cpu.compiling import inlined, routine

# A detour leaves the parse of some rank, at some step of its walk, by some choice of term.
_RANK, _STEP, _CHOICE = range(3)
_NONE = -1


class Search(NamedTuple):
    """Working memory. The parses read so far come first, and then the best candidates in order."""

    losses: Floats  # [count]: how far each falls short of the best parse
    detours: Integers  # [count, 3]: the last detour of each
    forced: Integers  # [2 * words]: the choice at each step of this walk, or none
    stack: Integers  # [k + 2, 3]: the kind, last word and width of the items still to visit
    terms: Floats  # [k + 1]: of the item being visited


@inlined
def _list_terms(chart: Chart, root: Floats, kind: int, end: int, width: int, terms: Floats) -> int:
    """Each term is indexed by the width of its second factor. Gives their number."""
    spans = chart.spans
    if kind == RIGHT_HALF:
        for w in range(width):
            terms[w] = spans[RIGHT_ARC, end - w, width - w] + spans[RIGHT_HALF, end, w]
        return width
    if kind == LEFT_HALF:
        terms[0] = -np.inf
        for w in range(1, width + 1):
            terms[w] = spans[LEFT_HALF, end - w, width - w] + spans[LEFT_ARC, end, w]
        return width + 1
    if kind < CLIMBING:
        for w in range(width):
            terms[w] = spans[RIGHT_HALF, end - w - 1, width - w - 1] + spans[LEFT_HALF, end, w]
        return width
    if kind == CLIMBING:
        spine, arc, terms[0] = chart.climbing, LEFT_ARC, covered(chart, end)
    else:
        spine, arc, terms[0] = chart.descending, RIGHT_ARC, chart.climbing[end] + root[end]
    size = min(end + 1, spans.shape[2])
    for w in range(1, size):
        terms[w] = spine[end - w] + spans[arc, end, w]
    return size


@inlined
def _best_after(terms: Floats, choice: int) -> int:
    """The allowed term that ranks next after a choice, or first after none. Ties go by index."""
    limit = np.inf if choice == _NONE else terms[choice]
    found, best = _NONE, -np.inf
    for index in range(len(terms)):
        term = terms[index]
        if term > best and (term < limit or (term == limit and index > choice)):
            found, best = index, term
    return found


@inlined
def _push(stack: Integers, depth: int, kind: int, end: int, width: int) -> int:
    if end < 0 or (width == 0 and kind < CLIMBING):
        return depth
    stack[depth, 0], stack[depth, 1], stack[depth, 2] = kind, end, width
    return depth + 1


@routine
def _expand(
    stack: Integers, depth: int, kind: int, end: int, width: int, choice: int, heads: Integers
) -> int:
    """Note an item's head, and push its factors. The spine goes under, so the stack stays short."""
    middle, rest = end - choice, width - choice
    if kind == RIGHT_HALF:
        first, second = RIGHT_ARC, RIGHT_HALF
    elif kind == LEFT_HALF:
        first, second = LEFT_HALF, LEFT_ARC
    elif kind < CLIMBING:
        head, dependent = (end - width, end) if kind == RIGHT_ARC else (end, end - width)
        heads[dependent] = head + 1
        first, second, middle, rest = RIGHT_HALF, LEFT_HALF, middle - 1, rest - 1
    elif kind == CLIMBING:
        first, second = CLIMBING, LEFT_ARC
        if choice == 0:
            first, middle = DESCENDING, end - 1
    else:
        first, second = DESCENDING, RIGHT_ARC
        if choice == 0:
            first, heads[end] = CLIMBING, 0
    return _push(stack, _push(stack, depth, first, middle, rest), second, end, choice)


@routine
def _offer(search: Search, loss: float, rank: int, step: int, choice: int) -> None:
    """Put a candidate in its place, and drop the last."""
    losses, detours = search.losses, search.detours
    place = len(losses) - 1
    while losses[place - 1] > loss:
        losses[place] = losses[place - 1]
        for field in range(3):
            detours[place, field] = detours[place - 1, field]
        place -= 1
    losses[place] = loss
    detours[place, _RANK], detours[place, _STEP], detours[place, _CHOICE] = rank, step, choice


@inlined
def _force_detours(search: Search, rank: int, words: int) -> None:
    search.forced[: 2 * words] = _NONE
    while rank > 0:
        detour = search.detours[rank]
        # Of two detours at one step, the later replaces the earlier.
        if search.forced[detour[_STEP]] == _NONE:
            search.forced[detour[_STEP]] = detour[_CHOICE]
        rank = detour[_RANK]


@routine
def _walk(chart: Chart, root: Floats, search: Search, rank: int, heads: Integers) -> None:
    """Write the heads of the parse of this rank, and offer the parses that follow from it."""
    stack, losses = search.stack, search.losses
    _force_detours(search, rank, len(root))
    last_detour = search.detours[rank, _STEP] if rank else 0
    depth = _push(stack, 0, DESCENDING, len(root) - 1, 0)
    # Each word brings two items: its arc and what that extends, or as a root the spine's top twice.
    for step in range(2 * len(root)):
        depth -= 1
        kind, end, width = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        terms = search.terms[: _list_terms(chart, root, kind, end, width, search.terms)]
        choice = search.forced[step]
        if choice == _NONE:
            choice = _best_after(terms, choice)
        other = _best_after(terms, choice) if step >= last_detour else _NONE
        if other != _NONE:
            loss = losses[rank] + (terms[choice] - terms[other])
            if loss < losses[-1]:
                _offer(search, loss, rank, step, other)
        depth = _expand(stack, depth, kind, end, width, choice, heads)


@routine
def read_parses(chart: Chart, root: Floats, search: Search, heads: Integers, sentence: int) -> None:
    """Fill `search.losses`, which is inf past the last parse, and the heads up to there."""
    search.losses[:] = np.inf
    search.losses[0] = 0.0
    for rank in range(len(search.losses)):
        if search.losses[rank] < np.inf:
            _walk(chart, root, search, rank, heads[rank, sentence])
