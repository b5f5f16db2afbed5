"""The numba back end. Scores are all float32 or all float64.

Totals are float64, and no result carries a gradient.
"""

from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.vine.cpu.kernels import (
    VinePickTask,
    VineSumTask,
    check_parses,
    pick_parses,
    sum_parses,
)
from tensorvine.charts.vine.cpu.planning import (
    VineArrays,
    VineBatch,
    VinePlan,
    make_plan,
)
from tensorvine.charts.vine.problem import VineFrame, VineScores, arc_steps
from tensorvine.kernels.cpu.arrays import NO_INTEGERS, Doubles, Integers, flat
from tensorvine.kernels.cpu.random import draw_seeds

_NO_ARRAYS = {
    torch.float32: VineArrays(*np.empty((len(VineArrays._fields), 0), np.float32)),
    torch.float64: VineArrays(*np.empty((len(VineArrays._fields), 0), np.float64)),
}


def log_partition(scores: VineScores, frame: VineFrame) -> Float[Tensor, " batch"]:
    return _sum(scores, frame, _NO_ARRAYS[scores.arcs.dtype])


def marginals(scores: VineScores, frame: VineFrame) -> tuple[Float[Tensor, " batch"], VineScores]:
    """Return the log partition and each part's probability."""
    # Numpy asks for huge pages and torch does not, which matters for a long sentence.
    absent = _NO_ARRAYS[scores.arcs.dtype].arcs
    out = [None if part is None else np.empty(part.shape, absent.dtype) for part in scores]
    arrays = VineArrays(*[absent if part is None else part.ravel() for part in out])
    found: list[Any] = [None if part is None else torch.from_numpy(part) for part in out]
    return _sum(scores, frame, arrays), VineScores(*found)


def best(
    scores: VineScores, frame: VineFrame
) -> tuple[Float[Tensor, " batch"], Int[Tensor, "batch words"]]:
    totals, heads = _pick(scores, frame, NO_INTEGERS, 1)
    return torch.from_numpy(totals), torch.from_numpy(heads[0])


def sample(scores: VineScores, frame: VineFrame, draws: int) -> Int[Tensor, "draws batch words"]:
    seeds = draw_seeds(draws * len(frame.lengths))
    return torch.from_numpy(_pick(scores, frame, seeds, draws)[1])


def admitted(heads: Int[Tensor, "batch words"], frame: VineFrame) -> Bool[Tensor, " batch"]:
    """Tell which rows of heads, each in range and known, are parses that the frame allows."""
    batch, words = heads.shape
    result, work = np.empty(batch, dtype=np.bool_), np.empty((2, words), dtype=np.int64)
    rows = flat(heads).reshape(batch, words)
    check_parses(rows, flat(frame.lengths), frame.k, frame.single_root, work, result)
    return torch.from_numpy(result)


def flat_parts(scores: VineScores) -> VineArrays:
    absent = _NO_ARRAYS[scores.arcs.dtype].arcs
    return VineArrays(*[absent if part is None else flat(part) for part in scores])


def prepare(
    scores: VineScores, frame: VineFrame, *, whole: bool, copies: int = 1
) -> tuple[VineBatch, VinePlan]:
    """Return the batch as the kernels take it, and its plan. The options are `make_plan`'s."""
    (_, words, states), k, valence = scores.root.shape, frame.k, scores.first is not None
    parts, lengths = flat_parts(scores), flat(frame.lengths)
    root_states = NO_INTEGERS if frame.root_states is None else flat(frame.root_states)
    shape = words, k, states, int(frame.single_root), *arc_steps(scores.arcs, frame)
    plan = make_plan(lengths, k, states, valence, parts.arcs.dtype, whole=whole, copies=copies)
    return VineBatch(parts, lengths, root_states, *shape), plan


def _sum(scores: VineScores, frame: VineFrame, out: VineArrays) -> Float[Tensor, " batch"]:
    batch, plan = prepare(scores, frame, whole=False)
    task = VineSumTask(batch, plan, np.empty(len(plan.order)), out)
    sum_parses(task, len(plan.bounds) - 1, len(plan.charts))
    return torch.from_numpy(task.totals)


def _pick(
    scores: VineScores, frame: VineFrame, seeds: Integers, draws: int
) -> tuple[Doubles, Integers]:
    batch, plan = prepare(scores, frame, whole=True)
    heads = np.empty((draws, *scores.arcs.shape[:2]), dtype=np.int64)
    task = VinePickTask(batch, plan, np.empty(len(plan.order)), seeds, heads)
    pick_parses(task, len(plan.bounds) - 1, len(plan.charts))
    return task.totals, heads
