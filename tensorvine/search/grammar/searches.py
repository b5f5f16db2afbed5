"""Runs a pruned search on a batch."""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from numpy.typing import NDArray
from torch import Tensor

from tensorvine.charts.grammar.indexes import Floats, Integers
from tensorvine.charts.grammar.problem import GrammarFrame, Nodes
from tensorvine.kernels.cpu.arrays import longest_first
from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.heap import Heap
from tensorvine.kernels.cpu.threads import ParallelKernel
from tensorvine.kernels.cpu.workspace import Workspace, allocate, own_copy, plan, reserve
from tensorvine.search.grammar import (
    Beam,
    BestFirst,
    CoarseToFine,
    Pruning,
    agenda,
    beam,
    posteriors,
)
from tensorvine.search.grammar.items import (
    FULL,
    NONE,
    STACKS,
    STARTS,
    STOPS,
    ItemStore,
    TagLattice,
    mark_cells,
    read_words,
    write_nodes,
)
from tensorvine.search.grammar.tables import (
    LANES,
    BoundaryModel,
    CoarseGrammar,
    CountedGrammar,
    PairedRules,
    make_boundaries,
    make_coarse,
    make_rules,
)

# A sentence whose items do not fit is done again in the next size, and after the last, given up.
_ITEMS = (1 << 18, 1 << 21, 1 << 24)


class PrunedParses(NamedTuple):
    """A sentence with no derivation has the score -inf, and no nodes or cells."""

    scores: Float[Tensor, " batch"]
    nodes: Nodes
    items: Int[Tensor, " batch"]
    cells: Int[Tensor, "batch first last"]  # the `Cell` that each span's items need, if asked for


class _SearchMemory(NamedTuple):
    """One thread's memory. What the search does not use is None."""

    sentence: TagLattice
    items: ItemStore
    chart: Any = None  # a `BeamChart`
    coarse_chart: Any = None
    agenda: Any = None


class _PrunedTask(NamedTuple):
    rules: PairedRules
    boundaries: BoundaryModel
    words: Floats
    lengths: Integers
    k: int
    mask: NDArray[np.uint8]  # in the order in which the searches read the words
    totals: Floats
    built: Integers  # the number of items, or FULL
    nodes: Integers
    cells: NDArray[np.int8]  # empty unless they are wanted
    rows: Integers  # the sentences to do, in order
    memory: Workspace
    started: NDArray[np.bool_]  # by thread
    # Exactly one of these three is given, and the kernel is compiled for that search alone.
    beam: Beam | None = None
    best_first: BestFirst | None = None
    coarse: CoarseGrammar | None = None
    threshold: float = 0.0


class PrunedSearch:
    """Runs the pruned searches for one grammar. Make it once, as it keeps the grammar's tables."""

    def __init__(self, pcfg: CountedGrammar) -> None:
        self._pcfg, self._rules, self._boundaries = pcfg, make_rules(pcfg), make_boundaries(pcfg)

    @cached_property
    def _coarse(self) -> CoarseGrammar:
        return make_coarse(self._pcfg)

    def search(
        self,
        pruning: Pruning,
        words: Float[Tensor, "batch words tags"],
        frame: GrammarFrame,
        *,
        with_cells: bool = False,
    ) -> PrunedParses:
        """Return the best derivations that the pruning finds, under the frame's mask and band."""
        lengths, size = frame.lengths.numpy(), len(frame.lengths)
        totals, built = np.full(size, -np.inf), np.zeros(size, np.int64)
        nodes = np.full((size, frame.most_nodes + 1, 3), -1)
        cells = np.zeros((size * with_cells, frame.words, frame.words), np.int8)
        given = words.double().contiguous().numpy(), lengths, frame.k, _flags(frame)
        fixed = self._rules, self._boundaries, *given, totals, built, nodes, cells
        rows = longest_first(lengths)
        for items in _ITEMS:
            if not len(rows):
                break
            longest = int(lengths[rows[0]])
            items = max(items, 1 << (2 * frame.grammar.symbols + 128).bit_length())
            planned, choice = self._plan(pruning, longest, min(frame.k, longest), items)
            memory = allocate(planned, min(torch.get_num_threads(), len(rows)))
            task = _PrunedTask(*fixed, rows, memory, np.zeros(memory.threads, bool), **choice)
            _pruned_search(task, len(rows), memory.threads)
            del memory, task  # before a larger one is made
            rows = rows[built[rows] == FULL]
        return PrunedParses(*map(torch.from_numpy, (totals, nodes[:, :-1], built, cells)))

    def _plan(
        self, pruning: Pruning, words: int, k: int, items: int
    ) -> tuple[_SearchMemory, dict[str, Any]]:
        """Return the plan of a thread's memory, and the task's fields that choose the search."""
        rules, symbols = self._rules, self._boundaries.after.shape[1]
        sized = partial(plan, words=words, k=k, cells=words * (k + 1), items=items, symbols=symbols)
        owners = self._boundaries.before.shape[1]
        right_rows = words if isinstance(pruning, BestFirst) else 1
        sentence = sized(TagLattice, tags=rules.tags, owners=owners, right_rows=right_rows)
        memory = partial(_SearchMemory, sentence, sized(ItemStore))
        if isinstance(pruning, BestFirst):
            heap = Heap(reserve(np.float32, items), reserve(np.uint32, items))
            limits = BestFirst._make(map(float, pruning))
            return memory(agenda=sized(agenda.PcfgAgenda, heap=heap)), {"best_first": limits}
        chart = sized(
            beam.BeamChart,
            complete=rules.complete,
            chunks=len(rules.siblings),
            pairs=len(rules.rules_from) // 2 + 1,
            padded=symbols + LANES,
            ring=1 << rules.complete.bit_length(),
        )
        if isinstance(pruning, CoarseToFine) and pruning.threshold:
            live = words + k * (2 * words - k + 1) // 2
            sums = sized(posteriors.CoarseChart, size=len(self._coarse.root), live=live)
            return memory(chart, sums), {"coarse": self._coarse, "threshold": pruning.threshold}
        # Every posterior reaches a threshold of 0.
        width, margin = pruning if isinstance(pruning, Beam) else (math.inf, math.inf)
        return memory(chart), {"beam": Beam(int(min(width, symbols)), float(margin))}


def _flags(frame: GrammarFrame) -> NDArray[np.uint8]:
    """Return each word's STARTS, STOPS and STACKS, in the order in which the searches read."""
    begin, end, unary = (part.numpy() for part in frame.word_mask)
    starts, stops = (begin, end) if frame.left else (end, begin)
    flags = STARTS * starts + STOPS * stops + STACKS * unary
    if not frame.left:
        backwards = frame.lengths.numpy()[:, None] - 1 - np.arange(frame.words)
        flags = np.take_along_axis(flags, backwards, 1)
    return np.ascontiguousarray(flags, np.uint8)


@inlined
def _clear(chart: beam.BeamChart | None, queue: agenda.PcfgAgenda | None) -> None:
    """Prepare the arrays that each sentence leaves clean for the next."""
    if chart is not None:
        chart.pair_score[:] = -math.inf
        chart.score[:] = -math.inf
    if queue is not None:
        queue.slots[:] = NONE


@inlined
def _search(
    task: _PrunedTask,
    own: _SearchMemory,
    sentence: TagLattice,
    limits: Beam | None,
    best_first: BestFirst | None,
    coarse: CoarseGrammar | None,
) -> tuple[int, int]:
    """Return the top item and the first unused one. Numba drops the branches given None."""
    rules, boundaries, found = task.rules, task.boundaries, (NONE, 0)
    if limits is not None:
        estimate = beam.OutsideEstimate(sentence.left, boundaries.owner, task.rows[:0])
        found = beam.fill(rules, boundaries, sentence, own.chart, own.items, estimate, limits)
    if best_first is not None:
        found = agenda.best_first(rules, boundaries, sentence, own.agenda, own.items, best_first)
    if coarse is not None:
        posteriors.inside(coarse, sentence, own.coarse_chart)
        posteriors.outside(coarse, sentence, own.coarse_chart, task.threshold)
        estimate = beam.OutsideEstimate(
            own.coarse_chart.weights, coarse.lane, own.coarse_chart.rows
        )
        unlimited = Beam(len(own.chart.symbols), math.inf)
        found = beam.fill(rules, boundaries, sentence, own.chart, own.items, estimate, unlimited)
    return found


@ParallelKernel
def _pruned_search(task: _PrunedTask, job: int, thread: int) -> None:
    own, row, rules = own_copy(task.memory, thread), task.rows[job], task.rules
    if not task.started[thread]:
        task.started[thread] = True
        _clear(own.chart, own.agenda)
    length, items = task.lengths[row], own.items
    sentence = TagLattice(length, min(task.k, length), task.mask[row], *own.sentence[3:])
    read_words(sentence, task.boundaries, task.words[row], rules.mirrored)
    top, end = _search(task, own, sentence, task.beam, task.best_first, task.coarse)
    task.built[row] = FULL if top == FULL else end - 1
    if top > NONE and write_nodes(rules, items, length, top, task.nodes[row]):
        task.totals[row] = items.score[top] + rules.root[items.symbol[top]]
        if len(task.cells):
            mark_cells(rules, items, length, end, task.cells[row])
