"""Runs the cascade as often as a sentence needs.

A run contracts one level at a time going up, and picks the best strings going down. One run finds
the best projective tree, or the k best. Otherwise its best string can have a cycle through two
planes, or be a tree that was found before. That string is then cut out of the lattice.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from tensorvine.contraction import reductions
from tensorvine.contraction.lattice import (
    Candidate,
    Cut,
    Lattice,
    LatticeBuilder,
    SearchBounds,
    most_overlapping,
)
from tensorvine.contraction.openfst import SLACK, Budget, Fst, arc_count, is_empty, library
from tensorvine.contraction.patterns import Constraint
from tensorvine.treebank.transforms import find_cycle

# The lattice is exponential in the overlapping arcs of its other planes. With more than these, the
# search starts from the cheapest candidates, and widens until no other could do better.
_FEW_OVERLAPPING = 4
_FIRST_BEAM, _WIDENING = 0.7, 2


def search(
    candidates: list[Candidate],
    tags: Sequence[str],
    constraint: Constraint,
    bounds: SearchBounds,
    k: int,
    budget: Budget,
) -> list[list[Candidate]]:
    """Return up to k parses, each as one candidate for each word."""
    if len({own.word for own in candidates}) < len(tags):
        return []

    def run(kept: list[Candidate], beam: float, cuts: list[Cut], k: int) -> list[list[Candidate]]:
        # Each word has one arc, so this many levels contract every tree.
        enough = min(most_overlapping(_extents(kept)), len(tags) - 1)
        if bounds.planes > 1 and enough <= bounds.levels:
            kept = _moving_only_if_crossed(kept)
        own = bounds._replace(levels=min(bounds.levels, enough), beam=beam)
        lattice = LatticeBuilder(kept, tags, constraint, own, cuts).build(budget)
        return [sorted(parse) for parse in _best_parses(lattice, own, k, budget)]

    if bounds.planes == 1 and (k == 1 or len(constraint.classes) == 1):
        return run(candidates, math.inf, [], k)

    variants, dearest = defaultdict(list), defaultdict[int, float](float)
    for own in candidates:
        variants[own.word, own.head].append(own)
        dearest[own.word] = max(dearest[own.word], own.cost)

    def whatever_the_relations(arcs: list[Candidate]) -> Cut:
        return frozenset(variant for own in arcs for variant in variants[own.word, own.head])

    moving = list({own.span for own in candidates if own.movable and bounds.planes > 1})
    beam = math.inf if most_overlapping(moving) <= _FEW_OVERLAPPING else 0.0
    found: list[list[Candidate]] = []
    cuts: list[Cut] = []
    while len(found) < k:
        parses = run([own for own in candidates if own.cost <= beam], beam, cuts, 1)
        cost = _cost(parses[0]) if parses else math.inf
        if cost > beam:
            # The margin allows for the rounding of sums taken in another order.
            beam = min(cost * (1 + 1e-9), max(beam * _WIDENING, _FIRST_BEAM))
            beam = beam if beam < sum(dearest.values()) else math.inf
            continue
        if not parses:
            break
        (parse,) = parses
        heads = [own.head for own in parse]
        if cycles := _cycles(heads):
            cuts += [whatever_the_relations([parse[word - 1] for word in own]) for own in cycles]
        elif constraint.admits(heads, [own.relation_class for own in parse], tags):
            found.append(parse)
            cuts.append(whatever_the_relations(parse))
        else:  # it met the constraint only with the brackets of two planes out of order
            cuts.append(frozenset(parse))
    return found


def _cost(parse: list[Candidate]) -> float:
    return sum(own.cost for own in parse)


def _cycles(heads: list[int]) -> list[list[int]]:
    heads, cycles = heads.copy(), []
    while cycle := find_cycle(heads):
        cycles.append(cycle)
        heads[cycle[0] - 1] = 0
    return cycles


def _extents(candidates: list[Candidate]) -> list[tuple[int, int]]:
    """Return the span that covers each word and all its candidate heads."""
    extents: dict[int, tuple[int, int]] = {}
    for word, head, *_ in candidates:
        left, right = extents.get(word, (word, word))
        extents[word] = min(left, head or word), max(right, head)
    return list(extents.values())


def _moving_only_if_crossed(candidates: list[Candidate]) -> list[Candidate]:
    """Pin the arcs that nothing crosses: with levels to spare, another plane gains them nothing."""
    words = max(own.span[1] for own in candidates)
    first, last = list(range(words + 1)), list(range(words + 1))
    for left, right in {own.span for own in candidates}:
        first[right], last[left] = min(first[right], left), max(last[left], right)

    def is_crossed(left: int, right: int) -> bool:
        under = slice(left + 1, right)
        return right - left > 1 and (min(first[under]) < left or max(last[under]) > right)

    return [own._replace(movable=own.movable and is_crossed(*own.span)) for own in candidates]


def _best_parses(
    lattice: Lattice, bounds: SearchBounds, k: int, budget: Budget
) -> list[list[Candidate]]:
    """Return the k cheapest parses, in no order. k > 1 needs Reduce, which derives each once."""
    pynini, alphabet = library(), lattice.alphabet
    if is_empty(lattice.events):
        return []
    budget.foresee(reductions.tracing_size(alphabet.kinds, alphabet.longest))
    covering = bounds.planes > 1
    reduce = reductions.tracing(alphabet.kinds, alphabet.longest, free=k == 1, covering=covering)
    abstracted = lattice.events.copy().relabel_pairs(opairs=lattice.abstraction)
    steps = _upward(abstracted, reduce, lattice, bounds.levels, budget)

    down = reductions.trivial(alphabet.longest, connected=bounds.single_root and not covering)
    for step in reversed(steps):
        through = pynini.compose(step, down)
        if is_empty(through):
            return []
        if k > 1:
            budget.spend(arc_count(through) + k * lattice.words)
        down = _best_inputs(through, k)
    paths = down.paths()
    parses = []
    while not paths.done():
        events = paths.ilabels()
        parses.append([lattice.settled[event] for event in events if event in lattice.settled])
        paths.next()
    return parses


def _upward(
    abstracted: Fst, reduce: Fst, lattice: Lattice, levels: int, budget: Budget
) -> list[Fst]:
    """Return a transducer for each level, from its strings to what they contract to."""
    pynini = library()
    nearby = min(lattice.alphabet.longest / lattice.words, 1)
    steps, below = [abstracted], None
    for _ in range(levels):
        # The paper's Up: it forgets what was contracted, and keeps only the least cost.
        up = pynini.project(steps[-1], "output").rmepsilon(queue_type="fifo").arcsort("olabel")
        if is_empty(up) or (below is not None and pynini.equal(up, below, delta=0)):
            break
        foreseen = max(arc_count(up) * lattice.overlap, up.num_states() ** 2 * nearby)
        budget.foresee(foreseen / SLACK)
        steps.append(pynini.compose(up, reduce))
        budget.spend(arc_count(steps[-1]))
        below = up
    return steps


def _best_inputs(through: Fst, k: int) -> Fst:
    """Return the k best input strings without their weights, which the step below restores."""
    pynini = library()
    through.project("input")
    best = pynini.shortestpath(through.rmepsilon() if k > 1 else through, nshortest=k, unique=k > 1)
    # They are not minimised, which would take more than linear time.
    return pynini.arcmap(best, map_type="rmweight").rmepsilon()
