"""The k best parses in numba, for scores with no labels, valence or root model."""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.vine.band import to_band
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.charts.vine.ranking.kernels import (
    DetourSearch,
    RankingChart,
    RankingTask,
    rank_parses,
)
from tensorvine.kernels.cpu.workspace import allocate, plan

# Fewer terms than this are done before a second thread has woken.
_TERMS_PER_THREAD = 10_000


def k_best(
    scores: VineScores, frame: VineFrame, count: int
) -> tuple[Float[Tensor, "count batch"], Int[Tensor, "count batch words"]]:
    """Return the `count` best parses' scores, in float64 and with no gradient, and heads."""
    given = to_band(scores.arcs.detach(), frame, frame.k), scores.root[..., 0], frame.lengths
    arcs, root, lengths = (np.ascontiguousarray(part.numpy(force=True)) for part in given)
    longest = int(lengths.max(initial=1))
    k = min(frame.k, longest - 1)
    terms = int(lengths.sum()) * (k + 1) * (k + count)
    threads = min(torch.get_num_threads(), len(lengths), terms // _TERMS_PER_THREAD)
    chart = plan(RankingChart, words=longest, k=k, single_root=frame.single_root)
    searches = allocate(plan(DetourSearch, words=longest, k=k, count=count, chart=chart), threads)
    order = (-lengths).argsort()  # longest first, so that the threads finish together
    totals = np.empty((count, len(root)))
    heads = np.full((count, *root.shape), -1, dtype=np.int64)
    task = RankingTask(arcs, root, lengths, order, searches, totals, heads)
    rank_parses(task, len(order), searches.threads)
    return torch.from_numpy(totals), torch.from_numpy(heads)
