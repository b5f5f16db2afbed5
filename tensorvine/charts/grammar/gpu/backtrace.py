"""Reads the best derivation off a filled chart, with one program for each sentence.

There are no back pointers: a node's rules and midpoints are searched again, for that node alone.
Nor is there a stack. Each word but the first starts exactly one right child, which waits under that
word until the nodes before it are written.
"""

import triton
import triton.language as tl

from tensorvine.charts.grammar.gpu.inside import children
from tensorvine.kernels.gpu.launch import kernel
from tensorvine.kernels.gpu.sums import NOTHING


@triton.jit
def _winner(top: tl.tensor, option: tl.tensor) -> tl.tensor:
    """Return the lowest of the options that score best.

    An option replaces 0 only by a greater score, so it is in range whatever the chart holds.
    """
    return tl.min(tl.where(top == tl.max(top), option, 2**63 - 1))


@triton.jit
def _choose_level(
    nodes: tl.tensor, levels: tl.tensor, complete: tl.tensor, lanes: tl.constexpr
) -> tl.tensor:
    top = tl.full([lanes], NOTHING, tl.float64)
    option = tl.full([lanes], 0, tl.int64)
    for first in range(0, levels, lanes):
        level = first + tl.arange(0, lanes)
        score = tl.load(nodes + level * complete, level < levels, NOTHING)
        option = tl.where(score > top, level, option)
        top = tl.where(score > top, score, top)
    return _winner(top, option)


@triton.jit
def _choose_child(
    below: tl.tensor,
    rule_scores: tl.tensor,
    own_rules: tl.tensor,
    rules: tl.tensor,
    lanes: tl.constexpr,
) -> tl.tensor:
    top = tl.full([lanes], NOTHING, tl.float64)
    option = tl.full([lanes], 0, tl.int64)
    end = tl.load(own_rules + 1)
    for first in range(tl.load(own_rules), end, lanes):
        rule = first + tl.arange(0, lanes).to(tl.int64)
        used = rule < end
        child = tl.load(rules + 3 * rule + 1, used, 0)
        score = tl.load(rule_scores + tl.load(rules + 3 * rule, used, 0), used, NOTHING)
        score += tl.load(below + child)
        option = tl.where(score > top, child, option)
        top = tl.where(score > top, score, top)
    return _winner(top, option)


@triton.jit
def _choose_split(
    chart: tl.tensor,
    cells_from: tl.tensor,
    states: tl.tensor,
    rule_scores: tl.tensor,
    own_rules: tl.tensor,
    rules: tl.tensor,
    start: tl.tensor,
    extent: tl.tensor,
    k: tl.tensor,
    kept: tl.tensor,
    reaches: tl.constexpr,
    lanes: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Return the best row of `rules`, and the sibling's extent."""
    top = tl.full([reaches, lanes], NOTHING, tl.float64)
    option = tl.full([reaches, lanes], 0, tl.int64)
    end = tl.load(own_rules + 1)
    reach_end = tl.minimum(extent, k)
    for first_reach in range(0, reach_end, reaches):
        reach = first_reach + tl.arange(0, reaches)[:, None]
        stem, sibling, live = children(cells_from, states, start, extent, reach, reach < reach_end)
        for first in range(tl.load(own_rules), end, lanes):
            rule = first + tl.arange(0, lanes)[None, :].to(tl.int64)
            used = rule < end
            at = rules + 3 * rule
            score = tl.load(chart + stem * kept + tl.load(at + 1, used, 0), live, NOTHING)
            score += tl.load(chart + sibling * kept + tl.load(at + 2, used, 0), live, NOTHING)
            score += tl.load(rule_scores + tl.load(at, used, 0), used, NOTHING)
            option = tl.where(score > top, rule * k + reach, option)
            top = tl.where(score > top, score, top)
    chosen = _winner(top, option)
    return chosen // k, chosen % k


@triton.jit
def _write(nodes: tl.tensor, first: tl.tensor, last: tl.tensor, symbol: tl.tensor) -> tl.tensor:
    tl.store(nodes, first)
    tl.store(nodes + 1, last)
    tl.store(nodes + 2, symbol)
    return nodes + 3


@kernel
def trace_back(
    nodes: tl.tensor,
    waiting: tl.tensor,
    chart: tl.tensor,
    rule_scores: tl.tensor,
    roots: tl.tensor,
    lengths: tl.tensor,
    cells_from: tl.tensor,
    states: tl.tensor,
    rules_from: tl.tensor,
    rules: tl.tensor,
    kept: tl.tensor,
    symbols: tl.tensor,
    complete: tl.tensor,
    levels: tl.tensor,
    mirrored: tl.tensor,
    rule_stride: tl.tensor,
    words: tl.tensor,
    k: tl.tensor,
    cells: tl.tensor,
    reaches: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """A sentence with no derivation is given a length of 0. The chart is only read."""
    sentence = tl.program_id(0).to(tl.int64)
    nodes += sentence * (2 * words - 1) * levels * 3
    waiting += sentence * words * 2
    chart += sentence * cells * kept
    states += sentence * cells
    rule_scores += sentence * rule_stride
    length = tl.load(lengths + sentence)

    # The current node, in the caller's order of words.
    first = tl.full([], 0, tl.int64)
    last = length - 1
    symbol = tl.load(roots + sentence)
    for _ in range(2 * length - 1):
        extent = last - first
        start = tl.where(mirrored != 0, length - 1 - last, first)
        nodes = _write(nodes, first, last, symbol)
        if (symbol < complete) & (levels > 1):
            bottom = chart + (tl.load(cells_from + extent) + start) * kept + symbols
            height = _choose_level(bottom + symbol, levels, complete, lanes)
            for descent in range(height):
                below = bottom + (height - 1 - descent) * complete
                unaries = rules_from + symbols + symbol
                symbol = _choose_child(below, rule_scores, unaries, rules, lanes)
                nodes = _write(nodes, first, last, symbol)
        if extent > 0:
            rule, reach = _choose_split(
                chart,
                cells_from,
                states,
                rule_scores,
                rules_from + symbol,
                rules,
                start,
                extent,
                k,
                kept,
                reaches,
                lanes,
            )
            second = tl.where(mirrored != 0, first + reach + 1, last - reach)
            tl.store(waiting + 2 * second, last)
            tl.store(waiting + 2 * second + 1, tl.load(rules + 3 * rule + 2 - mirrored))
            last = second - 1
            symbol = tl.load(rules + 3 * rule + 1 + mirrored).to(tl.int64)
        else:
            # One thread stored the waiting node, and all read it. Its place is never used again.
            tl.debug_barrier()
            first += 1
            last = tl.load(waiting + 2 * first, first < length, 0)
            symbol = tl.load(waiting + 2 * first + 1, first < length, 0)
