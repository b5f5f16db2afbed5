"""Runs a pruned search on a batch."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.grammar.problem import GrammarFrame, Nodes
from tensorvine.kernels.cpu.threads import run
from tensorvine.search.grammar import kernels, memory
from tensorvine.search.grammar.boundaries import make_boundaries
from tensorvine.search.grammar.items import FULL
from tensorvine.search.grammar.projection import Coarse, make_coarse
from tensorvine.search.grammar.sentence import STACKS, STARTS, STOPS
from tensorvine.search.grammar.settings import Beam, BestFirst, CoarseToFine, Pruning
from tensorvine.search.grammar.tables import CountedGrammar, make_rules

# A sentence whose items do not fit is done again in the next size, and after the last, given up.
_ITEMS = (1 << 18, 1 << 21, 1 << 24)
# Long sentences get fewer threads, rather than more scratch than this.
_MOST_BYTES = 2 << 30


class PrunedParses(NamedTuple):
    """A sentence with no derivation has the score -inf, and no nodes or cells."""

    scores: Float[Tensor, " batch"]
    nodes: Nodes
    items: Int[Tensor, " batch"]
    cells: Int[Tensor, "batch first last"]  # the `Cell` that each span's items need, if asked for


class PrunedSearch:
    """Make it once for a grammar: it keeps the tables."""

    def __init__(self, pcfg: CountedGrammar) -> None:
        self._pcfg, self._rules, self._boundaries = pcfg, make_rules(pcfg), make_boundaries(pcfg)

    @cached_property
    def _coarse(self) -> Coarse:
        return make_coarse(self._pcfg)

    def search(
        self,
        pruning: Pruning,
        words: Float[Tensor, "batch words tags"],
        frame: GrammarFrame,
        *,
        with_cells: bool = False,
    ) -> PrunedParses:
        """Under the frame's word mask and band."""
        lengths, size = frame.lengths.numpy(), len(frame.lengths)
        totals, built = np.full(size, -np.inf), np.zeros(size, np.int64)
        nodes = np.full((size, frame.most_nodes + 1, 3), -1)
        cells = np.zeros((size * with_cells, frame.words, frame.words), np.int8)
        given = words.double().contiguous().numpy(), lengths, frame.k, _flags(frame)
        # Longest first, so that the threads finish together.
        rows = (-lengths).argsort(kind="stable")
        for items in _ITEMS:
            if not len(rows):
                break
            longest, tables = int(lengths[rows[0]]), (self._rules, self._boundaries)
            items = max(items, 1 << (2 * frame.grammar.symbols + 128).bit_length())
            sizes = memory.Sizes(*tables, longest, min(frame.k, longest), items)
            kernel, groups, settings = self._plan(pruning, sizes)
            right_rows = longest if isinstance(pruning, BestFirst) else 1
            groups = [memory.sentence_shapes(sizes, right_rows), memory.item_shapes(sizes), *groups]
            fitting = max(1, _MOST_BYTES // memory.bytes_per_thread(groups))
            threads = min(torch.get_num_threads(), len(rows), fitting)
            scratch = memory.carve(groups, threads)
            task = *map(tuple, tables), (*given, rows, totals, built, nodes, cells), *scratch[:2]
            run(kernel, threads, task, *scratch[2:], *settings)
            del scratch, task  # before a larger one is made
            rows = rows[built[rows] == FULL]
        return PrunedParses(*map(torch.from_numpy, (totals, nodes[:, :-1], built, cells)))

    def _plan(
        self, pruning: Pruning, sizes: memory.Sizes
    ) -> tuple[Callable[..., None], list[memory.Shapes], tuple[Any, ...]]:
        """The kernel, its own scratch and its last arguments."""
        if isinstance(pruning, BestFirst):
            settings = float(pruning.margin), float(pruning.overparse)
            return kernels.agenda_search, [memory.agenda_shapes(sizes)], (settings,)
        chart = memory.chart_shapes(sizes)
        if isinstance(pruning, CoarseToFine) and pruning.threshold:
            groups = [chart, memory.sum_shapes(sizes, self._coarse)]
            return kernels.coarse_to_fine_search, groups, (tuple(self._coarse), pruning.threshold)
        # Every posterior reaches a threshold of 0.
        beam = pruning if isinstance(pruning, Beam) else Beam(math.inf, math.inf)
        return (
            kernels.beam_search,
            [chart],
            (int(min(beam.width, sizes.symbols)), float(beam.margin)),
        )


def _flags(frame: GrammarFrame) -> Any:
    begin, end, unary = (part.numpy() for part in frame.word_mask)
    starts, stops = (begin, end) if frame.left else (end, begin)
    flags = STARTS * starts + STOPS * stops + STACKS * unary
    if not frame.left:
        backwards = frame.lengths.numpy()[:, None] - 1 - np.arange(frame.words)
        flags = np.take_along_axis(flags, backwards, 1)
    return np.ascontiguousarray(flags, np.uint8)
