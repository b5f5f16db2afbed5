"""The k best parses in numba, for scores with no labels, valence or root model."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from numpy.typing import NDArray
from torch import Tensor

from tensorvine.charts.vine.band import to_band
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.charts.vine.ranking.chart import SPAN_KINDS
from tensorvine.charts.vine.ranking.kernels import rank_parses
from tensorvine.kernels.cpu.scratch import CACHE_LINE
from tensorvine.kernels.cpu.threads import run

# Fewer terms than this are done before a second thread has woken.
_TERMS_PER_THREAD = 10_000


def k_best(
    scores: VineScores, frame: VineFrame, count: int
) -> tuple[Float[Tensor, "count batch"], Int[Tensor, "count batch words"]]:
    """Scores in float64, without a gradient, and heads."""
    given = to_band(scores.arcs.detach(), frame, frame.k), scores.root[..., 0], frame.lengths
    arcs, root, lengths = (np.ascontiguousarray(part.numpy(force=True)) for part in given)
    longest = int(lengths.max(initial=1))
    k = min(frame.k, longest - 1)
    terms = int(lengths.sum()) * (k + 1) * (k + count)
    threads = max(1, min(torch.get_num_threads(), len(lengths), terms // _TERMS_PER_THREAD))
    # Longest first, so that the threads finish together.
    batch = arcs, root, lengths, (-lengths).argsort(), frame.single_root
    totals = np.empty((count, len(root)))
    heads = np.full((count, *root.shape), -1, dtype=np.int64)
    run(rank_parses, threads, batch, _memory(threads, longest, k, count), totals, heads)
    return torch.from_numpy(totals), torch.from_numpy(heads)


def _memory(threads: int, words: int, k: int, count: int) -> tuple[NDArray[Any], ...]:
    """The arrays of a `Chart` and a `Search` for each thread."""
    apart = CACHE_LINE // 8  # keeps the busiest of them off each other's cache lines
    return (
        np.empty((threads, SPAN_KINDS, words, k + 1)),
        np.empty((threads, 2, words)),
        np.empty((threads, count)),
        np.empty((threads, count, 3), dtype=np.int64),
        np.empty((threads, 2 * words), dtype=np.int64),
        np.empty((threads, k + 2 + apart, 3), dtype=np.int64),
        np.empty((threads, k + 1 + apart)),
    )
