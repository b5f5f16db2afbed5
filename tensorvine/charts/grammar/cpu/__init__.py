"""The numba back end. It computes in float64, and its results carry no gradient."""

import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.grammar.cpu.kernels import pick_derivations, sum_derivations
from tensorvine.charts.grammar.cpu.layout import (
    KEPT,
    CykBatch,
    CykTask,
    ScoreArrays,
    largest_cell,
    make_offsets,
    make_tables,
    plan_chart,
)
from tensorvine.charts.grammar.indexes import Integers
from tensorvine.charts.grammar.problem import GrammarFrame, GrammarScores, Nodes
from tensorvine.kernels.cpu.arrays import longest_first
from tensorvine.kernels.cpu.random import draw_seeds
from tensorvine.kernels.cpu.workspace import allocate

# How many weights will be live is not known beforehand. A chart that outgrows its share of this
# address space is done again in a larger one.
_FIRST_RESERVATION = 1 << 30
_NO_CELLS = np.empty((0, 0, 0), np.int8)


class InsideWork(NamedTuple):
    """What the inside pass of a best-derivation search visited, and the weights that it stored."""

    cells: Int[Tensor, " batch"]
    midpoints: Int[Tensor, " batch"]
    weights: Int[Tensor, " batch"]


def log_partition(scores: GrammarScores, frame: GrammarFrame) -> Float[Tensor, " batch"]:
    return _run(sum_derivations, scores, frame, summing=True)[0]


def marginals(
    scores: GrammarScores, frame: GrammarFrame
) -> tuple[Float[Tensor, " batch"], GrammarScores]:
    """Return the log partition in float64, and each part's expected count."""
    found = [np.zeros(part.shape) for part in scores.present()]
    totals, _ = _run(sum_derivations, scores, frame, summing=True, marginals=ScoreArrays(*found))
    faulty = totals.isnan().numpy()
    for part in found:
        part[faulty] = np.nan
    found[0][~frame.inside_sentence().numpy()] = 0
    return totals, GrammarScores(*(torch.from_numpy(part).to(scores.words.dtype) for part in found))


def best(scores: GrammarScores, frame: GrammarFrame) -> tuple[Float[Tensor, " batch"], Nodes]:
    nodes = _no_nodes(frame, 1)
    totals, _ = _run(pick_derivations, scores, frame, summing=False, nodes=nodes)
    return totals, torch.from_numpy(nodes[0])


def sample(scores: GrammarScores, frame: GrammarFrame, draws: int) -> Nodes:
    seeds, nodes = draw_seeds(draws, len(frame.lengths)), _no_nodes(frame, draws)
    _run(pick_derivations, scores, frame, summing=True, seeds=seeds, nodes=nodes)
    return torch.from_numpy(nodes)


def work(scores: GrammarScores, frame: GrammarFrame) -> InsideWork:
    _, counts = _run(pick_derivations, scores, frame, summing=False)
    return InsideWork(*torch.from_numpy(counts).unbind(1))


def _no_nodes(frame: GrammarFrame, draws: int) -> Integers:
    return np.full((draws, len(frame.lengths), frame.most_nodes, 3), -1)


def _array(tensor: Tensor) -> Any:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _batch(scores: GrammarScores, frame: GrammarFrame) -> CykBatch:
    shared = [part[:1] if part.stride(0) == 0 else part for part in scores.present()[1:4]]
    parts = [_array(part.double()) for part in (scores.words, *shared, *scores.present()[4:])]
    begin, end, unary = map(_array, frame.word_mask)
    starts, stops = (begin, end) if frame.left else (end, begin)
    cells = _NO_CELLS if frame.cells is None else _array(frame.cells)
    return CykBatch(
        ScoreArrays(*parts), _array(frame.lengths), frame.k, starts, stops, unary, cells
    )


def _run(
    kernel: Any, scores: GrammarScores, frame: GrammarFrame, *, summing: bool, **outputs: Any
) -> tuple[Float[Tensor, " batch"], Integers]:
    """Return each sentence's total and work. `outputs` are the task's optional fields."""
    tables, batch = frame.grammar._index(make_tables), _batch(scores, frame)
    at, lengths = frame.grammar._index(make_offsets, scores.nodes is not None), batch.lengths
    totals, counts = np.empty(len(lengths)), np.zeros((len(lengths), 3), np.int64)
    rows = longest_first(lengths)
    planes, reservation = 3 if summing else 1, _FIRST_RESERVATION
    while len(rows):
        threads, words = min(torch.get_num_threads(), len(rows)), int(lengths[rows[0]])
        band = int(batch.starts[rows].sum(1).max()) * min(frame.k, words) + 2 * words
        cells = min(band, words * (words + 1) // 2)
        # A weight takes 8 bytes in each plane, and 4 for its tile.
        share = reservation // (threads * (8 * planes + 4))
        weights = at.chart + min(share, cells * largest_cell(tables)) + largest_cell(tables)
        plan = plan_chart(tables, weights, at=at, words=words, cells=cells, planes=planes)
        charts, progress = allocate(plan, threads, sys.maxsize), np.zeros((threads, 2), bool)
        task = CykTask(batch, tables, charts, progress, rows, totals, counts, **outputs)
        kernel(task, len(rows), threads)
        del charts, task  # before a larger one is made
        rows = rows[counts[rows, KEPT] < 0]
        reservation *= 3
    return torch.from_numpy(totals), counts
