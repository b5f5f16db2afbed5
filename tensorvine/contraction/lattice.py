"""The lattice of each word's possible brackets.

The first plane's brackets are offered freely, and the cascade matches them. The lattice's states
hold the open arcs of the other planes, so those brackets are matched already.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tensorvine.contraction.brackets import ROOT
from tensorvine.contraction.openfst import (
    EPSILON,
    LATTICE_ARC,
    SLACK,
    Budget,
    Fst,
    arc_count,
    library,
)
from tensorvine.contraction.patterns import Constraint
from tensorvine.contraction.reductions import HASH, Alphabet

_TAG, _CLOSING, _OPENING = range(3)


class Candidate(NamedTuple):
    """A head that a word may take. Both count from 1, and a head of 0 is the root."""

    word: int
    head: int
    relation_class: int
    cost: float  # how far its score is below the word's best
    movable: bool  # whether it may leave the first plane
    row: int  # where the caller keeps its scores

    @property
    def span(self) -> tuple[int, int]:
        head = self.head or self.word
        return min(self.word, head), max(self.word, head)


# A cut forbids the parses that give every one of its words a candidate from the cut.
Cut = frozenset[Candidate]


class SearchBounds(NamedTuple):
    planes: int
    levels: int
    single_root: bool
    beam: float  # the most that the arcs outside the first plane may cost together


class Lattice(NamedTuple):
    """An acceptor of events. An event is a symbol of the cascade, which may settle a candidate."""

    events: Fst
    abstraction: list[tuple[int, int]]  # each event's symbol
    settled: dict[int, Candidate]
    alphabet: Alphabet
    words: int
    overlap: int  # the most opening brackets that can be in reach of one word


class _Move(NamedTuple):
    seen: int  # the symbol that the constraint sees
    event: int
    cost: float = 0.0
    gives_head: bool = False
    candidate: Candidate | None = None


class _State(NamedTuple):
    word: int
    phase: int
    headed: bool = False
    rooted: bool = False
    stacks: tuple[tuple[Candidate, ...], ...] = ()
    taken: tuple[tuple[int, int], ...] = ()  # each cut begun, and how many of its words are taken


# Each move comes with its target, and with what it takes from the beam.
_Transitions = Iterator[tuple[_Move, _State, float]]


class LatticeBuilder:
    def __init__(
        self,
        candidates: Sequence[Candidate],
        tags: Sequence[str],
        constraint: Constraint,
        bounds: SearchBounds,
        cuts: Sequence[Cut],
    ) -> None:
        self._tags, self._constraint, self._bounds = tags, constraint, bounds
        self._projective = bounds.planes == 1
        self._first_phase = _CLOSING if constraint.acceptor is None else _TAG
        longest = max((abs(own.head - own.word) for own in candidates if own.head), default=1)
        self._alphabet = Alphabet(2 * len(constraint.classes), 1 << (longest - 1).bit_length())
        self._abstraction: list[tuple[int, int]] = []
        self._settled: dict[int, Candidate] = {}
        self._hash = self._event(HASH)
        self._closings: dict[int, list[_Move]] = defaultdict(list)
        self._roots: dict[int, list[_Move]] = defaultdict(list)
        self._openings: dict[int, list[_Move]] = defaultdict(list)
        self._openings_elsewhere: dict[int, list[_Move]] = defaultdict(list)
        self._closing_elsewhere: dict[Candidate, _Move] = {}
        self._overlap = self._list_moves(candidates)

        self._cuts_of: dict[tuple, list[int]] = defaultdict(list)
        for index, cut in enumerate(cuts):
            for candidate in cut:
                self._cuts_of[candidate[:3]].append(index)
        self._cut_ends = [sorted({own.word: own.span[1] for own in cut}.values()) for cut in cuts]

    def _event(self, symbol: int, settles: Candidate | None = None) -> int:
        event = len(self._abstraction) + 1
        self._abstraction.append((event, symbol))
        if settles:
            self._settled[event] = settles
        return event

    def _list_moves(self, candidates: Sequence[Candidate]) -> int:
        """Index the moves by word, and return the most opening brackets in reach of one word."""
        bracket, alphabet = self._constraint.bracket, self._alphabet
        reaches: dict[tuple[int, int], int] = {}
        for own in candidates:
            word, head, relation_class, cost, movable, _ = own
            if not head:
                seen, event = bracket(ROOT, relation_class), self._event(EPSILON, own)
                self._roots[word].append(_Move(seen, event, cost, True, own))
                continue
            rightward = head < word
            left, right = (head, word) if rightward else (word, head)
            kind = 2 * relation_class + rightward
            reaches[left, kind] = max(reaches.get((left, kind), 0), right - left)
            seen = bracket(">" if rightward else "\\", relation_class)
            event = self._event(alphabet.closing(kind, right - left), own)
            self._closings[right].append(_Move(seen, event, cost, rightward, own))
            if movable and not self._projective:
                event = self._event(EPSILON, own)
                self._closing_elsewhere[own] = _Move(seen, event, 0.0, rightward, own)
                seen = bracket("/" if rightward else "<", relation_class)
                move = _Move(seen, EPSILON, cost, not rightward, own)
                self._openings_elsewhere[left].append(move)
        for (left, kind), reach in reaches.items():
            relation_class, rightward = divmod(kind, 2)  # type: ignore[assignment]
            seen = bracket("/" if rightward else "<", relation_class)
            event = self._event(alphabet.opening(kind, reach))
            self._openings[left].append(_Move(seen, event, 0.0, not rightward))
        return most_overlapping([(left, left + reach) for (left, _), reach in reaches.items()])

    def build(self, budget: Budget) -> Lattice:
        pynini, bounds = library(), self._bounds
        fst, free = pynini.Fst(), pynini.Weight.one("tropical")
        start = _State(1, self._first_phase, stacks=((),) * (bounds.planes - 1))
        numbers = {start: fst.add_state()}
        fst.set_start(0)
        # The least that the other planes have cost on the way to each state.
        spent, agenda, built = {start: 0.0}, [start], set()
        for state in agenda:
            source = numbers[state]
            for move, target, charge in self._moves(state):
                total = spent[state] + (charge if bounds.beam < math.inf else 0)
                if total > bounds.beam:
                    continue
                if total < spent.get(target, math.inf):
                    spent[target] = total
                    agenda.append(target)
                    if target not in numbers:
                        numbers[target] = fst.add_state()
                # A state is visited again when a cheaper way to it is found.
                if bounds.beam < math.inf:
                    if (key := (source, move, numbers[target])) in built:
                        continue
                    built.add(key)
                weight = move.cost or free
                fst.add_arc(source, pynini.Arc(move.seen, move.event, weight, numbers[target]))
            if self._is_final(state):
                fst.set_final(source)
            budget.spend(fst.num_arcs(source) * LATTICE_ARC)
        if self._constraint.acceptor is not None:
            budget.foresee(arc_count(fst) * self._constraint.acceptor.num_states() / SLACK)
            fst = pynini.compose(self._constraint.acceptor, fst)
        events = fst.project("output").connect()
        return Lattice(
            events, self._abstraction, self._settled, self._alphabet, len(self._tags), self._overlap
        )

    def _is_final(self, state: _State) -> bool:
        """Require a root too: without one there is a cycle, which planes hide from the cascade."""
        lacks_root = self._bounds.single_root and not (self._projective or state.rooted)
        return state.word == len(self._tags) and self._may_end(state) and not lacks_root

    def _may_end(self, state: _State) -> bool:
        """Return whether the word's brackets can end here."""
        due = any(stack and stack[-1].span[1] == state.word for stack in state.stacks)
        return state.headed and state.phase == _OPENING and not due

    def _moves(self, state: _State) -> _Transitions:
        word, phase, _, rooted, stacks, taken = state
        if phase == _TAG:
            seen = self._constraint.tag(self._tags[word - 1])
            yield _Move(seen, EPSILON), _State(word, _CLOSING, *state[2:]), 0.0
            return
        if word < len(self._tags) and self._may_end(state):
            taken = tuple(own for own in taken if self._is_still_whole(*own, word))
            target = _State(word + 1, self._first_phase, False, rooted, stacks, taken)
            yield _Move(self._constraint.boundary, self._hash), target, 0.0
        # In a projective tree, a word's own head is its last closing or its first opening bracket.
        if self._projective:
            yield from self._projective_moves(state)
        elif phase == _CLOSING:
            yield from self._closing_moves(state)
        else:
            yield from self._opening_moves(state)

    def _projective_moves(self, state: _State) -> _Transitions:
        word = state.word
        if state.headed:
            yield from ((move, state, 0.0) for move in self._openings[word] if not move.gives_head)
            return
        for move in self._closings[word]:
            yield from self._if_allowed(move, state, _OPENING if move.gives_head else _CLOSING)
        for move in self._roots[word] + [own for own in self._openings[word] if own.gives_head]:
            yield from self._if_allowed(move, state, _OPENING)

    def _closing_moves(self, state: _State) -> _Transitions:
        word, stacks = state.word, state.stacks
        for move in self._closings[word]:
            yield from self._if_allowed(move, state, _CLOSING)
        due = [plane for plane, stack in enumerate(stacks) if stack and stack[-1].span[1] == word]
        for plane in due:
            popped = state._replace(stacks=_with(stacks, plane, stacks[plane][:-1]))
            move = self._closing_elsewhere[stacks[plane][-1]]
            yield from self._if_allowed(move, popped, _CLOSING)
        if not due:
            yield _Move(EPSILON, EPSILON), state._replace(phase=_OPENING), 0.0
            if not state.rooted:
                rooted = state._replace(rooted=self._bounds.single_root)
                for move in self._roots[word]:
                    yield from self._if_allowed(move, rooted, _OPENING)

    def _opening_moves(self, state: _State) -> _Transitions:
        for move in self._openings[state.word]:
            yield from self._if_allowed(move, state, _OPENING)
        for move in self._openings_elsewhere[state.word]:
            arc = move.candidate
            if arc is None or (move.gives_head and state.headed):
                continue
            if any(arc.word == own.word for stack in state.stacks for own in stack):
                continue
            for plane, stack in enumerate(state.stacks):
                if len(stack) < self._bounds.levels and (not stack or _nests(arc, stack[-1])):
                    stacks = _with(state.stacks, plane, (*stack, arc))
                    headed = state.headed or move.gives_head
                    yield move, state._replace(headed=headed, stacks=stacks), move.cost

    def _if_allowed(self, move: _Move, state: _State, phase: int) -> _Transitions:
        """Yield the move, unless it gives the word a second head or completes a cut."""
        word, _, headed, rooted, stacks, taken = state
        if headed and move.gives_head:
            return
        if move.candidate and (cuts := self._cuts_of.get(move.candidate[:3])):
            counts = dict(taken)
            for cut in cuts:
                counts[cut] = counts.get(cut, 0) + 1
                if counts[cut] == len(self._cut_ends[cut]):
                    return
            taken = tuple(sorted(counts.items()))
        yield move, _State(word, phase, headed or move.gives_head, rooted, stacks, taken), 0.0

    def _is_still_whole(self, cut: int, taken: int, word: int) -> bool:
        """Return whether the parse so far has taken every arc of the cut that it could."""
        return self._cut_ends[cut][taken] > word


def _nests(inner: Candidate, outer: Candidate) -> bool:
    return inner.span[1] <= outer.span[1] and inner.span != outer.span


def _with(stacks: tuple, plane: int, stack: tuple) -> tuple:
    return (*stacks[:plane], stack, *stacks[plane + 1 :])


def most_overlapping(spans: Sequence[tuple[int, int]]) -> int:
    """Return the most spans that pass over one boundary."""
    most = current = 0
    for _, change in sorted(end for left, right in spans for end in ((left, 1), (right, -1))):
        current += change
        most = max(most, current)
    return most
