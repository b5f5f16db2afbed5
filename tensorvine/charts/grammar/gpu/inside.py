"""The inside pass. One program fills a sentence's chart, a block of like cells at a time.

Blocks are [cells, lanes]. A cell keeps its first `kept` slots in the chart, and has the rest in
`work`, which the next block uses again. No program touches another's chart, work or midpoints.
"""

import triton
import triton.language as tl

from tensorvine.charts.grammar.problem import Cell
from tensorvine.kernels.gpu.launch import kernel
from tensorvine.kernels.gpu.sums import NOTHING, finite

CLOSED, OPEN = tl.constexpr(int(Cell.CLOSED)), tl.constexpr(int(Cell.OPEN))


@triton.jit
def children(
    cells_from: tl.tensor,
    states: tl.tensor,
    start: tl.tensor,
    extent: tl.tensor,
    reach: tl.tensor,
    mask: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return the stem's cell, that of a sibling of extent `reach`, and whether both are usable."""
    stem = tl.load(cells_from + (extent - 1 - reach), mask, 0) + start
    sibling = tl.load(cells_from + reach, mask, 0) + start + (extent - reach)
    # Of the partial cells, only a word holds complete symbols.
    has_complete = tl.load(states + sibling, mask, CLOSED) + (reach == 0).to(tl.int8) >= OPEN
    return stem, sibling, has_complete & (tl.load(states + stem, mask, CLOSED) != CLOSED)


@triton.jit
def _add(
    top: tl.tensor, total: tl.tensor, term: tl.tensor, best: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Add a term to a running sum exp(top) * total, which starts at -inf and 1, with one exp."""
    higher = tl.maximum(top, term)
    if not best:
        ratio = tl.exp(tl.minimum(top, term) - finite(higher))
        total = tl.where(term > top, total * ratio + 1, total + ratio)
    return higher, total


@triton.jit
def _list_midpoints(
    listed: tl.tensor,
    cells_from: tl.tensor,
    states: tl.tensor,
    start: tl.tensor,
    extent: tl.tensor,
    k: tl.tensor,
    kept: tl.tensor,
    used: tl.tensor,
    reaches: tl.constexpr,
) -> tl.tensor:
    """List where the children are, shortest sibling first. Return each cell's count."""
    counts = tl.full(used.shape, 0, tl.int32)
    end = tl.minimum(extent, k)
    for first in range(0, end, reaches):
        reach = first + tl.arange(0, reaches)[None, :]
        stem, sibling, live = children(
            cells_from, states, start, extent, reach, used & (reach < end)
        )
        at = listed + 2 * (counts + tl.cumsum(live.to(tl.int32), 1) - 1)
        tl.store(at, stem * kept, live)
        tl.store(at + 1, sibling * kept, live)
        counts += tl.sum(live.to(tl.int32), 1, keep_dims=True)
    return counts


@triton.jit
def _join(
    inputs: tl.tensor,
    chart: tl.tensor,
    listed: tl.tensor,
    counts: tl.tensor,
    pair_symbols: tl.tensor,
    pairs: tl.tensor,
    phrase_pairs: tl.tensor,
    used: tl.tensor,
    nothing: tl.tensor,
    best: tl.constexpr,
) -> None:
    """pair(B, C) = sum over m of B(start, m) * C(m + 1, stop)."""
    most = tl.max(counts)
    for first in range(0, pairs, nothing.shape[1]):
        pair = first + tl.arange(0, nothing.shape[1])[None, :]
        stems = chart + tl.load(pair_symbols + pair)
        siblings = chart + tl.load(pair_symbols + pairs + pair)
        top = nothing
        total = tl.full(nothing.shape, 1, tl.float64)
        for midpoint in range(tl.where(first < phrase_pairs, most, tl.minimum(most, 1))):
            live = counts > midpoint
            at = listed + 2 * midpoint
            stem = tl.load(stems + tl.load(at, live, 0), live, NOTHING)
            sibling = tl.load(siblings + tl.load(at + 1, live, 0), live, NOTHING)
            top, total = _add(top, total, stem + sibling, best)
        tl.store(inputs + pair, top if best else top + tl.log(total), used)


@kernel
def fill_chart(
    chart: tl.tensor,
    work: tl.tensor,
    midpoints: tl.tensor,
    word_scores: tl.tensor,
    rule_scores: tl.tensor,
    node_scores: tl.tensor,
    lengths: tl.tensor,
    cells_from: tl.tensor,
    states: tl.tensor,
    places: tl.tensor,
    queue: tl.tensor,
    queue_from: tl.tensor,
    tiles_from: tl.tensor,
    terms_from: tl.tensor,
    targets: tl.tensor,
    sources: tl.tensor,
    term_rules: tl.tensor,
    pair_symbols: tl.tensor,
    pairs: tl.tensor,
    phrase_pairs: tl.tensor,
    first_input: tl.tensor,
    slots: tl.tensor,
    kept: tl.tensor,
    symbols: tl.tensor,
    complete: tl.tensor,
    tags: tl.tensor,
    rule_stride: tl.tensor,
    node_stride: tl.tensor,
    words: tl.tensor,
    k: tl.tensor,
    cells: tl.tensor,
    rows: tl.constexpr,
    lanes: tl.constexpr,
    reaches: tl.constexpr,
    best: tl.constexpr,
) -> None:
    """`rule_stride` is 0 if rules are shared, and `node_stride` if nodes have no scores."""
    sentence = tl.program_id(0).to(tl.int64)
    row = tl.arange(0, rows)[:, None]
    lane = tl.arange(0, lanes)[None, :]
    nothing = tl.full([rows, lanes], NOTHING, tl.float64)
    places_a_word = tl.minimum(k + 1, words)
    chart += sentence * cells * kept
    states += sentence * cells
    places += sentence * cells
    queue += sentence * cells
    queue_from += sentence * (2 * words + 1)
    word_scores += sentence * words * tags
    rule_scores += sentence * rule_stride
    node_scores += sentence * words * places_a_word * node_stride
    own_work = work + ((sentence * rows + row) * (slots - kept) - kept)
    listed = midpoints + (sentence * rows + row) * k * 2

    for step in range(2 * tl.load(lengths + sentence).to(tl.int32)):
        extent = step // 2
        end = tl.load(queue_from + step + 1)
        for first in range(tl.load(queue_from + step), end, rows):
            used = first + row < end
            cell = tl.load(queue + first + row, used, 0)
            place = tl.load(places + cell)
            own_chart = chart + cell * kept
            inputs = own_work + first_input
            if extent == 0:
                own_tags = word_scores + place // places_a_word * tags
                for first_tag in range(0, complete, lanes):
                    tag = first_tag + lane
                    score = tl.load(own_tags + tag, used & (tag < tags), NOTHING)
                    tl.store(inputs + tag, score, used & (tag < complete))
            else:
                start = cell - tl.load(cells_from + extent)
                counts = _list_midpoints(
                    listed, cells_from, states, start, extent, k, kept, used, reaches
                )
                # Every lane reads the midpoints that other threads have listed.
                tl.debug_barrier()
                _join(
                    inputs,
                    chart,
                    listed,
                    counts,
                    pair_symbols,
                    pairs,
                    phrase_pairs,
                    used,
                    nothing,
                    best,
                )
            # The tiles gather inputs that other threads stored. Also, the midpoints have now been
            # read, so the next block may overwrite them.
            tl.debug_barrier()

            plan = tiles_from + (2 * tl.minimum(extent, 1) + step % 2)
            for tile in range(tl.load(plan), tl.load(plan + 1)):
                # A = sum over rules of rule(A -> B C) * pair(B, C), or of rule(A -> B) * B
                top = nothing
                total = tl.full([rows, lanes], 1, tl.float64)
                for term in range(tl.load(terms_from + tile), tl.load(terms_from + tile + 1)):
                    at = tl.cast(term, tl.int64) * lanes + lane
                    source = tl.load(sources + at)
                    holder = tl.where(source < kept, own_chart, own_work)
                    weight = tl.load(holder + source, used & (source >= 0), NOTHING)
                    weight += tl.load(rule_scores + tl.load(term_rules + at))
                    top, total = _add(top, total, weight, best)
                if not best:
                    top += tl.log(total)
                target = tl.load(targets + tl.cast(tile, tl.int64) * lanes + lane)
                if node_stride > 0:
                    node = target - symbols
                    is_node = (node >= 0) & (node < node_stride) & (top > NOTHING)
                    top += tl.load(node_scores + place * node_stride + node, is_node, 0.0)
                holder = tl.where(target < kept, own_chart, own_work)
                tl.store(holder + target, top, used & (target >= 0))
                # Later tiles gather these sums, and wider cells read those in the chart. After the
                # last tile, all of `work` has been read, so the next block may overwrite it.
                tl.debug_barrier()
