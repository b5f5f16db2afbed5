"""Computes one cell from the chart, in scratch that is left clean for the next.

The chart keeps only a cell's result. The outside pass and the backtrace compute the cell again,
and the outside pass then runs the same steps `outward`, last first, to share out its marginal.

Weights are those of `kernels.cpu.sums`, but here the terms of a sum may come in any order. A
weight's marginal is the probability that a derivation uses it.

The lists let flat loops run over a cell's tiles, rules and symbols. The obvious ways to build them
are several times slower. A short inner loop for each tile is mispredicted nearly every time. And
`items[count] = x; count += is_live` makes each load wait for the last store's address, so that
nothing overlaps. So these functions copy whole ranges, or find 64 live items at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from tensorvine.charts.grammar.cpu.layout import (
    CHUNK,
    DENSE,
    KINDS,
    LANES,
    NARROWEST,
    OPEN,
    RIGHT,
    ROW,
    START,
    TO_COMPLETE,
    WIDER,
    CykBatch,
    CykChart,
    CykSentence,
    TiledRules,
    cell_state,
    left_children,
    level_at,
    place,
    position,
)
from tensorvine.charts.grammar.indexes import Table, signed
from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.sums import Cells, exponentiate
from tensorvine.kernels.cpu.vectors import (
    Vector,
    binary_exponent,
    binary_mantissa,
    first_lane,
    lane_bits,
    lane_sum,
    lowest_lane,
    maximum,
    power_of_two,
    view,
)

# Each level can multiply a mantissa by the number of symbols. This many cannot overflow it.
_LEVELS_IN_RANGE = 16


@inlined
def clear(cells: Cells, at: int) -> None:
    cells.exponent[at] = -math.inf
    if cells.summing:
        cells.mantissa[at] = 0.0
        cells.marginal[at] = 0.0


@inlined
def set_score(cells: Cells, at: int, score: float) -> None:
    clear(cells, at)
    cells.exponent[at] = score
    exponentiate(cells, at)


@inlined
def normalise(cells: Cells, at: int) -> None:
    if cells.summing:
        cells.exponent[at] += binary_exponent(cells.mantissa[at])
        cells.mantissa[at] = binary_mantissa(cells.mantissa[at])


@inlined
def copy_normalised(cells: Cells, at: int, source: int) -> None:
    """Copy a weight, with its mantissa brought back to between 1 and 2."""
    exponent = cells.exponent[source]
    if cells.summing:
        exponent += binary_exponent(cells.mantissa[source])
        cells.mantissa[at] = binary_mantissa(cells.mantissa[source])
        cells.marginal[at] = 0.0
    cells.exponent[at] = exponent


@inlined
def live_lanes(cells: Cells, at: int) -> int:
    """Return a bit for each weight that is not zero."""
    return lane_bits(cells.exponent[at] > -math.inf)


@inlined
def _add(cells: Cells, at: int, exponent: Vector, mantissa: Vector) -> None:
    old = cells.exponent[at]
    top = maximum(exponent, old)
    kept = cells.mantissa[at] * power_of_two(old - top)
    cells.mantissa[at] = kept + mantissa * power_of_two(exponent - top)
    cells.exponent[at] = top


@inlined
def _share(cells: Cells, at: int, exponent: Vector, mantissa: Vector) -> Vector:
    """Return one term's part of a sum's marginal."""
    unit = cells.marginal[at] / maximum(cells.mantissa[at], 1e-300)
    return unit * mantissa * power_of_two(exponent - cells.exponent[at])


@inlined
def term(cells: Cells, at: int, x: int, outward: bool) -> None:
    """Add weight x to the sum `at`; or if `outward`, credit x with its share of the marginal."""
    if not cells.summing:
        cells.exponent[at] = maximum(cells.exponent[x], cells.exponent[at])
    elif outward:
        cells.marginal[x] += _share(cells, at, cells.exponent[x], cells.mantissa[x])
    else:
        _add(cells, at, cells.exponent[x], cells.mantissa[x])


@inlined
def product(cells: Cells, at: int, x: int, one: Cells, factor: int, outward: bool) -> None:
    """Do what `term` does, for the product of x and the single weight `factor`."""
    exponent = cells.exponent[x] + first_lane(one.exponent[factor])
    if not cells.summing:
        cells.exponent[at] = maximum(exponent, cells.exponent[at])
        return
    mantissa = cells.mantissa[x] * first_lane(one.mantissa[factor])
    if outward:
        share = _share(cells, at, exponent, mantissa)
        cells.marginal[x] += share
        one.marginal[factor] += lane_sum(share)
    else:
        _add(cells, at, exponent, mantissa)


@inlined
def marginal(one: Cells, at: int) -> float:
    return float(first_lane(one.marginal[at]))


@intrinsic
def _take_flags(_: Any, flags: Any, start: Any) -> Any:
    """Clear `CHUNK` bytes, and return a bit for each that was set."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        chunk = ir.VectorType(ir.IntType(8), CHUNK)
        data = context.make_array(flags)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), chunk.as_pointer())
        found = builder.icmp_unsigned("!=", builder.load(address, align=1), chunk(None))
        builder.store(chunk(None), address, align=1)
        return builder.bitcast(found, ir.IntType(CHUNK))

    return types.int64(flags, types.intp), emit


@inlined
def _append_bits(items: Table, count: int, first: int, bits: int) -> int:
    while bits:
        items[np.uint64(count)] = first + lowest_lane(bits)
        bits &= bits - 1
        count += 1
    return count


@inlined
def list_flagged(flags: NDArray[np.uint8], size: int, items: Table) -> int:
    """List the indexes of the flags that are set, and clear them. Return the list's length."""
    count = 0
    for first in range(0, size, CHUNK):
        count = _append_bits(items, count, first, _take_flags(flags, first))
    return count


@inlined
def chunk_bit(index: int) -> int:
    """Return a bit that marks the chunk of an index. Far-apart chunks share a bit."""
    return 1 << (index // CHUNK & 63)


@inlined
def list_live(many: Cells, region: int, start: int, end: int, chunks: int, items: Table) -> int:
    """List the weights that are not zero in the marked chunks. Return the list's length."""
    count = 0
    for first in range(start, end, CHUNK):
        if chunks & chunk_bit(first - start):
            bits = 0
            for offset in range(0, CHUNK, LANES):
                bits |= live_lanes(many, region + first + offset) << offset
            count = _append_bits(items, count, first, bits)
    return count


@inlined
def append_range(items: Table, count: int, table: Table, start: int, end: int) -> int:
    """Append `table[start:end]`, and return the new length. Both need a vector of slack."""
    target, source = view(items, count, LANES), view(table, start, LANES)
    size = signed(end) - signed(start)
    target[0] = source[0]
    for done in range(LANES, size, LANES):
        target[done] = source[done]
    return count + size


class CellUsage(NamedTuple):
    """How much of the scratch a cell has used, and so what must be cleared after it."""

    midpoints: int
    tiles: int
    symbols: int  # incomplete ones
    levels: int


@inlined
def sum_pairs(
    tables: TiledRules, chart: CykChart, start: int, stop: int, outward: bool
) -> tuple[int, int]:
    """Find pair(B, C) = sum over m of B(start, m) * C(m + 1, stop). Count midpoints and tiles."""
    records, row = chart.records, chart.words[start, ROW] - start - 1
    midpoints = terms = 0
    right = chart.words[stop, NARROWEST]
    while right >= 0 and records[right, START] > start:
        split, siblings = records[right, START], records[right, RIGHT]
        first, end = left_children(chart, row + split, split == stop)
        for entry in range(first, end):
            tile = chart.tile_at[np.uint64(entry)]
            pairs, block = chart.at.pairs + LANES * tile, LANES * tables.tile_block[tile]
            product(chart.many, pairs, siblings + block, chart.one, entry, outward)
            chart.is_touched[tile] = 1
        midpoints, terms = midpoints + 1, terms + end - first
        right = records[right, WIDER]
    flags = len(tables.tile_block) if terms else 0
    return midpoints, list_flagged(chart.is_touched, flags, chart.touched_tiles)


@inlined
def rule_kinds(to_incomplete: bool, to_complete: bool) -> tuple[int, int]:
    """Return the range of the kinds in `rules_from` that have such parents."""
    return 0 if to_incomplete else TO_COMPLETE, KINDS if to_complete else TO_COMPLETE


@inlined
def apply_rules(
    tables: TiledRules, chart: CykChart, tiles: int, kinds: tuple[int, int], outward: bool
) -> int:
    """Find A = sum over rules of rule(A -> B C) * pair(B, C). Return the parents' chunk bits."""
    one, at = chart.one, chart.at
    queued = chunks = 0
    for index in range(tiles):
        own = KINDS * chart.touched_tiles[index]
        first = tables.rules_from[own + kinds[0]]
        end = tables.rules_from[own + min(kinds[1], DENSE)]
        append_range(chart.parents, queued, tables.rule_parent, first, end)
        queued = append_range(chart.queue, queued, tables.counting, first, end)
        for rule in range(end, tables.rules_from[own + kinds[1]], LANES):
            parents, pair = at.bottom + tables.rule_parent[rule], at.pairs + tables.rule_pair[rule]
            product(chart.many, parents, at.binary + rule, one, pair, outward)
    for index in range(queued):
        rule, parent = chart.queue[index], chart.parents[index]
        pair = at.pairs + tables.rule_pair[rule]
        product(one, at.bottom + parent, at.binary + rule, one, pair, outward)
        chunks |= chunk_bit(parent - tables.first_incomplete)
    return chunks


@inlined
def apply_unaries(
    tables: TiledRules, chart: CykChart, level: int, block: int, lanes: int, outward: bool
) -> None:
    """Apply the unary rules of the symbols in `lanes`, from one level to the next."""
    one, at = chart.one, chart.at
    children, parents = level_at(tables, at.scored, level), level_at(tables, at.bottom, level + 1)
    while lanes:
        child = block + lowest_lane(lanes)
        lanes &= lanes - 1
        for rule in range(tables.unaries_from[child], tables.unaries_from[child + 1]):
            parent = parents + tables.unary_parent[rule]
            product(one, parent, at.unary + rule, one, children + child, outward)


@inlined
def _stack_unaries(
    batch: CykBatch,
    tables: TiledRules,
    chart: CykChart,
    sentence: CykSentence,
    start: int,
    stop: int,
    most: int,
) -> int:
    """Fill up to `most` unary levels and their sum. Return the number filled."""
    one, many, at = chart.one, chart.many, chart.at
    has_scores = len(batch.scores.nodes) > 0
    for level in range(most):
        nodes = level_at(tables, at.scored, level)
        if has_scores:
            scores = batch.scores.nodes[place(batch, sentence, start, stop)][level]
            for symbol in range(tables.complete):
                unscored = level_at(tables, at.bottom, level) + symbol
                if live_lanes(one, unscored):
                    set_score(one, at.spare, scores[symbol])
                    product(one, nodes + symbol, unscored, one, at.spare, False)
        rising = 0
        for block in range(0, tables.first_incomplete, LANES):
            if level % _LEVELS_IN_RANGE == _LEVELS_IN_RANGE - 1:
                normalise(many, nodes + block)
            if many.summing or has_scores:
                lanes = live_lanes(many, nodes + block)
            else:
                # A node that is no better than one below it cannot lead to a better parent.
                lanes = lane_bits(many.exponent[nodes + block] > many.exponent[at.final + block])
            term(many, at.final + block, nodes + block, False)
            rising |= lanes
            apply_unaries(tables, chart, level, block, lanes if level + 1 < most else 0, False)
        if not rising:
            return level + 1
    return most


@inlined
def compute_cell(
    batch: CykBatch,
    tables: TiledRules,
    chart: CykChart,
    sentence: CykSentence,
    start: int,
    stop: int,
    growing: bool,
) -> CellUsage:
    """Compute a cell that is not closed. Incomplete symbols are left out unless `growing`."""
    is_open = cell_state(batch, sentence, start, stop) == OPEN
    midpoints = tiles = symbols = 0
    if start == stop:
        scores = batch.scores.words[sentence.row, position(sentence, start)]
        for tag in range(len(scores)):
            set_score(chart.one, chart.at.bottom + tag, scores[tag])
        most = tables.levels if is_open else 1
    else:
        midpoints, tiles = sum_pairs(tables, chart, start, stop, False)
        chunks = apply_rules(tables, chart, tiles, rule_kinds(growing, is_open), False)
        first, end = tables.first_incomplete, len(tables.tiles_from) - 1 if tiles * growing else 0
        symbols = list_live(chart.many, chart.at.bottom, first, end, chunks, chart.touched_symbols)
        most = tables.levels if is_open and tiles else 0
    levels = _stack_unaries(batch, tables, chart, sentence, start, stop, most)
    return CellUsage(midpoints, tiles, symbols, levels)


@inlined
def sum_roots(tables: TiledRules, chart: CykChart, outward: bool) -> None:
    at = chart.at
    for symbol in range(tables.complete):
        product(chart.one, at.total, at.root + symbol, chart.one, at.final + symbol, outward)


@inlined
def clear_cell(tables: TiledRules, chart: CykChart, cell: CellUsage) -> None:
    at = chart.at
    for index in range(cell.tiles):
        clear(chart.many, at.pairs + LANES * chart.touched_tiles[index])
    for index in range(cell.symbols):
        clear(chart.one, at.bottom + chart.touched_symbols[index])
    if cell.tiles or cell.levels:
        end = at.bottom + tables.first_incomplete
        for block in range(level_at(tables, at.bottom, max(0, cell.levels - 1)), end, LANES):
            clear(chart.many, block)
            clear(chart.many, block + at.scored - at.bottom)
    if cell.levels:
        for block in range(0, tables.first_incomplete, LANES):
            clear(chart.many, at.final + block)
