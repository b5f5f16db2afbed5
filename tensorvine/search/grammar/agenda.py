"""Best-first search: the item of most merit leaves the agenda, and combines with finished items.

The merit may underrate an item, so a finished one can get a better derivation. That becomes a new
item, which takes the old one's place.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int64, UInt32

from tensorvine.charts.grammar.indexes import signed
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.heap import Heap, pop, push
from tensorvine.kernels.cpu.vectors import bit_count
from tensorvine.search.grammar import BestFirst
from tensorvine.search.grammar.items import (
    FULL,
    NONE,
    OPEN,
    OWN,
    STARTS,
    ItemStore,
    TagLattice,
    cell_number,
    cell_state,
    estimate_right,
    pack,
    put,
    unpack,
)
from tensorvine.search.grammar.tables import BoundaryModel, PairedRules

# The lists of finished items at each word: the complete ones that start there, and all that stop.
_STARTING, _STOPPING = range(2)
_REPLACED = -1
_ROUNDING = 1e-6  # the relative error of a heap key, which is a float32
_GOLDEN = 0x9E3779B97F4A7C15  # for Fibonacci hashing


class PcfgAgenda(NamedTuple):
    floor: Float64[np.ndarray, " cells"]  # the merit that a new item needs, in each cell
    # A hash table of the best item for each symbol and span. It is empty between sentences.
    slots: UInt32[np.ndarray, " 2*items"]
    slot: Int64[np.ndarray, " items"]  # each item's place in that table, or _REPLACED
    newest: Int64[np.ndarray, "words+1 2"]  # the heads of the lists of finished items
    older: UInt32[np.ndarray, "items 2"]  # their links
    heap: Heap
    # What the latest item leads to: rows of a span, its children and a range of rules.
    offers: Int64[np.ndarray, "items 3"]


@inlined
def _find_slot(agenda: PcfgAgenda, items: ItemStore, symbol: int, span: int) -> int:
    """Return the slot that holds this symbol and span, or else the empty one where it belongs."""
    last = len(agenda.slots) - 1
    mixed = np.uint64(span) * np.uint64(_GOLDEN) + np.uint64(symbol)
    slot = signed(mixed * np.uint64(_GOLDEN) >> np.uint64(32)) & last
    while True:
        item = agenda.slots[np.uint64(slot)]
        if item == NONE or (items.symbol[item] == symbol and items.span[item] == span):
            return int(slot)
        slot = (slot + 1) & last


@inlined
def _offer(agenda: PcfgAgenda, offered: int, span: int, children: int, run: int) -> int:
    own = agenda.offers[offered]
    own[0], own[1], own[2] = span, children, run
    first, end = unpack(run)
    return offered + (first < end)


@inlined
def _finish(
    rules: PairedRules, sentence: TagLattice, agenda: PcfgAgenda, items: ItemStore, item: int
) -> int:
    """List what the item leads to, and add it to the finished ones. Return the offers' number."""
    symbol, (start, stop), offered = items.symbol[item], unpack(items.span[item]), 0
    is_complete = symbol < rules.complete
    if is_complete and cell_state(sentence, start, stop) == OPEN:
        run = pack(rules.unaries_from[symbol], rules.unaries_from[symbol + 1])
        offered = _offer(agenda, offered, items.span[item], pack(item, NONE), run)
    may_grow = sentence.mask[start] & STARTS
    for side in range(_STARTING if may_grow else _STOPPING, 1 + (is_complete and start > 0)):
        other = agenda.newest[stop + 1 if side == _STARTING else start - 1, side]
        while other != NONE:
            left, right = (item, other) if side == _STARTING else (other, item)
            first, second = items.symbol[np.uint64(left)], items.symbol[np.uint64(right)]
            siblings, bit = rules.siblings[second >> 6, first], 1 << (second & 63)
            if siblings & bit and agenda.slot[other] != _REPLACED:
                pair = rules.first_pair[second >> 6, first] + bit_count(siblings & (bit - 1))
                begin, end = unpack(items.span[left])[0], unpack(items.span[right])[1]
                # The state is also the number of kinds of rule that the cell takes.
                kinds = cell_state(sentence, begin, end)
                run = pack(rules.rules_from[2 * pair], rules.rules_from[2 * pair + kinds])
                offered = _offer(agenda, offered, pack(begin, end), pack(left, right), run)
            other = signed(agenda.older[np.uint64(other), side])
    if is_complete:
        agenda.older[item, _STARTING] = agenda.newest[start, _STARTING]
        agenda.newest[start, _STARTING] = item
    if may_grow:
        agenda.older[item, _STOPPING] = agenda.newest[stop, _STOPPING]
        agenda.newest[stop, _STOPPING] = item
    return offered


@routine
def best_first(
    rules: PairedRules,
    boundaries: BoundaryModel,
    sentence: TagLattice,
    agenda: PcfgAgenda,
    items: ItemStore,
    pruning: BestFirst,
) -> tuple[int, int]:
    """Return the top item, and the first unused one.

    With no limit on overparsing, items are ordered by inside score, so that none is finished twice.
    """
    overparse, margin = pruning
    length, complete, is_exact = sentence.length, rules.complete, overparse == math.inf
    left_size, right_size = boundaries.before.shape[1], boundaries.after.shape[1]
    for word in range(length):
        estimate_right(sentence, boundaries, word, word)
    agenda.floor[: length * (sentence.k + 1)] = -math.inf
    agenda.newest[: length + 1] = NONE
    items.score[NONE] = 0
    room, free, size = len(items.symbol) - right_size, 1, 0
    top, best, finished, last_to_finish, read = NONE, -math.inf, 0, math.inf, 0

    while top != FULL and (read < length or (size and finished < last_to_finish)):
        # Each offer is a span, its children, and a range of tags, unary rules or binary rules.
        offered = 0
        if read < length:
            tags = pack(sentence.tags_from[read + 1], sentence.tags_from[read + 2])
            offered = _offer(agenda, offered, pack(read, read), NONE, tags)
            read += 1
        else:
            merit, item, size = pop(agenda.heap, size)
            if is_exact and items.score[item] < best - _ROUNDING * abs(best):
                break
            start, stop = unpack(items.span[item])
            is_outdone = not is_exact and merit < agenda.floor[cell_number(sentence, start, stop)]
            if is_outdone or agenda.slot[item] == _REPLACED:
                continue
            finished += 1
            offered = _finish(rules, sentence, agenda, items, item)

        for index in range(offered):
            span, children, run = agenda.offers[index]
            (start, stop), (left, right), (first, end) = unpack(span), unpack(children), unpack(run)
            cell, is_top = cell_number(sentence, start, stop), stop - start == length - 1
            floor, joined = agenda.floor[cell], items.score[left] + items.score[right]
            for rule in range(first, end):
                if right != NONE:
                    symbol, score = rules.rule_parent[rule], joined + rules.rule_score[rule]
                elif left != NONE:
                    symbol, score = rules.unary_parent[rule], joined + rules.unary_score[rule]
                else:
                    symbol, score = sentence.tag[rule], sentence.tag_scores[rule, OWN]
                merit = score + sentence.right[np.uint64(stop * right_size + symbol)]
                merit += sentence.left[np.uint64(start * left_size + boundaries.owner[symbol])]
                if not merit > floor:
                    continue
                slot = _find_slot(agenda, items, symbol, span)
                rival = agenda.slots[slot]
                if rival != NONE and items.score[rival] >= score:
                    continue
                agenda.slot[rival] = _REPLACED
                agenda.slots[slot], agenda.slot[free] = free, slot
                put(items, free, symbol, score, children, span)
                size = push(agenda.heap, size, score if is_exact else merit, free)
                if not is_top:
                    floor = max(floor, merit - margin)
                elif symbol < complete and score + rules.root[symbol] > best:
                    top, best = free, score + rules.root[symbol]
                    last_to_finish = min(last_to_finish, overparse * max(finished, 1))
                free += 1
            agenda.floor[cell] = floor
            if free >= room:
                top = FULL
                break

    for item in range(1, free):
        if agenda.slot[item] != _REPLACED:
            agenda.slots[agenda.slot[item]] = NONE
    return top, free
