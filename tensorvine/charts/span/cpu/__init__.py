"""The numba back end. Scores are float32 or float64; results carry no gradient."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.span.cpu.checking import read_trees
from tensorvine.charts.span.cpu.kernels import pick_trees, share_mass, sum_trees
from tensorvine.charts.span.cpu.planning import WORK_PER_THREAD, make_plan
from tensorvine.charts.span.cpu.task import Floats, Integers
from tensorvine.charts.span.problem import SpanFrame, Spans, SpanScores
from tensorvine.kernels.cpu.threads import run

_NO_INTEGERS = np.empty(0, dtype=np.int64)
_NO_MASK = np.empty(0, dtype=np.uint8)
_NO_SCORES = torch.empty(0, dtype=torch.float32, device="cpu")


def log_partition(scores: SpanScores, frame: SpanFrame) -> Float[Tensor, " batch"]:
    """In float64."""
    return _sum(scores, frame, 0)[0]


def cell_marginals(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], Floats]:
    """The log partition in float64, and each cell's probability, flat."""
    return _sum(scores, frame, len(scores) * frame.words**2)


def marginals(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], SpanScores]:
    """The log partition in float64, and each labelled span's probability."""
    totals, mass = cell_marginals(scores, frame)
    if frame.labels == 1:
        return totals, torch.from_numpy(mass.reshape(scores.shape))
    return totals, share_out(scores, frame, mass, torch.ones_like(totals))


def share_out(
    scores: SpanScores, frame: SpanFrame, mass: Floats, scales: Float[Tensor, " batch"]
) -> SpanScores:
    """The marginals that go with those of the cells, each sentence's times its scale."""
    # Numpy asks for huge pages and torch does not, which tells with many labels.
    out = np.empty(scores.shape, mass.dtype)
    threads = max(1, min(torch.get_num_threads(), len(out), out.size // WORK_PER_THREAD))
    factors = scales.numpy(force=True).astype(np.float64)
    run(share_mass, threads, _fields(scores, frame), mass, factors, out.ravel())
    return torch.from_numpy(out)


def best(scores: SpanScores, frame: SpanFrame) -> tuple[Float[Tensor, " batch"], Spans]:
    return _pick(scores, frame, _NO_INTEGERS, ())


def sample(scores: SpanScores, frame: SpanFrame, draws: int) -> Spans:
    # A seed for each sample, so that the result does not depend on the threads or the grouping.
    seeds = torch.randint(2**62, (draws * len(scores),), device="cpu").numpy()
    return _pick(scores, frame, seeds, (draws,))[1]


def whole_trees(
    charts: Int[Tensor, "draws batch words words"], frame: SpanFrame
) -> tuple[Spans, Bool[Tensor, "draws batch"]] | None:
    size = 2 * frame.words - 1
    spans = np.empty((2, *charts.shape[:2], size), dtype=np.int64)
    allowed, ends = np.empty(charts.shape[:2], dtype=np.bool_), np.empty(size + 1, dtype=np.int64)
    rows = _flat(charts).reshape(-1, frame.words**2)
    cells, labels = spans.reshape(2, len(rows), size)
    if not read_trees(_fields(_NO_SCORES, frame), rows, cells, labels, ends, allowed.ravel()):
        return None
    return Spans(*map(torch.from_numpy, spans)), torch.from_numpy(allowed)


def _flat(tensor: Tensor) -> Any:
    return tensor.numpy(force=True).ravel()


def _fields(scores: SpanScores, frame: SpanFrame) -> tuple[Any, ...]:
    """Those of a `task.Batch`."""
    mask = _NO_MASK if frame.mask is None else _flat(frame.mask).view(np.uint8)
    fixed = _NO_INTEGERS if frame.fixed is None else _flat(frame.fixed)
    return _flat(scores), _flat(frame.lengths), frame.words, frame.labels, mask, fixed


def _sum(
    scores: SpanScores, frame: SpanFrame, cells: int
) -> tuple[Float[Tensor, " batch"], Floats]:
    fields = _fields(scores, frame)
    totals, mass = np.empty(len(fields[1])), np.empty(cells, fields[0].dtype)
    plan = make_plan(fields, mass.dtype)
    run(sum_trees, len(plan.charts), fields, tuple(plan), totals, mass)
    return torch.from_numpy(totals), mass


def _pick(
    scores: SpanScores, frame: SpanFrame, seeds: Integers, draws: tuple[int, ...]
) -> tuple[Float[Tensor, " batch"], Spans]:
    fields, totals = _fields(scores, frame), np.empty(len(scores))
    cells, labels = np.empty((2, *draws, len(totals), 2 * frame.words - 1), dtype=np.int64)
    # In float32, a sum of large scores is too coarse to tell the best tree from the next.
    plan = make_plan(fields, totals.dtype)
    picks = (seeds, cells.ravel(), labels.ravel())
    run(pick_trees, len(plan.charts), fields, tuple(plan), totals, picks)
    return torch.from_numpy(totals), Spans(torch.from_numpy(cells), torch.from_numpy(labels))
