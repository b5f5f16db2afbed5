"""What a kernel call hands to its threads, and how a thread sees one sentence."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorvine.charts.grammar.cpu.tables import LANES, Table, Tables
from tensorvine.charts.grammar.masks import Cell
from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.sums import Cells
from tensorvine.kernels.cpu.vectors import view

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

CLOSED, PARTIAL, OPEN = map(int, Cell)

# A cell's record. Its weights are a row of right children from RIGHT, and then its tiles. Those
# from TILES to NEAR can meet a phrase, and those from BOTH to END can meet the next word.
RIGHT, TILES, BOTH, NEAR, END, START, WIDER = range(7)
RECORD = 7
# A word's record: the first cell of the row that it starts, and the ends of the list of the right
# children that it ends, which WIDER links.
ROW, NARROWEST, WIDEST = range(3)
# What is counted for each sentence. KEPT is -1 if the chart did not fit.
VISITED, MIDPOINTS, KEPT = range(3)


class Parts(NamedTuple):
    """Scores or marginals, as in `Scores`. Shared scores have one row, and absent ones none."""

    words: Floats
    binary: Floats
    unary: Floats
    root: Floats
    nodes: Floats


class Batch(NamedTuple):
    scores: Parts
    lengths: Integers
    k: int
    # `starts` is the mask's `begin` and `stops` its `end`, or the reverse for a mirrored grammar.
    starts: NDArray[np.bool_]
    stops: NDArray[np.bool_]
    unaries: NDArray[np.bool_]
    cells: NDArray[np.int8]


class Regions(NamedTuple):
    """Where each kind of weight starts in a thread's planes. The first four hold one cell."""

    pairs: int
    bottom: int  # level 0, with the incomplete symbols. Higher levels go downwards from here
    scored: int  # the same for levels times their node scores, if there are any
    final: int  # the sum of the levels
    total: int
    spare: int
    binary: int
    unary: int
    root: int
    chart: int


class Memory(NamedTuple):
    """Scratch, with one row for each thread."""

    planes: Floats
    tile_at: Table  # the tile of each weight in the chart
    lists: Table
    is_touched: NDArray[np.uint8]
    sorting: Integers
    records: Integers
    words: Integers
    next_lanes: NDArray[np.uint8]
    stack: Integers


class Chart(NamedTuple):
    one: Cells  # the planes, read one weight at a time
    many: Cells  # the same, a vector at a time
    at: Regions
    tile_at: Table
    is_touched: NDArray[np.uint8]
    touched_tiles: Table
    touched_symbols: Table  # the incomplete ones
    queue: Table  # the rules or tiles that a flat loop is about to take
    parents: Table  # of those rules
    sorting: Integers  # bits for those tiles, by the run of the record that each belongs in
    records: Integers
    words: Integers
    # [word, 0 for itself or 1 for phrases from it, block]: a bit for each live right child.
    next_lanes: NDArray[np.uint8]
    stack: Integers


class Sentence(NamedTuple):
    row: int
    length: int
    mirrored: bool


@inlined
def _cells(planes: Floats, plane: int, lanes: int, summing: bool) -> Cells:
    return Cells(
        view(planes, 0, lanes), view(planes, plane, lanes), view(planes, 2 * plane, lanes), summing
    )


@inlined
def open_chart(memory: Memory, at: Regions, thread: int, summing: bool) -> Chart:
    planes, tile_at, lists = memory.planes[thread], memory.tile_at[thread], memory.lists[thread]
    return Chart(
        _cells(planes, len(tile_at), 1, summing),
        _cells(planes, len(tile_at), LANES, summing),
        at,
        tile_at,
        memory.is_touched[thread],
        lists[0],
        lists[1],
        lists[2],
        lists[3],
        memory.sorting[thread],
        memory.records[thread],
        memory.words[thread],
        memory.next_lanes[thread],
        memory.stack[thread],
    )


@inlined
def position(sentence: Sentence, word: int) -> int:
    """Where a word of the kernel's sentence stands in the caller's."""
    return sentence.length - 1 - word if sentence.mirrored else word


@inlined
def span(sentence: Sentence, start: int, stop: int) -> tuple[int, int]:
    """The caller's first and last word."""
    return (
        (position(sentence, stop), position(sentence, start))
        if sentence.mirrored
        else (start, stop)
    )


@inlined
def row_length(batch: Batch, sentence: Sentence, start: int) -> int:
    """How many cells start at this word. Row 0 is the spine."""
    if not batch.starts[sentence.row, position(sentence, start)]:
        return 1
    return min(batch.k, sentence.length - start) if start else sentence.length


@inlined
def cell_state(batch: Batch, sentence: Sentence, start: int, stop: int) -> int:
    flags = batch.unaries if start == stop else batch.stops
    state = OPEN if flags[sentence.row, position(sentence, stop)] else PARTIAL
    if len(batch.cells):
        first, last = span(sentence, start, stop)
        return min(state, batch.cells[sentence.row, first, last])
    return state


@inlined
def place(batch: Batch, sentence: Sentence, start: int, stop: int) -> tuple[int, int, int]:
    """A span's row, word and slot among the node scores, as `Frame.place` gives them."""
    if stop - start < batch.k:
        return sentence.row, span(sentence, start, stop)[0], stop - start
    return sentence.row, position(sentence, stop), batch.k


@inlined
def largest_cell(tables: Tables) -> int:
    """In weights, with room to align it."""
    return len(tables.tile_block) + len(tables.symbol_of_lane) + 2 * LANES


@inlined
def level_at(tables: Tables, region: int, level: int) -> int:
    return region - level * tables.first_incomplete


@inlined
def left_children(chart: Chart, record: int, next_is_word: bool) -> tuple[int, int]:
    """The range of a cell's tiles that can meet the next word, or a phrase that starts there."""
    own = chart.records[record]
    return (own[BOTH], own[END]) if next_is_word else (own[TILES], own[NEAR])
