"""The memoised cascade: levels of contraction upward, and the best strings downward."""

from tensorvine.contraction import reductions
from tensorvine.contraction.lattice import Bounds, Candidate, Lattice
from tensorvine.contraction.openfst import SLACK, Budget, Fst, arc_count, is_empty, library


def best_parses(lattice: Lattice, bounds: Bounds, k: int, budget: Budget) -> list[list[Candidate]]:
    """The k cheapest, in no order. Only Reduce, which derives each once, can find more than one."""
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
    """Each level's strings, paired with what they contract to."""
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
    """Without their weights, which the step below gives them again."""
    pynini = library()
    through.project("input")
    best = pynini.shortestpath(through.rmepsilon() if k > 1 else through, nshortest=k, unique=k > 1)
    # They are not minimised, which would take more than linear time.
    return pynini.arcmap(best, map_type="rmweight").rmepsilon()
