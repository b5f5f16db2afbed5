"""The numba back end. It computes in float64, and its results carry no gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.grammar.cpu.kernels import pick_derivations, sum_derivations
from tensorvine.charts.grammar.cpu.memory import (
    bytes_per_weight,
    make_memory,
    make_regions,
)
from tensorvine.charts.grammar.cpu.tables import make_tables
from tensorvine.charts.grammar.cpu.task import KEPT, Floats, Integers, largest_cell
from tensorvine.charts.grammar.problem import GrammarFrame, GrammarScores, Nodes
from tensorvine.kernels.cpu.threads import run

# How many weights will be live is not known beforehand. A chart that outgrows its share of this
# address space is done again in a larger one.
_FIRST_RESERVATION = 1 << 30
_ABSENT = tuple(np.empty((0,) * axes) for axes in (3, 2, 2, 2, 5))
_NO_CELLS = np.empty((0, 0, 0), np.int8)
_NO_SEEDS = np.empty((0, 0), np.int64)


class Work(NamedTuple):
    """What the inside pass of a best-derivation search visited, and the weights that it stored."""

    cells: Int[Tensor, " batch"]
    midpoints: Int[Tensor, " batch"]
    weights: Int[Tensor, " batch"]


def log_partition(scores: GrammarScores, frame: GrammarFrame) -> Float[Tensor, " batch"]:
    return _run(sum_derivations, scores, frame, _ABSENT, summing=True)[0]


def marginals(
    scores: GrammarScores, frame: GrammarFrame
) -> tuple[Float[Tensor, " batch"], GrammarScores]:
    """The log partition in float64, and each part's expected count."""
    found = [np.zeros(part.shape) for part in scores.present()]
    totals, _ = _run(sum_derivations, scores, frame, (*found, *_ABSENT[len(found) :]), summing=True)
    faulty = totals.isnan().numpy()
    for part in found:
        part[faulty] = np.nan
    found[0][~frame.inside_sentence().numpy()] = 0
    return totals, GrammarScores(*(torch.from_numpy(part).to(scores.words.dtype) for part in found))


def best(scores: GrammarScores, frame: GrammarFrame) -> tuple[Float[Tensor, " batch"], Nodes]:
    nodes = _no_nodes(frame, 1)
    totals, _ = _run(pick_derivations, scores, frame, _NO_SEEDS, nodes, summing=False)
    return totals, torch.from_numpy(nodes[0])


def sample(scores: GrammarScores, frame: GrammarFrame, draws: int) -> Nodes:
    # A seed for each sample, so that the result does not depend on the threads.
    seeds = torch.randint(2**62, (draws, len(frame.lengths)), device="cpu").numpy()
    nodes = _no_nodes(frame, draws)
    _run(pick_derivations, scores, frame, seeds, nodes, summing=True)
    return torch.from_numpy(nodes)


def work(scores: GrammarScores, frame: GrammarFrame) -> Work:
    _, counts = _run(pick_derivations, scores, frame, _NO_SEEDS, _no_nodes(frame, 0), summing=False)
    return Work(*torch.from_numpy(counts).unbind(1))


def _no_nodes(frame: GrammarFrame, draws: int) -> Integers:
    return np.full((draws, len(frame.lengths), frame.most_nodes, 3), -1)


def _array(tensor: Tensor) -> Any:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _floats(scores: GrammarScores) -> tuple[Floats, ...]:
    shared = [part[:1] if part.stride(0) == 0 else part for part in scores.present()[1:4]]
    parts = [_array(part.double()) for part in (scores.words, *shared, *scores.present()[4:])]
    return (*parts, *_ABSENT[len(parts) :])


def _run(
    kernel: Callable[..., None],
    scores: GrammarScores,
    frame: GrammarFrame,
    *outputs: Any,
    summing: bool,
) -> tuple[Float[Tensor, " batch"], Integers]:
    tables = frame.grammar._index(make_tables)
    at = make_regions(tables, node_scores=scores.nodes is not None)
    parts, lengths = _floats(scores), _array(frame.lengths)
    begin, end, unary = map(_array, frame.word_mask)
    starts, stops = (begin, end) if frame.left else (end, begin)
    cells = _NO_CELLS if frame.cells is None else _array(frame.cells)
    batch = lengths, frame.k, starts, stops, unary, cells
    totals, counts = np.empty(len(lengths)), np.zeros((len(lengths), 3), np.int64)

    # Longest first, so that the threads finish together.
    rows = (-lengths).argsort(kind="stable")
    reservation = _FIRST_RESERVATION
    while len(rows):
        threads, words = min(torch.get_num_threads(), len(rows)), int(lengths[rows[0]])
        band = int(starts[rows].sum(1).max()) * min(frame.k, words) + 2 * words
        most_cells = min(band, words * (words + 1) // 2)
        share = reservation // (threads * bytes_per_weight(summing))
        weights = at.chart + min(share, most_cells * largest_cell(tables)) + largest_cell(tables)
        memory = make_memory(tables, threads, words, most_cells, weights, summing=summing)
        task = parts, batch, tuple(tables), tuple(at), tuple(memory), (rows, totals, counts)
        run(kernel, threads, task, *outputs)
        del memory, task  # before a larger one is made
        rows = rows[counts[rows, KEPT] < 0]
        reservation *= 3
    return torch.from_numpy(totals), counts
