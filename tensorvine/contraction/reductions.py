"""Reduce and FreeReduce: the transducers that contract one level of arcs.

FreeReduce may contract any arc between neighbours. Reduce must contract them all, so that a string
has one derivation.
"""

from collections.abc import Sequence
from functools import lru_cache

from tensorvine.contraction.openfst import (
    EPSILON,
    Fst,
    any_string,
    automaton,
    library,
    one_of,
)

HASH = 1
# Any of the opening symbols, a boundary, and any of the closing ones.
Rule = tuple[Sequence[int], Sequence[int]]


def erasing(rules: Sequence[Rule], *, free: bool) -> Fst:
    """The paper's transducers, which rewrite `L # R` as nothing."""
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
    """About how many arcs `tracing` has."""
    return 2 * kinds * longest**2


@lru_cache(maxsize=32)
def tracing(kinds: int, longest: int, *, free: bool, covering: bool) -> Fst:
    """Rewrites `L # R` as a trace, along with the traces inside it.

    With `covering` it takes any further boundaries inside too: the words between them are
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
            # Add to these how far the arc has come, before its boundary and after it.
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
    """What is left when every arc is contracted: one node, or else any number."""
    return any_string([*Alphabet(0, longest).traces, *([] if connected else [HASH])])
