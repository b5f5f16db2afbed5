"""The Triton back end. Scores are all float32 or all float64.

Totals are float64, and no result carries a gradient. Each pass is one launch, with a program for
each sentence. Nothing here waits for the device.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from triton import next_power_of_2

from tensorvine.charts.vine.gpu.spans import (
    CHART_TABLES,
    SPINE_TABLES,
    inside_spans,
    outside_spans,
    trace_heads,
)
from tensorvine.charts.vine.gpu.spine import inside_spine, outside_spine
from tensorvine.charts.vine.problem import VineFrame, VineScores, arc_steps
from tensorvine.kernels.gpu.launch import launch_task
from tensorvine.kernels.gpu.scratch import scratch

# A block is this many terms of each of this many cells, whatever the length of the sentence.
TERMS, LANES = 16, 64
# The outside pass follows more pointers, and with as many terms would run out of registers.
OUTSIDE_TERMS = 8
_WARPS = 8


class VineTritonTask(NamedTuple):
    """The arguments that the kernels share: the scores, where their arcs lie, and the rest."""

    arcs: Tensor
    root: Tensor
    first: Tensor | None
    childless: Tensor | None
    final: Tensor | None
    origin: int
    sentence_step: int
    word_step: int
    head_step: int
    lengths: Tensor
    words: int
    k: int
    states: int
    single_root: int
    root_states: Tensor | None
    charts: Tensor
    spines: Tensor
    totals: Tensor


def log_partition(scores: VineScores, frame: VineFrame) -> Float[Tensor, " batch"]:
    return _inside(scores, frame, best=False).totals


def marginals(scores: VineScores, frame: VineFrame) -> tuple[Float[Tensor, " batch"], VineScores]:
    """Return the log partition and each part's probability."""
    task, batch = _inside(scores, frame, best=False), len(scores.arcs)
    out = scores.map(lambda part: part.new_zeros(part.shape))
    launch_task(outside_spine, batch, task, out.root, out.final, **_spine_block(task.states))
    parts = out.arcs, out.first, out.childless
    launch_task(outside_spans, batch, task, *parts, OUTSIDE_TERMS, LANES, num_warps=_WARPS)
    return task.totals, out


def best(
    scores: VineScores, frame: VineFrame
) -> tuple[Float[Tensor, " batch"], Int[Tensor, "batch words"]]:
    task = _inside(scores, frame, best=True)
    heads = task.totals.new_full(scores.arcs.shape[:2], -1, dtype=torch.int64)
    launch_task(trace_heads, len(heads), task, heads, LANES, num_warps=2)
    return task.totals, heads


def _spine_block(states: int) -> dict[str, int]:
    """Give each state a lane. With few, one warp holds them, and sums need no shared memory."""
    lanes = next_power_of_2(states)
    warps = min(max(lanes // 4, 1), _WARPS)
    # Left to choose, ptxas spills a few registers to fit more programs than a batch has.
    return {"terms": TERMS, "lanes": lanes, "num_warps": warps, "maxnreg": 255}


def _inside(scores: VineScores, frame: VineFrame, *, best: bool) -> VineTritonTask:
    (batch, words, states), dtype, device = scores.root.shape, scores.arcs.dtype, scores.arcs.device
    k, given = min(frame.k, words - 1), scores.map(Tensor.contiguous)
    task = VineTritonTask(
        *given,
        *arc_steps(given.arcs, frame),
        lengths=frame.lengths.contiguous(),
        words=words,
        k=k,
        states=states,
        single_root=int(frame.single_root),
        root_states=None if frame.root_states is None else frame.root_states.contiguous(),
        charts=scratch((batch, CHART_TABLES.value, k + 1, 2, words), dtype, device),
        spines=scratch((batch, SPINE_TABLES.value, words + 1, states), torch.float64, device),
        totals=scratch((batch,), torch.float64, device),
    )
    launch_task(inside_spans, batch, task, TERMS, LANES, best, num_warps=_WARPS)
    launch_task(inside_spine, batch, task, best=best, **_spine_block(states))
    return task
