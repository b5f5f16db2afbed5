"""The parts that given derivations use, and their scores."""

import math
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.gradients import widest_float
from tensorvine.charts.grammar.indexes import rule_lookups
from tensorvine.charts.grammar.problem import FRAME_SCHEMA, Cell, GrammarFrame, GrammarScores, Nodes
from tensorvine.charts.operators import define
from tensorvine.charts.tracing import symbolic

Uses = Int[Tensor, "*draws batch nodes"]


class UsedParts(NamedTuple):
    """For each node, an index into its sentence's flattened `GrammarScores`, or -1."""

    words: Uses
    binary: Uses
    unary: Uses
    root: Uses


def parts(
    nodes: Nodes, frame: GrammarFrame, tags: int
) -> tuple[UsedParts, Bool[Tensor, "*draws batch"]]:
    """Return the parts used, and whether the nodes are a derivation that the frame allows."""
    if symbolic():
        *found, allowed = _parts_op(nodes, tags, *frame.fields())
        return UsedParts(*found), allowed
    return used_parts(nodes, frame, tags)


def _run_parts(nodes: Nodes, tags: int, *fields: Any) -> list[Tensor]:
    found, allowed = used_parts(nodes, GrammarFrame.from_fields(*fields), tags)
    return [part.contiguous() for part in (*found, allowed)]


def _empty_parts(nodes: Nodes, *_: Any) -> list[Tensor]:
    found = [nodes.new_empty(nodes.shape[:-1]) for _ in UsedParts._fields]
    return [*found, nodes.new_empty(nodes.shape[:-2], dtype=torch.bool)]


_parts_op = define(
    f"grammar_parts(Tensor nodes, SymInt tags, {FRAME_SCHEMA}) -> Tensor[]",
    _run_parts,
    _empty_parts,
)


def used_parts(
    nodes: Nodes, frame: GrammarFrame, tags: int
) -> tuple[UsedParts, Bool[Tensor, "*draws batch"]]:
    """Compute `parts`. This builds the grammar's index on first use, so it cannot be traced."""
    first, last, symbol = nodes.unbind(-1)
    used = symbol >= 0
    count = nodes.shape[-2]
    position = torch.arange(count, device=nodes.device)
    # In the order of opening brackets, a node's first child is the next node, and keys rise.
    key = (first * frame.words - last).where(used, frame.words**2).contiguous()
    after = (position + 1).clamp_max(count - 1)
    has_child = used & used[..., after] & (position < count - 1) & (first[..., after] == first)
    is_unary = has_child & (last[..., after] == last)
    is_binary = has_child & ~is_unary
    wanted = (last[..., after] + 1) * frame.words - last
    second = torch.searchsorted(key, wanted).clamp_max(count - 1)

    find_binary, find_unary = frame.grammar._index(rule_lookups, nodes.device)
    binary = find_binary(symbol, symbol[..., after], symbol.gather(-1, second))
    found = UsedParts(
        (first * tags + symbol).where(used & ~has_child & (first == last) & (symbol < tags), -1),
        binary.where(is_binary & (key.gather(-1, second) == wanted), -1),
        find_unary(symbol, symbol[..., after]).where(is_unary, -1),
        symbol.where((position == 0) & (symbol < frame.grammar.complete), -1),
    )

    sentence = torch.arange(len(frame.lengths), device=nodes.device)[:, None]
    partly_open = (symbol >= frame.grammar.complete) | (found.words >= 0)
    admitted = frame.states(sentence, first, last) + partly_open >= Cell.OPEN
    level = torch.searchsorted(key, key, right=True) - 1 - position
    derived = (found.words >= 0) | (found.binary >= 0) | (found.unary >= 0)
    sound = ~used | (derived & admitted & (level < frame.levels))
    # With a sound top, any further span would be one that hangs from nothing.
    spans = (used & ~is_unary).sum(-1)
    whole = (found.root[..., 0] >= 0) & (key[..., 0] == 1 - frame.lengths)
    in_order = (key.diff() >= 0).all(-1)
    return found, sound.all(-1) & whole & in_order & (spans == 2 * frame.lengths - 1)


def score(
    scores: GrammarScores, frame: GrammarFrame, nodes: Nodes
) -> Float[Tensor, "*draws batch"]:
    """Return derivations' scores in the widest float: -inf, with no gradient, if not allowed."""
    return score_parts(scores, *parts(nodes, frame, scores.words.shape[-1]))


def score_parts(
    scores: GrammarScores, found: UsedParts, allowed: Bool[Tensor, "*draws batch"]
) -> Float[Tensor, "*draws batch"]:
    sentence = torch.arange(allowed.shape[-1], device=allowed.device)[:, None]
    sums = []
    for part, uses in zip(scores[:4], found, strict=True):
        part = part.flatten(1)
        if part.shape[1]:
            chosen = part[sentence, uses.clamp_min(0)].where((uses >= 0) & allowed[..., None], 0)
            sums.append(chosen.sum(-1, dtype=widest_float(allowed.device)))
    total = torch.stack(sums).sum(0)
    return total.where(allowed & (total != -math.inf), -math.inf)
