"""The inference rules of the paper's Figure 2, under their names there.

An item that leaves the agenda is joined with each item that left before it. Without a bound, whole
halves hang from the vine (Figure 2a). With one, only narrow spans are built, and the vine is
strung from sealed arcs and halves of width 0 (Figure 2b).
"""

from typing import NamedTuple

import numpy as np

from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.search.vine.items import (
    ARC,
    CLIMBING,
    COVERED,
    DESCENDING,
    HALF,
    LEFT,
    RIGHT,
    ItemSpace,
    goal,
    read_span,
    read_vine,
    span,
    vine,
)
from tensorvine.search.vine.queue import NO_ITEM, Agenda, Floats, Integers, offer, settled

OPEN, SEALED = range(2)


class Automata(NamedTuple):
    """One sentence's part of a `HeadAutomata` or a `RootAutomaton`."""

    start: Floats
    scores: Floats
    targets: Integers
    stop: Floats


class Grammar(NamedTuple):
    shape: ItemSpace
    heads: Automata
    roots: Automata
    bounded: bool
    widest: Integers  # [word, side, OPEN or SEALED]: the widest half that a parse could use


@inlined
def _room(shape: ItemSpace, word: int, side: int) -> int:
    """The longest arc that fits on that side."""
    return min(shape.k, shape.words - 1 - word if side == RIGHT else word)


@inlined
def _allowed(scores: Floats, head: int, side: int, length: int) -> bool:
    found = False
    for state in range(scores.shape[3]):
        for move in range(scores.shape[4]):
            found |= scores[head, side, length - 1, state, move] > -np.inf
    return found


@routine
def limit_halves(grammar: Grammar) -> None:
    """Under a bound, a half must fit below an arc that is allowed (the paper's footnote 22)."""
    shape, scores, widest = grammar.shape, grammar.heads.scores, grammar.widest
    for side in range(2):
        step = 2 * side - 1
        for turn in range(shape.words):
            word = turn if side == RIGHT else shape.words - 1 - turn
            room = _room(shape, word, side)
            own = sealed = 0 if grammar.bounded else room
            for length in range(sealed + 1, room + 1):
                if _allowed(scores, word, side, length):
                    own = length - 1
                if _allowed(scores, word + step * length, 1 - side, length):
                    sealed = length - 1
            # A sealed half may also end the half of a head on its other side.
            for length in range(1, _room(shape, word, 1 - side) + 1):
                head = word - step * length
                if _allowed(scores, head, side, length):
                    sealed = max(sealed, widest[head, side, OPEN] - length)
            widest[word, side, OPEN], widest[word, side, SEALED] = max(own, sealed), sealed


@routine
def start(grammar: Grammar, agenda: Agenda) -> None:
    """START-LEFT, START-RIGHT and START-VINE."""
    shape = grammar.shape
    for word in range(shape.words):
        for side in range(2):
            for state in range(shape.sealed):
                half = span(shape, HALF, side, word, 0, state)
                offer(agenda, half, grammar.heads.start[word, side, state], NO_ITEM, NO_ITEM)
    for state in range(shape.root_states):
        offer(agenda, vine(shape, COVERED, 0, state), grammar.roots.start[state], NO_ITEM, NO_ITEM)


@inlined
def _join(agenda: Agenda, whole: int, first: int, second: int) -> None:
    offer(agenda, whole, settled(agenda, first) + settled(agenda, second), first, second)


@inlined
def _attach(
    grammar: Grammar, agenda: Agenda, side: int, head: int, length: int, width: int, state: int
) -> None:
    """ATTACH: a head's open half of this width meets the sealed half of its next dependent."""
    shape, heads = grammar.shape, grammar.heads
    dependent = head + (2 * side - 1) * length
    near = span(shape, HALF, side, head, width, state)
    far = span(shape, HALF, 1 - side, dependent, length - 1 - width, shape.sealed)
    under = settled(agenda, near) + settled(agenda, far)
    if under > -np.inf:
        for move in range(heads.scores.shape[4]):
            at = head, side, length - 1, state, move
            arc = span(shape, ARC, side, head, length, heads.targets[at])
            offer(agenda, arc, under + heads.scores[at], near, far)


@inlined
def _complete(
    shape: ItemSpace, agenda: Agenda, side: int, head: int, length: int, rest: int, state: int
) -> None:
    """COMPLETE: an arc takes its dependent's far half, whose width is `rest`."""
    arc = span(shape, ARC, side, head, length, state)
    far = span(shape, HALF, side, head + (2 * side - 1) * length, rest, shape.sealed)
    _join(agenda, span(shape, HALF, side, head, length + rest, state), arc, far)


@inlined
def _string(
    shape: ItemSpace, agenda: Agenda, kind: int, side: int, head: int, width: int, state: int
) -> None:
    """TREE-START, TREE-LEFT, TREE-RIGHT and TREE-END: the vine takes a sealed span."""
    if side == LEFT:
        before = vine(shape, COVERED if kind == HALF else CLIMBING, head - width, state)
        after = vine(shape, CLIMBING, head, state)
    else:
        before = vine(shape, DESCENDING, head, state)
        if kind == HALF:
            after = vine(shape, COVERED, head + width + 1, state)
        else:
            after = vine(shape, DESCENDING, head + width, state)
    _join(agenda, after, before, span(shape, kind, side, head, width, shape.sealed))


@inlined
def from_span(grammar: Grammar, agenda: Agenda, item: int) -> None:
    shape, widest = grammar.shape, grammar.widest
    kind, side, word, width, state = read_span(shape, item)
    step = 2 * side - 1
    if state < shape.sealed:
        if kind == HALF:
            for length in range(width + 1, _room(shape, word, side) + 1):
                _attach(grammar, agenda, side, word, length, width, state)
        else:
            for rest in range(widest[word, side, OPEN] - width + 1):
                _complete(shape, agenda, side, word, width, rest, state)
        # FINISH and SEAL
        if width <= widest[word, side, SEALED] if kind == HALF else grammar.bounded:
            score = settled(agenda, item) + grammar.heads.stop[word, side, state]
            offer(agenda, span(shape, kind, side, word, width, shape.sealed), score, item, NO_ITEM)
        return
    if kind == HALF:
        for own in range(shape.sealed):
            for length in range(width + 1, _room(shape, word, side) + 1):
                head = word + step * length
                _attach(grammar, agenda, 1 - side, head, length, length - 1 - width, own)
            for length in range(1, _room(shape, word, 1 - side) + 1):
                head = word - step * length
                if length + width <= widest[head, side, OPEN]:
                    _complete(shape, agenda, side, head, length, width, own)
    if kind == ARC or width == 0 or not grammar.bounded:
        for root_state in range(shape.root_states):
            _string(shape, agenda, kind, side, word, width, root_state)


@inlined
def from_vine(grammar: Grammar, agenda: Agenda, item: int) -> None:
    shape, roots, score = grammar.shape, grammar.roots, settled(agenda, item)
    kind, word, state = read_vine(shape, item)
    if word == shape.words:  # END-VINE
        offer(agenda, goal(shape), score + roots.stop[state], item, NO_ITEM)
        return
    if kind == CLIMBING:  # GRAFT-VINE
        for move in range(roots.scores.shape[2]):
            rooted = vine(shape, DESCENDING, word, roots.targets[word, state, move])
            offer(agenda, rooted, score + roots.scores[word, state, move], item, NO_ITEM)
    side = RIGHT if kind == DESCENDING else LEFT
    for width in range(_room(shape, word, RIGHT) + 1):
        taken = ARC if grammar.bounded and width else HALF
        if kind == DESCENDING or (taken == ARC) == (kind == CLIMBING):
            _string(shape, agenda, taken, side, word if side else word + width, width, state)
