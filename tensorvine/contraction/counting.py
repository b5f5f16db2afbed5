"""Counts trees through the cascade, in whole numbers."""

from collections import defaultdict
from numbers import Integral
from typing import NamedTuple

from tensorvine.contraction.openfst import EPSILON, Fst, LimitError, automaton, is_empty, library
from tensorvine.contraction.reductions import HASH, erasing
from tensorvine.errors import UserError

MOST_WORDS = 80
_OPEN, _CLOSE = HASH + 1, HASH + 2


class _Counted(NamedTuple):
    """An automaton whose weights stand beside it, as OpenFst's own are floats."""

    arcs: list[tuple[int, int, int, int]]  # source, symbol, target and weight
    finals: dict[int, int]
    states: int


def count(n: int, levels: int | None = None) -> int:
    """The undirected trees on n words in which no arcs cross, and at most `levels` overlap."""
    n = whole_number("n", n, 1)
    levels = n - 1 if levels is None else min(whole_number("levels", levels, 0), n - 1)
    if n > MOST_WORDS:
        raise LimitError(f"count takes at most {MOST_WORDS} words, as its automata grow fast")
    reduce = library().compose(erasing([([_OPEN], [_CLOSE])], free=False), _viable())
    reduce.arcsort("ilabel")
    brackets = [(word, symbol, word, 1) for word in range(n) for symbol in (_OPEN, _CLOSE)]
    boundaries = [(word, HASH, word + 1, 1) for word in range(n - 1)]
    level = _Counted(brackets + boundaries, {n - 1: 1}, n)
    for _ in range(levels):
        level = _reduced(level, reduce)
    return level.finals.get(0, 0)  # the weight of the empty string


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UserError(f"expected {name} to be a whole number from {least}, found {value!r}")
    return int(value)


def _viable() -> Fst:
    """Drops early what no later level could reduce: a loop, or a node with no brackets."""
    start, opened, closed, parted = range(4)
    moves = {
        start: {_OPEN: opened},
        opened: {_OPEN: opened, HASH: parted},
        closed: {_OPEN: opened, _CLOSE: closed, HASH: parted},
        parted: {_OPEN: opened, _CLOSE: closed},
    }
    arcs = [(at, symbol, symbol, to) for at, own in moves.items() for symbol, to in own.items()]
    return automaton(len(moves), arcs, [start, closed])


def _reduced(level: _Counted, reduce: Fst) -> _Counted:
    """The next level. Each arc goes through the composition with its number as its input."""
    last = level.states
    weights = [1, *(arc[3] for arc in level.arcs), *level.finals.values()]
    moves = [*level.arcs, *((state, EPSILON, last, 0) for state in level.finals)]
    numbered = [(at, number, symbol, to) for number, (at, symbol, to, _) in enumerate(moves, 1)]
    step = library().compose(automaton(last + 1, numbered, [last]), reduce)
    if is_empty(step):
        return _Counted([], {}, 1)
    erased: list[list[tuple[int, int]]] = [[] for _ in step.states()]
    kept: list[list[tuple[int, int, int]]] = [[] for _ in step.states()]
    for state in step.states():
        for arc in step.arcs(state):
            if arc.olabel == EPSILON:
                erased[state].append((arc.nextstate, weights[arc.ilabel]))
            else:
                kept[state].append((arc.olabel, arc.nextstate, weights[arc.ilabel]))
    return _without_epsilons(step.start(), erased, kept)


def _without_epsilons(
    start: int, erased: list[list[tuple[int, int]]], kept: list[list[tuple[int, int, int]]]
) -> _Counted:
    """A state with no arcs is final, as the automaton is trimmed."""
    closures: dict[int, dict[int, int]] = {}

    def closure(state: int) -> dict[int, int]:
        """The ways to reach each state that writes or ends, by erasing alone."""
        if state not in closures:
            ways = defaultdict(int, {state: 1} if kept[state] or not erased[state] else {})
            for target, weight in erased[state]:
                for end, further in closure(target).items():
                    ways[end] += weight * further
            closures[state] = ways
        return closures[state]

    order, numbers = [start], {start: 0}
    arcs, finals = [], defaultdict[int, int](int)
    for source, state in enumerate(order):
        summed: dict[tuple[int, int], int] = defaultdict(int)
        for end, ways in closure(state).items():
            if not kept[end]:
                finals[source] += ways
            for symbol, target, weight in kept[end]:
                summed[symbol, target] += ways * weight
        for (symbol, target), weight in summed.items():
            if target not in numbers:
                numbers[target] = len(order)
                order.append(target)
            arcs.append((source, symbol, numbers[target], weight))
    return _Counted(arcs, finals, len(order))
