"""Reads one derivation off a filled chart: the best, or a sample.

There are no back pointers. Working out the few cells on the path again costs less than storing a
choice with every weight.
"""

import math
from typing import NamedTuple

from tensorvine.charts.grammar.cpu.cell import InHand, join, put_away, work_out
from tensorvine.charts.grammar.cpu.tables import LANES, Tables, signed
from tensorvine.charts.grammar.cpu.task import (
    NARROWEST,
    RIGHT,
    ROW,
    START,
    WIDER,
    Batch,
    Chart,
    Integers,
    Sentence,
    left_children,
    level_at,
    span,
)
from tensorvine.charts.grammar.cpu.weights import live_lanes
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.random import uniform
from tensorvine.kernels.cpu.sums import logarithm

_ANY_ROOT = -1


class Choice(NamedTuple):
    """The leader among the options seen so far. With Gumbel noise on their scores, a sample."""

    option: int
    score: float
    seed: int
    draws: int


@inlined
def _anew(choice: Choice) -> Choice:
    return Choice(0, -math.inf, choice.seed, choice.draws)


@inlined
def _weigh(chart: Chart, choice: Choice, option: int, score: float) -> Choice:
    if chart.one.summing:
        score -= math.log(-math.log(max(uniform(choice.seed, choice.draws), 1e-300)))
    if score > choice.score:
        return Choice(option, score, choice.seed, choice.draws + 1)
    return Choice(choice.option, choice.score, choice.seed, choice.draws + 1)


@inlined
def _weigh_product(chart: Chart, choice: Choice, option: int, x: int, y: int) -> Choice:
    return _weigh(chart, choice, option, logarithm(chart.one, x) + logarithm(chart.one, y))


@inlined
def _choose_root(tables: Tables, chart: Chart, choice: Choice) -> Choice:
    for root in range(tables.complete):
        choice = _weigh_product(chart, choice, root, chart.at.root + root, chart.at.final + root)
    return choice


@inlined
def _choose_level(tables: Tables, chart: Chart, symbol: int, levels: int, choice: Choice) -> Choice:
    for level in range(levels):
        node = level_at(tables, chart.at.scored, level) + symbol
        choice = _weigh(chart, choice, level, logarithm(chart.one, node))
    return choice


@inlined
def _choose_child(tables: Tables, chart: Chart, symbol: int, level: int, choice: Choice) -> Choice:
    children = level_at(tables, chart.at.scored, level - 1)
    for rule in range(len(tables.unary_parent)):
        if tables.unary_parent[rule] == symbol:
            child = signed(tables.unary_child[rule])
            choice = _weigh_product(chart, choice, child, chart.at.unary + rule, children + child)
    return choice


@inlined
def _choose_pair(tables: Tables, chart: Chart, symbol: int, choice: Choice) -> Choice:
    for index in range(tables.parent_rules_from[symbol], tables.parent_rules_from[symbol + 1]):
        rule = tables.parent_rules[index]
        pair = signed(tables.rule_pair[rule])
        if live_lanes(chart.one, chart.at.pairs + pair):
            choice = _weigh_product(
                chart, choice, pair, chart.at.binary + rule, chart.at.pairs + pair
            )
    return choice


@inlined
def _choose_split(
    chart: Chart, start: int, stop: int, tile: int, lane: int, choice: Choice
) -> Choice:
    """The option is the right child's first word."""
    records, right = chart.records, chart.words[stop, NARROWEST]
    while right >= 0 and records[right, START] > start:
        split = records[right, START]
        left = chart.words[start, ROW] + split - 1 - start
        first, end = left_children(chart, left, split == stop)
        for entry in range(first, end):
            if chart.tile_at[entry] == tile:
                choice = _weigh_product(chart, choice, split, entry, records[right, RIGHT] + lane)
                break
        right = records[right, WIDER]
    return choice


@inlined
def _write(rows: Integers, at: int, first: int, last: int, symbol: int) -> int:
    rows[at, 0], rows[at, 1], rows[at, 2] = first, last, symbol
    return at + 1


@routine
def backtrace(
    batch: Batch, tables: Tables, chart: Chart, sentence: Sentence, seed: int, nodes: Integers
) -> None:
    """For a sentence with a derivation."""
    stack, choice = chart.stack, Choice(0, -math.inf, seed, 0)
    written, depth = 0, _write(stack, 0, 0, sentence.length - 1, _ANY_ROOT)
    while depth:
        depth -= 1
        start, stop, symbol = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        first, last = span(sentence, start, stop)
        if symbol >= tables.first_incomplete:
            cell = InHand(0, join(tables, chart, start, stop, False)[1], 0, 0)
            outer_symbol = symbol - tables.first_incomplete + tables.complete
            written = _write(nodes, written, first, last, outer_symbol)
        else:
            cell = work_out(batch, tables, chart, sentence, start, stop, False)
            if symbol == _ANY_ROOT:
                choice = _choose_root(tables, chart, _anew(choice))
                symbol = choice.option
            written = _write(nodes, written, first, last, symbol)
            choice = _choose_level(tables, chart, symbol, cell.levels, _anew(choice))
            for level in range(choice.option, 0, -1):
                choice = _choose_child(tables, chart, symbol, level, _anew(choice))
                symbol = choice.option
                written = _write(nodes, written, first, last, symbol)
        if start < stop:
            choice = _choose_pair(tables, chart, symbol, _anew(choice))
            tile = choice.option // LANES
            lane = LANES * signed(tables.tile_block[tile]) + choice.option % LANES
            choice = _choose_split(chart, start, stop, tile, lane, _anew(choice))
            # The child that comes first in the caller's sentence goes on top.
            left, right = depth + (not sentence.mirrored), depth + sentence.mirrored
            _write(stack, left, start, choice.option - 1, signed(tables.tile_symbol[tile]))
            _write(stack, right, choice.option, stop, signed(tables.symbol_of_lane[lane]))
            depth += 2
        put_away(tables, chart, cell)
