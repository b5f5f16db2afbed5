"""The outside pass: each cell's probability is shared among the terms of its sums."""

from tensorvine.charts.grammar.cpu.cell import (
    apply_rules,
    apply_unaries,
    join,
    put_away,
    rule_kinds,
    sum_roots,
    work_out,
)
from tensorvine.charts.grammar.cpu.inside import symbol_at
from tensorvine.charts.grammar.cpu.tables import LANES, NONE, Table, Tables
from tensorvine.charts.grammar.cpu.task import (
    END,
    RIGHT,
    ROW,
    TILES,
    Batch,
    Chart,
    Floats,
    Parts,
    Sentence,
    level_at,
    place,
    position,
    row_length,
)
from tensorvine.charts.grammar.cpu.weights import live_lanes, mass, term
from tensorvine.kernels.cpu.compiling import inlined, routine


@inlined
def _collect(tables: Tables, chart: Chart, record: int) -> bool:
    """Move a stored cell's mass to the cell in hand. Gives whether there is any."""
    one, right, tiles = chart.one, chart.records[record, RIGHT], chart.records[record, TILES]
    any_mass = False
    for entry in range(right, chart.records[record, END]):
        if mass(one, entry) > 0:
            any_mass = True
            if entry < tiles:
                symbol = tables.symbol_of_lane[entry - right]
            else:
                symbol = tables.tile_symbol[chart.tile_at[entry]]
            one.mass[symbol_at(tables, chart, symbol)] += one.mass[entry]
    return any_mass


@inlined
def _down_one_level(tables: Tables, chart: Chart, level: int, levels: int) -> None:
    many, nodes = chart.many, level_at(tables, chart.at.scored, level)
    for block in range(0, tables.first_incomplete, LANES):
        term(many, chart.at.final + block, nodes + block, True)
        lanes = live_lanes(many, nodes + block) if level + 1 < levels else 0
        apply_unaries(tables, chart, level, block, lanes, True)
        many.mass[level_at(tables, chart.at.bottom, level) + block] = many.mass[nodes + block]


@inlined
def _store(chart: Chart, region: int, marginals: Floats) -> None:
    for index in range(len(marginals)):
        marginals[index] = mass(chart.one, region + index)


@inlined
def _take_rules(chart: Chart, region: int, marginals: Floats, rows: Table) -> None:
    for index in range(len(rows)):
        if rows[index] != NONE:
            marginals[rows[index]] = mass(chart.one, region + index)
        chart.one.mass[region + index] = 0.0


@routine
def outside(batch: Batch, tables: Tables, chart: Chart, sentence: Sentence, found: Parts) -> None:
    """For a sentence with a derivation. Its marginals must be zero before."""
    at, row = chart.at, sentence.row
    chart.one.mass[at.total] = 1.0
    for start in range(sentence.length):
        for stop in range(start + row_length(batch, sentence, start) - 1, start - 1, -1):
            is_top = stop - start == sentence.length - 1
            if not (_collect(tables, chart, chart.words[start, ROW] + stop - start) or is_top):
                continue
            growing = stop < sentence.length - 1
            cell = work_out(batch, tables, chart, sentence, start, stop, growing)
            if is_top:
                sum_roots(tables, chart, True)
            for level in range(cell.levels - 1, -1, -1):
                _down_one_level(tables, chart, level, cell.levels)
                if len(found.nodes):
                    nodes = found.nodes[place(batch, sentence, start, stop)][level]
                    _store(chart, level_at(tables, at.scored, level), nodes)
            if start == stop:
                _store(chart, at.bottom, found.words[row, position(sentence, start)])
            else:
                apply_rules(tables, chart, cell.tiles, rule_kinds(growing, cell.levels > 0), True)
                join(tables, chart, start, stop, True)
            put_away(tables, chart, cell)
    _take_rules(chart, at.binary, found.binary[row], tables.rule_row)
    _take_rules(chart, at.unary, found.unary[row], tables.unary_row)
    _store(chart, at.root, found.root[row])
    for symbol in range(tables.complete):
        chart.one.mass[at.root + symbol] = 0.0
