"""Wraps OpenFst, which is an optional extra, and limits what it may build."""

import platform
from types import ModuleType
from typing import Any

from tensorvine.errors import UserError

Fst = Any
EPSILON = 0
MOST_ARCS = 5_000_000
# An arc of the lattice is made in Python, and takes as long as this many that OpenFst makes.
LATTICE_ARC = 10
# A composition's size is known only afterwards. A loose bound on it may be this many times too big.
SLACK = 8


class LimitError(UserError):
    """The cascade's automata would be too large.

    Args:
        problem: Which limit was met.
        source: The file that the sentence is in, if any.
        line: The line of that file, from 1.
    """


def library() -> ModuleType:
    try:
        import pynini  # noqa: PLC0415
    except ImportError:
        # PyPI has wheels for one platform, and the `fst` extra installs nothing on the others.
        has_wheels = (platform.system(), platform.machine()) == ("Linux", "x86_64")
        advice = (
            'in a clone, run: pip install ".[fst]"'
            if has_wheels
            else "on this system, run: conda install -c conda-forge pynini"
        )
        raise UserError(f"the contraction parser needs pynini; {advice}") from None
    return pynini


def arc_count(fst: Fst) -> int:
    return sum(map(fst.num_arcs, range(fst.num_states())))


class Budget:
    """Counts the arcs built for one sentence, in all its automata, and raises past the limit."""

    def __init__(self, most_arcs: int) -> None:
        self._most_arcs, self._spent = most_arcs, 0

    def foresee(self, arcs: float) -> None:
        if self._spent + arcs > self._most_arcs:
            raise LimitError(
                f"the automata would have more than {self._most_arcs:,} arcs; use fewer levels, "
                "planes or parses, forbid more arcs, or raise most_arcs"
            )

    def spend(self, arcs: int) -> None:
        self.foresee(arcs)
        self._spent += arcs


def automaton(states: int, arcs: list[tuple[int, int, int, int]], finals: list[int]) -> Fst:
    """Build an unweighted transducer from (source, input, output, target). State 0 starts."""
    pynini = library()
    fst, one = pynini.Fst(), pynini.Weight.one("tropical")
    fst.add_states(states)
    fst.set_start(0)
    for source, read, written, target in arcs:
        fst.add_arc(source, pynini.Arc(read, written, one, target))
    for state in finals:
        fst.set_final(state)
    return fst.arcsort("ilabel")


def one_of(symbols: Any) -> Fst:
    return automaton(2, [(0, symbol, symbol, 1) for symbol in symbols], [1])


def any_string(symbols: Any) -> Fst:
    return automaton(1, [(0, symbol, symbol, 0) for symbol in symbols], [0])


def is_empty(fst: Fst) -> bool:
    """Return whether a trimmed automaton accepts nothing."""
    return fst.num_states() == 0
