"""The k best parses in numba, for scores with no labels, valence or root model.

The kernel fills one Viterbi chart over the vine's items, and reads the parses off it in order.
A walk goes down from the last item and takes each item's best term, except at its *detours*. Every
parse but the best is an earlier one with one more detour, no sooner in the walk than that one's
last: there it takes the next best term. This reaches each parse exactly once, and what a detour
loses is known without walking it. So a parse costs one walk, and no item keeps a list.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Float64, Int, Int64
from torch import Tensor

from tensorvine.charts.vine.problem import VineFrame, VineScores, to_band
from tensorvine.kernels.cpu.arrays import Floats, Integers, flat, longest_first
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.threads import ParallelKernel
from tensorvine.kernels.cpu.workspace import Workspace, allocate, own_copy, plan

RIGHT_HALF, LEFT_HALF, RIGHT_ARC, LEFT_ARC, CLIMBING, DESCENDING = range(6)
# A detour leaves the parse of some rank, at some step of its walk, by some choice of term.
_RANK, _STEP, _CHOICE = range(3)
_NONE = -1
# Fewer terms than this are done before a second thread has woken.
_TERMS_PER_THREAD = 10_000


class RankingChart(NamedTuple):
    """Each item's best score. It is float64, as the runners-up of a long sentence are close."""

    spans: Float64[np.ndarray, "4 words k+1"]  # by kind, last word and width
    climbing: Float64[np.ndarray, " words"]
    descending: Float64[np.ndarray, " words"]
    single_root: bool


class DetourSearch(NamedTuple):
    """One thread's memory. It lists the parses read so far, and then the best candidates.

    The list is sorted, and is not a heap, as it must drop its worst entry and keep ties in order.
    """

    chart: RankingChart
    losses: Float64[np.ndarray, " count"]  # how far each parse's score is below the best one
    detours: Int64[np.ndarray, "count 3"]  # the last detour of each parse
    forced: Int64[np.ndarray, " 2*words"]  # the choice at each step of the current walk, or _NONE
    stack: Int64[np.ndarray, "k+2 3"]  # the kind, last word and width of the items to visit
    terms: Float64[np.ndarray, " k+1"]  # the terms of the item being visited


class RankingTask(NamedTuple):
    arcs: Floats
    roots: Floats
    lengths: Integers
    order: Integers  # the sentences, in the order in which the threads take them
    searches: Workspace
    totals: Floats  # [count, batch]
    heads: Integers  # [count, batch, words], which comes filled with -1


@inlined
def _covered(chart: RankingChart, words: int) -> float:
    """Return the best score of whole fragments over the first words, if another may follow."""
    if words == 0:
        return 0.0
    return -np.inf if chart.single_root else chart.descending[words - 1]


@inlined
def _improve(best: Floats, parts: Floats, rest: float) -> None:
    if rest > -np.inf:
        for index in range(len(best)):
            term = parts[index] + rest
            best[index] = term if term > best[index] else best[index]


@routine
def _fill_spans(spans: Floats, arcs: Floats, end: int, widest: int) -> bool:
    """Fill the spans that end at one word. Return False if an arc is NaN or +inf.

    Each item, once it is final, is offered to all the wider ones: that reads rows in order, and
    skips the items that are forbidden.
    """
    k, stop, sound = arcs.shape[1] // 2, widest + 1, True
    right_half, left_half = spans[RIGHT_HALF, end], spans[LEFT_HALF, end]
    right_arc, left_arc = spans[RIGHT_ARC, end], spans[LEFT_ARC, end]
    right_half[0] = left_half[0] = 0.0
    for width in range(1, stop):
        right_half[width] = left_half[width] = right_arc[width] = -np.inf
    for width in range(1, stop):
        start = end - width
        # Until its turn, a right arc holds what lies under it:
        # under(i, j) = max over m of right_half(i, m) + left_half(m + 1, j)
        _improve(right_arc[width:stop], spans[RIGHT_HALF, start], left_half[width - 1])
        rightward, leftward = arcs[end, k - width], arcs[start, k + width]
        sound = sound and rightward < np.inf and leftward < np.inf
        left_arc[width] = right_arc[width] + leftward
        right_arc[width] += rightward
        # left_half(i, j) = max over m of left_half(i, m) + left_arc(m, j)
        _improve(left_half[width:stop], spans[LEFT_HALF, start], left_arc[width])
        # right_half(i, j) = max over m of right_arc(i, m) + right_half(m, j)
        right_half[width] = max(right_half[width], right_arc[width])
        _improve(right_half[width + 1 : stop], spans[RIGHT_ARC, start][1:], right_half[width])
    return sound


@inlined
def _along(spine: Floats, arcs: Floats, end: int, widest: int, best: float) -> float:
    for width in range(1, widest + 1):
        best = max(best, spine[end - width] + arcs[width])
    return best


@routine
def _fill(chart: RankingChart, arcs: Floats, root: Floats) -> float:
    """Fill the chart. Return the best score, or NaN if a score that counts is NaN or +inf."""
    spans, climbing, descending = chart.spans, chart.climbing, chart.descending
    for end in range(len(root)):
        widest = min(end, spans.shape[2] - 1)
        if not (_fill_spans(spans, arcs, end, widest) and root[end] < np.inf):
            return np.nan
        climbing[end] = _along(climbing, spans[LEFT_ARC, end], end, widest, _covered(chart, end))
        planted = climbing[end] + root[end]
        descending[end] = _along(descending, spans[RIGHT_ARC, end], end, widest, planted)
    total = descending[len(root) - 1]
    return total if total < np.inf else np.nan


@inlined
def _list_terms(
    chart: RankingChart, root: Floats, kind: int, end: int, width: int, terms: Floats
) -> int:
    """List an item's terms by the width of their second factor, and return their number."""
    spans = chart.spans
    if kind == RIGHT_HALF:
        for w in range(width):
            terms[w] = spans[RIGHT_ARC, end - w, width - w] + spans[RIGHT_HALF, end, w]
        return width
    if kind == LEFT_HALF:
        terms[0] = -np.inf
        for w in range(1, width + 1):
            terms[w] = spans[LEFT_HALF, end - w, width - w] + spans[LEFT_ARC, end, w]
        return width + 1
    if kind < CLIMBING:
        for w in range(width):
            terms[w] = spans[RIGHT_HALF, end - w - 1, width - w - 1] + spans[LEFT_HALF, end, w]
        return width
    if kind == CLIMBING:
        spine, arc, terms[0] = chart.climbing, LEFT_ARC, _covered(chart, end)
    else:
        spine, arc, terms[0] = chart.descending, RIGHT_ARC, chart.climbing[end] + root[end]
    size = min(end + 1, spans.shape[2])
    for w in range(1, size):
        terms[w] = spine[end - w] + spans[arc, end, w]
    return size


@inlined
def _best_after(terms: Floats, choice: int) -> int:
    """Return the allowed term that ranks next after a choice, or the best. Ties go by index."""
    limit = np.inf if choice == _NONE else terms[choice]
    found, best = _NONE, -np.inf
    for index in range(len(terms)):
        term = terms[index]
        if term > best and (term < limit or (term == limit and index > choice)):
            found, best = index, term
    return found


@inlined
def _push(stack: Integers, depth: int, kind: int, end: int, width: int) -> int:
    if end < 0 or (width == 0 and kind < CLIMBING):
        return depth
    stack[depth, 0], stack[depth, 1], stack[depth, 2] = kind, end, width
    return depth + 1


@routine
def _expand(
    stack: Integers, depth: int, kind: int, end: int, width: int, choice: int, heads: Integers
) -> int:
    """Write an item's head, and push its factors, the spine first so the stack stays short."""
    middle, rest = end - choice, width - choice
    if kind == RIGHT_HALF:
        first, second = RIGHT_ARC, RIGHT_HALF
    elif kind == LEFT_HALF:
        first, second = LEFT_HALF, LEFT_ARC
    elif kind < CLIMBING:
        head, dependent = (end - width, end) if kind == RIGHT_ARC else (end, end - width)
        heads[dependent] = head + 1
        first, second, middle, rest = RIGHT_HALF, LEFT_HALF, middle - 1, rest - 1
    elif kind == CLIMBING:
        first, second = CLIMBING, LEFT_ARC
        if choice == 0:
            first, middle = DESCENDING, end - 1
    else:
        first, second = DESCENDING, RIGHT_ARC
        if choice == 0:
            first, heads[end] = CLIMBING, 0
    return _push(stack, _push(stack, depth, first, middle, rest), second, end, choice)


@routine
def _offer(
    losses: Floats, detours: Integers, loss: float, rank: int, step: int, choice: int
) -> None:
    """Insert a candidate in the sorted list, and drop the worst one."""
    place = len(losses) - 1
    while losses[place - 1] > loss:
        losses[place] = losses[place - 1]
        for field in range(3):
            detours[place, field] = detours[place - 1, field]
        place -= 1
    losses[place] = loss
    detours[place, _RANK], detours[place, _STEP], detours[place, _CHOICE] = rank, step, choice


@inlined
def _force_detours(search: DetourSearch, rank: int, words: int) -> None:
    search.forced[: 2 * words] = _NONE
    while rank > 0:
        detour = search.detours[rank]
        # Of two detours at one step, the later replaces the earlier.
        if search.forced[detour[_STEP]] == _NONE:
            search.forced[detour[_STEP]] = detour[_CHOICE]
        rank = detour[_RANK]


@routine
def _walk(search: DetourSearch, root: Floats, rank: int, heads: Integers) -> None:
    """Write the heads of the parse of this rank, and offer the parses that follow from it."""
    chart, stack, losses = search.chart, search.stack, search.losses
    _force_detours(search, rank, len(root))
    last_detour = search.detours[rank, _STEP] if rank else 0
    depth = _push(stack, 0, DESCENDING, len(root) - 1, 0)
    # Each word brings two items: its arc and what that extends, or as a root the spine's top twice.
    for step in range(2 * len(root)):
        depth -= 1
        kind, end, width = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        terms = search.terms[: _list_terms(chart, root, kind, end, width, search.terms)]
        choice = search.forced[step]
        if choice == _NONE:
            choice = _best_after(terms, choice)
        other = _best_after(terms, choice) if step >= last_detour else _NONE
        if other != _NONE:
            loss = losses[rank] + (terms[choice] - terms[other])
            if loss < losses[-1]:
                _offer(losses, search.detours, loss, rank, step, other)
        depth = _expand(stack, depth, kind, end, width, choice, heads)


@ParallelKernel
def rank_parses(task: RankingTask, job: int, thread: int) -> None:
    search, row = own_copy(task.searches, thread), task.order[job]
    root = task.roots[row][: task.lengths[row]]
    best = _fill(search.chart, task.arcs[row], root)
    search.losses[:] = np.inf
    search.losses[0] = 0.0
    for rank in range(len(search.losses)):
        if np.isfinite(best) and search.losses[rank] < np.inf:
            _walk(search, root, rank, task.heads[rank, row])
        task.totals[rank, row] = best - search.losses[rank] if np.isfinite(best) else best


def k_best(
    scores: VineScores, frame: VineFrame, count: int
) -> tuple[Float[Tensor, "count batch"], Int[Tensor, "count batch words"]]:
    """Return the `count` best parses' scores, in float64 and with no gradient, and heads."""
    band, lengths = to_band(scores.arcs, frame, frame.k), flat(frame.lengths)
    arcs, longest = flat(band).reshape(band.shape), max(lengths.tolist(), default=1)
    root = flat(scores.root).reshape(arcs.shape[:2])
    k = min(frame.k, longest - 1)
    terms = sum(lengths.tolist()) * (k + 1) * (k + count)
    threads = min(torch.get_num_threads(), len(lengths), terms // _TERMS_PER_THREAD)
    chart = plan(RankingChart, words=longest, k=k, single_root=frame.single_root)
    searches = allocate(plan(DetourSearch, words=longest, k=k, count=count, chart=chart), threads)
    totals = np.empty((count, len(root)))
    heads = np.full((count, *root.shape), -1, dtype=np.int64)
    task = RankingTask(arcs, root, lengths, longest_first(lengths), searches, totals, heads)
    rank_parses(task, len(lengths), searches.threads)
    return torch.from_numpy(totals), torch.from_numpy(heads)
