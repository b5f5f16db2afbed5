"""Reads one parse off a filled chart: the best, or a sample.

There are no back pointers. Choosing again among the terms of the few cells on the path costs less
than storing a choice for every cell.
"""

from tensorvine.charts.vine.cpu.layout import (
    LEFT_ARC,
    LEFT_HALF,
    RIGHT_ARC,
    RIGHT_HALF,
    Layout,
    between_rule,
    climbing_rule,
    descending_rule,
    left_between_rule,
    left_half_rule,
    planted_rule,
    right_half_rule,
)
from tensorvine.charts.vine.cpu.task import Integers, Memory, cells
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.random import uniform
from tensorvine.kernels.cpu.sums import Cells, choose


@inlined
def _push(stack: Integers, depth: int, table: int, width: int, word: int) -> int:
    """Remember a cell to expand. A half of width 0 holds no arcs, and is dropped."""
    stack[depth], stack[depth + 1], stack[depth + 2] = table, width, word
    return depth + 3 * (width > 0)


@inlined
def _expand(layout: Layout, chart: Cells, stack: Integers, seed: int, heads: Integers) -> None:
    """Write the heads under the one cell on the stack."""
    depth = 3
    while depth:
        depth -= 3
        table, width, word = stack[depth], stack[depth + 1], stack[depth + 2]
        at = word * layout.group
        first_leads = table == LEFT_ARC and layout.valence
        if table == RIGHT_HALF:
            rule = right_half_rule(layout, width, at)
        elif table == LEFT_HALF:
            rule = left_half_rule(layout, width, at)
        elif first_leads:
            rule = left_between_rule(layout, width, at)
        else:
            rule = between_rule(layout, width, at)
        # Each cell has a random number of its own; the spine's are the negative draws.
        cell = (word * (layout.k + 1) + width) * 4 + table
        term = choose(chart, chart, rule, uniform(seed, cell)) if width > 1 else 0

        if table == RIGHT_HALF:
            split = term if term else width
            depth = _push(stack, depth, RIGHT_ARC, split, word)
            depth = _push(stack, depth, RIGHT_HALF, width - split, word + split)
        elif table == LEFT_HALF:
            depth = _push(stack, depth, LEFT_HALF, term, word)
            depth = _push(stack, depth, LEFT_ARC, width - term, word + term)
        else:
            head, dependent = (word, word + width) if table == RIGHT_ARC else (word + width, word)
            heads[dependent] = head + 1
            split = ((term if term else width) - 1) if first_leads else term
            depth = _push(stack, depth, RIGHT_HALF, split, word)
            depth = _push(stack, depth, LEFT_HALF, width - 1 - split, word + split + 1)


@routine
def backtrace(
    layout: Layout, memory: Memory, lane: int, length: int, seed: int, heads: Integers
) -> None:
    """Walk one member's spine back from its end, and write its heads."""
    chart = cells(memory.chart, lane, 1, memory.summing)
    spine = cells(memory.spine, lane, 1, memory.summing)
    state = choose(spine, chart, planted_rule(layout, length), uniform(seed, -1))
    word, climbing, draw = length - 1, False, -2
    while word >= 0:
        rule = (
            climbing_rule(layout, state, word) if climbing else descending_rule(layout, state, word)
        )
        width = choose(spine, chart, rule, uniform(seed, draw))
        if width:
            word -= width
            _push(memory.stack, 0, LEFT_ARC if climbing else RIGHT_ARC, width, word)
            _expand(layout, chart, memory.stack, seed, heads)
        elif climbing:
            word, climbing = word - 1, False
        else:
            heads[word], climbing = 0, True
            state = choose(spine, chart, planted_rule(layout, word), uniform(seed, draw - 1))
        draw -= 2
