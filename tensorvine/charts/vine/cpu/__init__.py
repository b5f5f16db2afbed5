"""The numba back end. Scores are all float32 or all float64; results carry no gradient."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.vine.cpu.checking import check_parses
from tensorvine.charts.vine.cpu.kernels import pick_parses, sum_parses
from tensorvine.charts.vine.cpu.planning import make_plan
from tensorvine.charts.vine.cpu.task import Floats, Integers, Plan
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.kernels.cpu.threads import run

_NO_INTEGERS = np.empty(0, dtype=np.int64)
_NO_FLOATS: dict[torch.dtype, Floats] = {
    torch.float32: np.empty(0, np.float32),
    torch.float64: np.empty(0, np.float64),
}


def log_partition(scores: VineScores, frame: VineFrame) -> Float[Tensor, " batch"]:
    """In float64."""
    return _sum(scores, frame, (_NO_FLOATS[scores.arcs.dtype],) * len(scores))


def marginals(scores: VineScores, frame: VineFrame) -> tuple[Float[Tensor, " batch"], VineScores]:
    """The log partition in float64, and each part's probability."""
    # Numpy asks for huge pages and torch does not, which tells on a long sentence.
    absent = _NO_FLOATS[scores.arcs.dtype]
    out = [absent if part is None else np.empty(part.shape, absent.dtype) for part in scores]
    totals = _sum(scores, frame, tuple([part.ravel() for part in out]))
    return totals, scores.refill(torch.from_numpy(part) for part in out if part is not absent)


def best(
    scores: VineScores, frame: VineFrame
) -> tuple[Float[Tensor, " batch"], Int[Tensor, "batch words"]]:
    totals, heads = _pick(scores, frame, _NO_INTEGERS, 1)
    return torch.from_numpy(totals), torch.from_numpy(heads[0])


def sample(scores: VineScores, frame: VineFrame, draws: int) -> Int[Tensor, "draws batch words"]:
    # A seed for each sample, so that the result does not depend on the threads or the grouping.
    seeds = torch.randint(2**62, (draws * len(frame.lengths),), device="cpu").numpy()
    return torch.from_numpy(_pick(scores, frame, seeds, draws)[1])


def admitted(heads: Int[Tensor, "batch words"], frame: VineFrame) -> Bool[Tensor, " batch"]:
    """Which rows of heads, each in range and known, are parses that the frame allows."""
    batch, words = heads.shape
    result, work = np.empty(batch, dtype=np.bool_), np.empty((2, words), dtype=np.int64)
    rows = _flat(heads).reshape(batch, words)
    check_parses(rows, _flat(frame.lengths), frame.k, frame.single_root, work, result)
    return torch.from_numpy(result)


def _flat(tensor: Tensor) -> Any:
    return tensor.numpy(force=True).ravel()


def flat_parts(scores: VineScores) -> tuple[Floats, ...]:
    absent = _NO_FLOATS[scores.arcs.dtype]
    return tuple([absent if part is None else _flat(part) for part in scores])


def prepare(
    scores: VineScores, frame: VineFrame, *, whole: bool, copies: int = 1
) -> tuple[tuple[Any, ...], Plan]:
    """The fields of a `task.Batch`, and its plan."""
    _, words, slots = scores.arcs.shape
    states = scores.root.shape[2]
    steps = (
        (0, words * slots, words + 1, words) if frame.dense else (frame.k, words * slots, slots, 1)
    )
    parts, lengths = flat_parts(scores), _flat(frame.lengths)
    root_states = _NO_INTEGERS if frame.root_states is None else _flat(frame.root_states)
    shape = (words, frame.k, states, int(frame.single_root), *steps)
    plan = make_plan(
        lengths,
        frame.k,
        states,
        scores.first is not None,
        parts[0].dtype,
        whole=whole,
        copies=copies,
    )
    return (parts, lengths, root_states, shape), plan


def _sum(scores: VineScores, frame: VineFrame, out: tuple[Floats, ...]) -> Float[Tensor, " batch"]:
    batch, plan = prepare(scores, frame, whole=False)
    totals = np.empty(len(plan.order))
    run(sum_parses, len(plan.charts), batch, tuple(plan), totals, out)
    return torch.from_numpy(totals)


def _pick(
    scores: VineScores, frame: VineFrame, seeds: Integers, draws: int
) -> tuple[Floats, Integers]:
    batch, plan = prepare(scores, frame, whole=True)
    totals = np.empty(len(plan.order))
    heads = np.empty((draws, *scores.arcs.shape[:2]), dtype=np.int64)
    run(pick_parses, len(plan.charts), batch, tuple(plan), totals, seeds, heads)
    return totals, heads
