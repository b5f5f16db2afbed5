"""Reduce and FreeReduce, the transducers that contract one level of arcs, and counting with them.

FreeReduce may contract any arc between neighbours. Reduce must contract them all, so that a string
has one derivation.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral
from typing import NamedTuple

from tensorvine.contraction.openfst import (
    EPSILON,
    Fst,
    LimitError,
    any_string,
    automaton,
    is_empty,
    library,
    one_of,
)
from tensorvine.errors import UserError

HASH = 1
# A rule contracts any of its opening symbols, a boundary, and any of its closing symbols.
Rule = tuple[Sequence[int], Sequence[int]]

MOST_WORDS = 80
_OPEN, _CLOSE = HASH + 1, HASH + 2


def erasing(rules: Sequence[Rule], *, free: bool) -> Fst:
    """Build the paper's transducer, which rewrites `L # R` as nothing. `free` gives FreeReduce."""
    pynini = library()
    plain = sorted({HASH, *(symbol for rule in rules for side in rule for symbol in side)})
    overline = plain[-1]

    def contraction(shift: int) -> Fst:
        sides = ((left, [HASH], right) for left, right in rules)
        parts = ([one_of(symbol + shift for symbol in side) for side in rule] for rule in sides)
        return pynini.union(*(left + middle + right for left, middle, right in parts))

    marking = (one_of(plain) | contraction(overline)).closure().optimize()
    if not free:
        anything = any_string([*plain, *(symbol + overline for symbol in plain)])
        dispreferred = anything + contraction(0) + anything
        marking = pynini.difference(marking, dispreferred.optimize()).optimize()
    hesitate = [(symbol + overline, symbol) for symbol in plain]
    perform = [(symbol + overline, EPSILON) for symbol in plain]
    return marking.relabel_pairs(ipairs=hesitate, opairs=perform).arcsort("ilabel")


class Alphabet:
    """The symbols of the parser's cascade, for arcs of up to `longest` words, a power of two.

    An arc is contracted to a trace of its length. Traces keep each level linear in the sentence:
    were arcs erased, a chain of them would join every word to every later one. They also let a
    closing bracket name its arc by length, so that one transducer serves all sentences. An opening
    bracket says how far it may reach, which keeps the search for its partner short.
    """

    def __init__(self, kinds: int, longest: int) -> None:
        self.kinds, self.longest = kinds, longest
        self.reaches = [1 << power for power in range(longest.bit_length())]
        self.traces = range(self.trace(1), self.trace(longest) + 1)

    def trace(self, length: int) -> int:
        return HASH + length

    def closing(self, kind: int, length: int) -> int:
        return HASH + (1 + kind) * self.longest + length

    def opening(self, kind: int, reach: int) -> int:
        return self.closing(self.kinds + kind, 1) + (reach - 1).bit_length()


def tracing_size(kinds: int, longest: int) -> int:
    """Estimate the number of arcs of `tracing`."""
    return 2 * kinds * longest**2


@lru_cache(maxsize=32)
def tracing(kinds: int, longest: int, *, free: bool, covering: bool) -> Fst:
    """Build the transducer that rewrites `L # R`, and the traces inside it, as one trace.

    With `covering` it takes any further boundaries inside too, as the words between them are
    attached in another plane.
    """
    alphabet = Alphabet(kinds, longest)
    # Under Reduce, state 1 follows an opening bracket that was kept. No closing one may be next.
    resting = [0] if free else [0, 1]
    arcs = [(at, symbol, symbol, at) for at in resting for symbol in (HASH, *alphabet.traces)]
    states = len(resting)
    for kind in range(kinds):
        closings = [alphabet.closing(kind, length) for length in range(1, longest + 1)]
        arcs += [(0, closing, closing, 0) for closing in closings]
        for reach in alphabet.reaches:
            # Two runs of states count the arc's length so far, before and after its boundary.
            before, after = states, states + reach - 1
            states += 2 * reach
            opening = alphabet.opening(kind, reach)
            for at in resting:
                arcs += [(at, opening, opening, resting[-1]), (at, opening, EPSILON, before)]
            for length in range(1, reach + 1):
                arcs.append((before + length - 1, HASH, EPSILON, after + length))
                arcs.append((after + length, closings[length - 1], alphabet.trace(length), 0))
                if covering and length < reach:
                    arcs.append((after + length, HASH, EPSILON, after + length + 1))
                for step in range(1, reach - length + 1):
                    for at in (before + length - 1, after + length):
                        arcs.append((at, alphabet.trace(step), EPSILON, at + step))
    return automaton(states, arcs, [0])


@lru_cache(maxsize=32)
def trivial(longest: int, *, connected: bool) -> Fst:
    """Accept what is left when every arc is contracted: one node if `connected`, or any number."""
    return any_string([*Alphabet(0, longest).traces, *([] if connected else [HASH])])


class _WeightedAutomaton(NamedTuple):
    """An automaton with exact integer weights, which OpenFst's floats cannot hold."""

    arcs: list[tuple[int, int, int, int]]  # source, symbol, target and weight
    finals: dict[int, int]
    states: int


def count(n: int, levels: int | None = None) -> int:
    """Count the undirected trees in which no arcs cross, by running the cascade.

    Args:
        n: The number of words, up to 80.
        levels: The most arcs that may pass over one gap, or None for no limit.

    Example:
        >>> count(4), count(4, levels=1)
        (12, 1)
    """
    n = whole_number("n", n, 1)
    levels = n - 1 if levels is None else min(whole_number("levels", levels, 0), n - 1)
    if n > MOST_WORDS:
        raise LimitError(f"count takes at most {MOST_WORDS} words, as its automata grow fast")
    reduce = library().compose(erasing([([_OPEN], [_CLOSE])], free=False), _viable())
    reduce.arcsort("ilabel")
    brackets = [(word, symbol, word, 1) for word in range(n) for symbol in (_OPEN, _CLOSE)]
    boundaries = [(word, HASH, word + 1, 1) for word in range(n - 1)]
    level = _WeightedAutomaton(brackets + boundaries, {n - 1: 1}, n)
    for _ in range(levels):
        level = _reduced(level, reduce)
    return level.finals.get(0, 0)  # the weight of the empty string


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UserError(f"expected {name} to be a whole number from {least}, found {value!r}")
    return int(value)


def _viable() -> Fst:
    """Accept only strings with no loop and no bare node, which no later level could reduce."""
    start, opened, closed, parted = range(4)
    moves = {
        start: {_OPEN: opened},
        opened: {_OPEN: opened, HASH: parted},
        closed: {_OPEN: opened, _CLOSE: closed, HASH: parted},
        parted: {_OPEN: opened, _CLOSE: closed},
    }
    arcs = [(at, symbol, symbol, to) for at, own in moves.items() for symbol, to in own.items()]
    return automaton(len(moves), arcs, [start, closed])


def _reduced(level: _WeightedAutomaton, reduce: Fst) -> _WeightedAutomaton:
    """Return the next level. Each arc's input is its number, by which its weight is found again."""
    last = level.states
    weights = [1, *(arc[3] for arc in level.arcs), *level.finals.values()]
    moves = [*level.arcs, *((state, EPSILON, last, 0) for state in level.finals)]
    numbered = [(at, number, symbol, to) for number, (at, symbol, to, _) in enumerate(moves, 1)]
    step = library().compose(automaton(last + 1, numbered, [last]), reduce)
    if is_empty(step):
        return _WeightedAutomaton([], {}, 1)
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
) -> _WeightedAutomaton:
    """Remove the erasing arcs. A state with no arcs is final, as the automaton is trimmed."""
    closures: dict[int, dict[int, int]] = {}

    def closure(state: int) -> dict[int, int]:
        """Count the ways to reach each state that writes or ends, by erasing alone."""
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
    return _WeightedAutomaton(arcs, finals, len(order))
