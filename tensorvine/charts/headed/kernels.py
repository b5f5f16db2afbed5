"""The compiled passes. They work in the caller's memory, on one thread.

An item is `(cell * LAYERS + layer) * symbols + symbol`. The top layer holds a root's total.
"""

import math
from typing import Any

import numpy as np

from tensorvine.charts.headed.rules import (
    BEFORE,
    EDGE,
    HEAD,
    KINDS,
    LATEST,
    LEFT,
    NEXT,
    REMAINING,
    RIGHT,
    ROOT,
    TAKEN,
    UNARY,
    WORD,
    Edges,
    EdgeVectors,
    Grid,
    HeadedGrammar,
)
from tensorvine.kernels.cpu.compiling import inlined, kernel
from tensorvine.kernels.cpu.vectors import lane_sum, view

Array = np.ndarray
LOWER, UPPER, TOP = range(3)
LAYERS = 3
LANES = 16


@kernel
def lay_out(grid: Grid, counts: Array, waiting: Array, starts: Array, dependents: Array) -> int:
    """Fill the cells. Return a word that is on a cycle, or -1 if there is none.

    `counts[word]` is how many dependents it has on each side, and `waiting` their sum. They are
    listed from the left in `dependents`, from `starts[word]`.
    """
    heads, cells, whole, cell = grid.heads, grid.cells, grid.whole, 0
    for word in range(len(heads)):
        # A head's turn comes as soon as its last dependent has had its own.
        head = word
        while head >= 0 and waiting[head] == 0:
            waiting[head] = -1
            middle = starts[head] + counts[head, LEFT]
            for left in range(counts[head, LEFT] + 1):
                for right in range(counts[head, RIGHT] + 1):
                    cells[cell, HEAD] = head
                    for side in range(2):
                        taken, step = (left, -1) if side == LEFT else (right, 1)
                        following = middle - 1 - left if side == LEFT else middle + right
                        latest = dependents[following - step] if taken else -1
                        remaining = counts[head, side] - taken
                        stride = counts[head, RIGHT] + 1 if side == LEFT else 1
                        cells[cell, TAKEN + side] = taken
                        cells[cell, REMAINING + side] = remaining
                        cells[cell, LATEST + side] = latest
                        cells[cell, NEXT + side] = dependents[following] if remaining else -1
                        cells[cell, BEFORE + side] = cell - stride if taken else -1
                        edge = cells[whole[latest], EDGE + side] if taken else head
                        cells[cell, EDGE + side] = edge
                    cell += 1
            whole[head] = cell - 1
            head = heads[head]
            if head >= 0:
                waiting[head] -= 1
    for word in range(len(heads)):
        if waiting[word] >= 0:
            return word
    return -1


@inlined
def _item(grammar: HeadedGrammar, cell: int, layer: int) -> int:
    """Return the item of symbol 0 in this cell and layer."""
    return (cell * LAYERS + layer) * grammar.symbols


@inlined
def _places(grid: Grid, grammar: HeadedGrammar, cell: int, kind: int) -> tuple[int, int, int]:
    """Return the `_item` of a kind of rule's parent, head child, and dependent or -1."""
    if kind == UNARY:
        return _item(grammar, cell, UPPER), _item(grammar, cell, LOWER), -1
    if kind == ROOT:
        return _item(grammar, cell, TOP), _item(grammar, cell, UPPER), -1
    head = _item(grammar, grid.cells[cell, BEFORE + kind], UPPER)
    dependent = _item(grammar, grid.whole[grid.cells[cell, LATEST + kind]], UPPER)
    return _item(grammar, cell, LOWER), head, dependent


@inlined
def _ends(grid: Grid, grammar: HeadedGrammar, cell: int, rule: int) -> tuple[int, int, int]:
    """Return the items of an edge's parent, head child, and dependent or -1."""
    rules = grammar.rules
    parent, head, dependent = _places(grid, grammar, cell, rules[rule, 0])
    parent += 0 if rules[rule, 0] == ROOT else rules[rule, 1]
    return parent, head + rules[rule, 2], dependent + rules[rule, 3] if dependent >= 0 else -1


@inlined
def _is_root(grid: Grid, cell: int) -> bool:
    head = grid.cells[cell, HEAD]
    return grid.heads[head] < 0 and grid.whole[head] == cell


@inlined
def _is_word(grid: Grid, cell: int) -> bool:
    return grid.cells[cell, TAKEN + LEFT] + grid.cells[cell, TAKEN + RIGHT] == 0


@kernel
def list_edges(
    grid: Grid, grammar: HeadedGrammar, groups: Array, sides: Array, marks: Array, edges: Edges
) -> None:
    """List the edges that are in a parse of a root, between the first and the last start.

    `marks` starts at 0 for each item. It becomes 1 if the item can be built, and 2 if it is used.
    """
    cells, rules, starts, listed = grid.cells, grammar.rules, grammar.starts, edges.rules
    count: Any = 0
    for cell in range(len(cells)):
        edges.starts[cell] = count
        marks[_item(grammar, cell, LOWER) + WORD] = _is_word(grid, cell)
        for kind in range(KINDS if _is_root(grid, cell) else ROOT):
            if kind < UNARY:
                before = cells[cell, BEFORE + kind]
                if before < 0 or not sides[before, kind]:
                    continue
            parent, head, dependent = _places(grid, grammar, cell, kind)
            lists = (groups[cells[cell, HEAD]] * KINDS + kind) * grammar.symbols
            for symbol in range(grammar.symbols):
                if marks[head + symbol]:
                    for at in range(starts[lists + symbol], starts[lists + symbol + 1]):
                        rule = grammar.listed[at]
                        # No branch, as this one could not be predicted.
                        fits = marks[dependent + rules[rule, 3]] if dependent >= 0 else np.uint8(1)
                        marks[parent + (0 if kind == ROOT else rules[rule, 1])] |= fits
                        listed[count] = rule
                        count += fits
    end = edges.starts[len(cells)] = count
    for cell in range(len(cells) - 1, -1, -1):
        marks[_item(grammar, cell, TOP)] *= 2
        start = edges.starts[cell]
        for edge in range(end - 1, start - 1, -1):
            rule = listed[edge]
            parent, head, dependent = _ends(grid, grammar, cell, rule)
            if marks[parent] == 2:
                marks[head] = marks[head if dependent < 0 else dependent] = 2
                count -= 1
                listed[count] = rule
        edges.starts[cell], end = count, start


@inlined
def _clear(grid: Grid, grammar: HeadedGrammar, cell: int, chart: Array) -> None:
    for item in range(_item(grammar, cell, LOWER), _item(grammar, cell, TOP) + 1):
        chart[item] = -math.inf
    if _is_word(grid, cell):
        chart[_item(grammar, cell, LOWER) + WORD] = 0.0


@kernel
def viterbi(
    grid: Grid, grammar: HeadedGrammar, edges: Edges, scores: Array, chart: Array, pointers: Array
) -> None:
    """Fill each item's best score, and the edge that gives it."""
    for cell in range(len(grid.cells)):
        _clear(grid, grammar, cell, chart)
        for edge in range(edges.starts[cell], edges.starts[cell + 1]):
            parent, head, dependent = _ends(grid, grammar, cell, edges.rules[edge])
            term = scores[edge] + chart[head] + (chart[dependent] if dependent >= 0 else 0.0)
            if term > chart[parent]:
                chart[parent], pointers[parent] = term, edge


@kernel
def backtrace(
    grid: Grid,
    grammar: HeadedGrammar,
    edges: Edges,
    pointers: Array,
    roots: Array,
    stack: Array,
    found: Array,
) -> int:
    """List each step's cell and edge under these roots, in preorder. Return their number."""
    count = 0
    for root in roots:
        stack[0], depth = _item(grammar, grid.whole[root], TOP), 1
        while depth:
            depth -= 1
            item = stack[depth]
            cell = item // (LAYERS * grammar.symbols)
            if item < _item(grammar, cell, UPPER) and _is_word(grid, cell):
                continue
            found[count, 0], found[count, 1] = cell, pointers[item]
            count += 1
            rule = edges.rules[pointers[item]]
            _, head, dependent = _ends(grid, grammar, cell, rule)
            on_left = grammar.rules[rule, 0] == LEFT
            for child in (head, dependent) if on_left else (dependent, head):
                if child >= 0:
                    stack[depth] = child
                    depth += 1
    return count


@kernel
def inside(
    grid: Grid,
    grammar: HeadedGrammar,
    edges: Edges,
    scores: Array,
    chart: Array,
    sums: Array,
    shares: Array,
) -> None:
    """Fill each item's log weight, and each edge's share of its parent's weight."""
    rules = grammar.rules
    for cell in range(len(grid.cells)):
        _clear(grid, grammar, cell, chart)
        start, stop = edges.starts[cell], edges.starts[cell + 1]
        for layer in range(LAYERS):
            base, end = _item(grammar, cell, layer), start
            while end < stop and rules[edges.rules[end], 0] <= RIGHT + layer:
                parent, head, dependent = _ends(grid, grammar, cell, edges.rules[end])
                term = scores[end] + chart[head] + (chart[dependent] if dependent >= 0 else 0.0)
                shares[end], chart[parent] = term, max(term, chart[parent])
                sums[parent - base] = 0.0
                end += 1
            for edge in range(start, end):
                symbol = rules[edges.rules[edge], 1] if layer != TOP else 0
                live = shares[edge] != -math.inf
                shares[edge] = math.exp(shares[edge] - chart[base + symbol]) if live else 0.0
                sums[symbol] += shares[edge]
            for edge in range(start, end):
                symbol = rules[edges.rules[edge], 1] if layer != TOP else 0
                if shares[edge]:
                    shares[edge] /= sums[symbol]
            for symbol in range(grammar.symbols):
                if sums[symbol]:
                    chart[base + symbol] += math.log(sums[symbol])
                    sums[symbol] = 0.0
            start = end


@kernel
def outside(
    grid: Grid,
    grammar: HeadedGrammar,
    edges: Edges,
    shares: Array,
    marginals: Array,
    gradient: Array,
) -> None:
    """Pass the `marginals` that the roots start with down to the edges."""
    for cell in range(len(grid.cells) - 1, -1, -1):
        for edge in range(edges.starts[cell + 1] - 1, edges.starts[cell] - 1, -1):
            parent, head, dependent = _ends(grid, grammar, cell, edges.rules[edge])
            moved = gradient[edge] = marginals[parent] * shares[edge]
            marginals[head] += moved
            if dependent >= 0:
                marginals[dependent] += moved


@kernel
def products(edges: Edges, vectors: EdgeVectors, scores: Array) -> None:
    """Score each edge as the dot product of its cell's vector and its rule's."""
    cells, size = vectors.of_cells.shape
    for cell in range(cells):
        own = view(vectors.of_cells, cell * size, LANES)
        for edge in range(edges.starts[cell], edges.starts[cell + 1]):
            other = view(vectors.of_rules, edges.rules[edge] * size, LANES)
            total = own[0] * other[0]
            for at in range(LANES, size, LANES):
                total += own[at] * other[at]
            scores[edge] = lane_sum(total)


@kernel
def products_backward(
    edges: Edges, vectors: EdgeVectors, upstream: Array, gradients: EdgeVectors
) -> None:
    cells, size = vectors.of_cells.shape
    for cell in range(cells):
        own = view(vectors.of_cells, cell * size, LANES)
        to_own = view(gradients.of_cells, cell * size, LANES)
        for edge in range(edges.starts[cell], edges.starts[cell + 1]):
            # Smaller ones would make denormal numbers, on which many chips are slow.
            if not abs(upstream[edge]) < 1e-20:
                other = view(vectors.of_rules, edges.rules[edge] * size, LANES)
                to_other = view(gradients.of_rules, edges.rules[edge] * size, LANES)
                for at in range(0, size, LANES):
                    to_own[at] = to_own[at] + other[at] * upstream[edge]
                    to_other[at] = to_other[at] + own[at] * upstream[edge]
