"""The Triton back end. Scores are all float32 or all float64; results carry no gradient.

Each pass is one launch, with a program for each sentence. Nothing here waits for the device.
"""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from triton import next_power_of_2

from tensorvine.charts.vine.gpu.backtrace import trace_heads
from tensorvine.charts.vine.gpu.inside import fill_chart
from tensorvine.charts.vine.gpu.layout import CHART_TABLES, SPINE_TABLES
from tensorvine.charts.vine.gpu.outside import share_chart
from tensorvine.charts.vine.gpu.spine import fill_spine, share_spine
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.kernels.gpu.launch import launch
from tensorvine.kernels.gpu.scratch import scratch

# A block is this many terms of each of this many cells, whatever the length of the sentence.
TERMS, LANES = 16, 64
# The outside pass follows more pointers, and with as many terms would run out of registers.
OUTSIDE_TERMS = 8
_WARPS = 8


class _Filled(NamedTuple):
    """The runs of arguments that the kernels share."""

    chart: tuple[Any, ...]  # charts, lengths, words, k
    spine: tuple[Any, ...]  # spines, totals, states
    slots: tuple[Any, ...]  # first, and where the arcs lie: origin, sentence, word and head steps
    roots: tuple[Any, ...]  # root, childless, final, root_states, single_root
    totals: Float[Tensor, " batch"]


def log_partition(scores: VineScores, frame: VineFrame) -> Float[Tensor, " batch"]:
    """In float64."""
    return _fill(scores, frame, best=False).totals


def marginals(scores: VineScores, frame: VineFrame) -> tuple[Float[Tensor, " batch"], VineScores]:
    """The log partition in float64, and each part's probability."""
    chart, spine, slots, roots, totals = _fill(scores, frame, best=False)
    out, grid = scores.map(lambda part: part.new_zeros(part.shape)), (len(totals),)
    launch(share_spine, grid, *chart, *spine, *roots, out.root, out.final, **_spine_block(scores))
    parts = out.arcs, out.first, out.childless
    launch(share_chart, grid, *chart, *slots, *parts, OUTSIDE_TERMS, LANES, num_warps=_WARPS)
    return totals, out


def best(
    scores: VineScores, frame: VineFrame
) -> tuple[Float[Tensor, " batch"], Int[Tensor, "batch words"]]:
    chart, spine, _, _, totals = _fill(scores, frame, best=True)
    heads = totals.new_full(scores.arcs.shape[:2], -1, dtype=torch.int64)
    launch(trace_heads, (len(totals),), *chart, *spine, heads, LANES, num_warps=2)
    return totals, heads


def _spine_block(scores: VineScores) -> dict[str, int]:
    """A lane for each state. With few, one warp holds the block, and sums need no shared memory."""
    lanes = next_power_of_2(scores.root.shape[2])
    warps = min(max(lanes // 4, 1), _WARPS)
    # Left to choose, ptxas spills a few registers to fit more programs than a batch has.
    return {"terms": TERMS, "lanes": lanes, "num_warps": warps, "maxnreg": 255}


def _fill(scores: VineScores, frame: VineFrame, *, best: bool) -> _Filled:
    arcs, root, first, childless, final = scores.map(Tensor.contiguous)
    (batch, words, width), states, device = arcs.shape, root.shape[2], arcs.device
    k = min(frame.k, words - 1)
    charts = scratch((batch, CHART_TABLES.value, k + 1, 2, words), arcs.dtype, device)
    spines = scratch((batch, SPINE_TABLES.value, words + 1, states), torch.float64, device)
    totals = scratch((batch,), torch.float64, device)
    root_states = None if frame.root_states is None else frame.root_states.contiguous()
    steps = (
        (0, words * width, words + 1, words) if frame.dense else (frame.k, words * width, width, 1)
    )
    chart, spine = (charts, frame.lengths.contiguous(), words, k), (spines, totals, states)
    slots, roots = (first, *steps), (root, childless, final, root_states, int(frame.single_root))

    parts = arcs, *slots, root, childless, states
    launch(fill_chart, (batch,), *chart, *parts, TERMS, LANES, best, num_warps=_WARPS)
    launch(fill_spine, (batch,), *chart, *spine, *roots, best=best, **_spine_block(scores))
    return _Filled(chart, spine, slots, roots, totals)
