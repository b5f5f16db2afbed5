"""The numba kernel for the backward pass through a vine chart's marginals."""

import numpy as np
import torch

from tensorvine.charts.hessian import Parts, check_upstream, over_used_parts
from tensorvine.charts.vine import cpu
from tensorvine.charts.vine.hessian.kernels import find_slopes
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.kernels.cpu.threads import run


def through_marginals(scores: VineScores, frame: VineFrame, upstream: VineScores) -> VineScores:
    """The gradient of `sum(marginals * upstream)` by the scores. It carries none of its own."""
    check_upstream(scores, upstream)
    found = over_used_parts(
        lambda given: _slopes(scores, frame, scores.refill(given)),
        lambda: cpu.marginals(scores, frame)[1].present(),
        upstream.present(),
    )
    return scores.refill(found)


def _slopes(scores: VineScores, frame: VineFrame, upstream: VineScores) -> tuple[Parts, bool]:
    batch, plan = cpu.prepare(scores, frame, whole=False, copies=2)
    given = cpu.flat_parts(upstream)
    out = tuple([np.empty_like(part) for part in given])
    run(find_slopes, len(plan.charts), batch, tuple(plan), given, out)
    pairs = [(flat, part) for flat, part in zip(out, scores, strict=True) if part is not None]
    found = [torch.from_numpy(flat.reshape(part.shape)) for flat, part in pairs]
    return found, all(np.isfinite(part.sum().item()) for part in found)
