"""The Triton back end. It computes in float64, and its results carry no gradient.

With the band k (or N), a sentence has about N k - k^2 / 2 cells. Each takes 8 bytes for every
symbol, and in `best` 8 more for every complete symbol at every unary level. A mask saves time but
no memory, as the host would have to wait to learn how many cells are open. Child pairs are held
only for the few cells being computed.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.grammar.gpu.backtrace import trace_back
from tensorvine.charts.grammar.gpu.inside import fill_chart
from tensorvine.charts.grammar.gpu.tables import make_expansions, make_tables
from tensorvine.charts.grammar.problem import Cell, GrammarFrame, GrammarScores, Nodes
from tensorvine.charts.grammar.rules import Grammar
from tensorvine.kernels.gpu.launch import launch
from tensorvine.kernels.gpu.scratch import scratch


class Blocks(NamedTuple):
    rows: int  # cells
    lanes: int  # pairs or sums, in each cell
    reaches: int  # midpoints, as they are listed
    num_warps: int


_MANY_CELLS = Blocks(rows=16, lanes=32, reaches=32, num_warps=8)
_MANY_RULES = Blocks(rows=4, lanes=256, reaches=64, num_warps=8)
_BACKTRACE = {"reaches": 8, "lanes": 64, "num_warps": 4}
# Left to choose, ptxas spills a few values to fit more programs than a batch is likely to have.
_REGISTERS = 255


class CellSchedule(NamedTuple):
    """The cells that a batch leaves open, listed on the device in the order of the inside pass.

    A cell's `start` counts from the spine's edge, and its `extent` is its number of words less one.
    Cells are numbered by extent and then by start, and only the band and the spine have numbers.
    Each extent has two steps: its open cells, and then its partial ones.
    """

    cells_from: Int[Tensor, " words"]  # the first cell of each extent
    states: Int[Tensor, "batch cells"]
    places: Int[Tensor, "batch cells"]  # as `GrammarFrame.place` gives them, flattened
    queue: Int[Tensor, "batch cells"]  # step by step, with the closed cells last
    queue_from: Int[Tensor, "batch steps+1"]


class _FilledCyk(NamedTuple):
    chart: Float[Tensor, "batch cells kept"]
    schedule: CellSchedule
    rule_scores: Float[Tensor, "batch rules"]
    rooted: Float[Tensor, "batch complete"]  # the sentence's weight under each top symbol
    sound: Bool[Tensor, " batch"]  # no score is NaN or +inf


@torch.no_grad()
def log_partition(scores: GrammarScores, frame: GrammarFrame) -> Float[Tensor, " batch"]:
    filled = _fill(scores, frame, best=False)
    return filled.rooted.logsumexp(1).where(filled.sound, math.nan)


@torch.no_grad()
def best(scores: GrammarScores, frame: GrammarFrame) -> tuple[Float[Tensor, " batch"], Nodes]:
    chart, schedule, rule_scores, rooted, sound = _fill(scores, frame, best=True)
    totals, roots = rooted.max(1)
    totals = totals.where(sound, math.nan)
    grammar, device, (batch, cells, kept) = frame.grammar, chart.device, chart.shape
    nodes = roots.new_full((batch, frame.most_nodes, 3), -1)
    launch(
        trace_back,
        (batch,),
        *(nodes, scratch((batch, frame.words, 2), torch.int64, device), chart, rule_scores),
        *(roots, frame.lengths * totals.isfinite(), schedule.cells_from, schedule.states),
        *grammar._index(make_expansions, device),
        *(kept, grammar.symbols, grammar.complete, frame.levels, int(not frame.left)),
        *(rule_scores.stride(0), frame.words, frame.k, cells),
        **_BACKTRACE,
        maxnreg=_REGISTERS,
    )
    return totals, nodes


def _blocks(grammar: Grammar) -> Blocks:
    size = max(grammar.symbols, len(grammar._binary))
    return _MANY_RULES if size > 2 * _MANY_RULES.lanes else _MANY_CELLS


def _rule_scores(scores: GrammarScores) -> Float[Tensor, "#batch rules"]:
    """Return the rule scores as the tables number them, in one row if the batch shares them."""
    parts = [part[:1] if part.stride(0) == 0 else part for part in (scores.binary, scores.unary)]
    rows = max(map(len, parts))
    parts = [part.double().expand(rows, -1) for part in parts]
    return torch.cat([*parts, parts[0].new_zeros(rows, 1)], 1)


def _schedule(frame: GrammarFrame, wanted: Bool[Tensor, " batch"]) -> CellSchedule:
    """List the open cells. Every cell of a sentence that is not wanted counts as closed."""
    words, k, batch, device = frame.words, frame.k, len(wanted), wanted.device
    extents = torch.arange(words, device=device)
    sizes = (words - extents).masked_fill(extents >= k, 1)
    cells_from = sizes.cumsum(0) - sizes
    cell = torch.arange(k * words - k * (k - 1) // 2 + words - k, device=device)
    extent = torch.searchsorted(cells_from, cell, right=True) - 1
    start = cell - cells_from[extent]
    first = start.expand(batch, -1) if frame.left else frame.lengths[:, None] - 1 - start - extent

    states = frame.states(torch.arange(batch, device=device)[:, None], first, first + extent)
    states = (states * wanted[:, None]).to(torch.int8)
    word, slot = frame.place(first, first + extent)
    step = (2 * extent + (states == Cell.PARTIAL)).masked_fill(states == Cell.CLOSED, 2 * words)
    step, queue = step.contiguous().sort(stable=True)
    steps = torch.arange(2 * words + 1, device=device).repeat(batch, 1)
    tables = cells_from, states, word * frame.slots + slot, queue, torch.searchsorted(step, steps)
    return CellSchedule._make(table.contiguous() for table in tables)


def _fill(scores: GrammarScores, frame: GrammarFrame, *, best: bool) -> _FilledCyk:
    grammar, device, (batch, _, tags) = frame.grammar, scores.words.device, scores.words.shape
    words = scores.words.double().where(frame.inside_sentence()[..., None], 0).contiguous()
    rules = _rule_scores(scores)
    sound = (words < math.inf).flatten(1).all(1)
    sound = sound & (rules < math.inf).all(1) & (scores.root < math.inf).all(1)
    rules = rules.expand(batch, -1)
    nodes = words if scores.nodes is None else scores.nodes.double().contiguous()
    node_stride = 0 if scores.nodes is None else frame.levels * grammar.complete

    blocks, schedule = _blocks(grammar), _schedule(frame, sound)
    tables, cells = grammar._index(make_tables, blocks.lanes, device), schedule.states.shape[1]
    # Only the backtrace needs the unary levels again.
    kept = tables.first_input if best else grammar.symbols
    chart = scratch((batch, cells, kept), torch.float64, device)
    work = scratch((batch, blocks.rows, tables.slots - kept), torch.float64, device)
    midpoints = scratch((batch, blocks.rows, frame.k, 2), torch.int64, device)
    launch(
        fill_chart,
        (batch,),
        *(chart, work, midpoints, words, rules, nodes, frame.lengths.contiguous()),
        *schedule,
        *tables.plans,
        *(tables.pair_symbols, tables.pair_symbols.shape[1], tables.phrase_pairs),
        *(tables.first_input, tables.slots, kept, grammar.symbols, grammar.complete, tags),
        *(rules.stride(0), node_stride, frame.words, frame.k, cells),
        **blocks._asdict(),
        best=best,
        maxnreg=_REGISTERS,
    )

    top = torch.arange(batch, device=device), schedule.cells_from[frame.lengths - 1]
    is_filled = schedule.states[top] != Cell.CLOSED
    weights = chart[..., : grammar.complete][top].where(is_filled[:, None], -math.inf)
    return _FilledCyk(chart, schedule, rules, weights + scores.root, sound)
