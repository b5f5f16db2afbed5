"""From counts to the log probabilities of a split bilexical grammar.

Every distribution is its counts plus `smoothing` imagined ones, which follow the same distribution
with less context. An unseen tag has no counts, and so behaves like the average tag.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.parsers.base import State
from tensorvine.parsers.vine.config import VineConfig

EDGE = -1  # the tag of the sentence's edge, and of a root's head
# Arcs from this length on share one count, which is divided among them like `length_prior`.
LONG = 64


class BilexicalGrammar(NamedTuple):
    """Log probabilities, and the likeliest relations."""

    # Going on, and choosing this child: as the nearest on its side, and as a later one.
    child: Float[Tensor, "heads children sides 2"]
    stop: Float[Tensor, "heads sides 2"]
    length_context: Int[Tensor, "heads children sides"]
    length: Float[Tensor, "contexts lengths"]  # column n - 1 is length n, up to LONG
    root: Float[Tensor, " tags"]
    root_bigram: Float[Tensor, "tags+1 tags+1"]
    relation: Int[Tensor, "heads+1 children sides"]  # the last head is the root


def length_prior(lengths: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """Return a prior that sums to 1 over all lengths, and to 1 / n over those from n on."""
    return 1 / (lengths * (lengths + 1))


def estimate(config: VineConfig, state: State) -> BilexicalGrammar:
    tags = len(state.vocabularies["tags"]) + 1
    counts = state.weights
    words = _tally(counts["words"], (0,), (tags,))
    any_tag = _smoothed(words, 1 / tags, config)
    child, stop = _automata(
        config, _tally(counts["arcs"], (0, 2, 3, 1), (tags, 2, 2, tags)), words, any_tag
    )
    context, length = _lengths(config, counts["arcs"], tags)
    roots = _tally(counts["roots"], (0, 1), (tags + 1, tags + 1))
    any_root = _smoothed(roots.sum(0), torch.cat([any_tag, torch.ones(1)]) / 2, config)
    return BilexicalGrammar(
        child.log().float(),
        stop.log().float(),
        context,
        length.log().float(),
        _smoothed(roots.sum(0)[:EDGE], any_tag, config).log().float(),
        _smoothed(roots, any_root, config).log().float(),
        _relations(counts["relations"], tags),
    )


def _tally(table: Tensor, columns: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    """Sum a table's counts by some of its columns."""
    index = tuple(table[:, column] for column in columns)
    return torch.zeros(shape, dtype=torch.float64).index_put_(index, table[:, -1].double(), True)


def _smoothed(counts: Tensor, coarser: Tensor | float, config: VineConfig) -> Tensor:
    """Normalise counts over the last axis, after adding imagined ones that follow `coarser`."""
    return (counts + config.smoothing * coarser) / (counts.sum(-1, keepdim=True) + config.smoothing)


def _automata(
    config: VineConfig,
    children: Float[Tensor, "heads sides states children"],
    words: Float[Tensor, " tags"],
    any_tag: Float[Tensor, " tags"],
) -> tuple[Float[Tensor, "heads children sides states"], Float[Tensor, "heads sides states"]]:
    """State 0 has no child yet. Model B ties the states' children, and model A their stops too."""
    going = children.sum(-1)
    stopping = torch.stack([words[:, None] - going[..., 0], going[..., 0]], dim=-1)
    decisions = torch.stack([going, stopping], dim=-1)
    if config.automata == "A":
        decisions = decisions.sum(2, keepdim=True)
    decide = _smoothed(decisions, _smoothed(decisions.sum(0), 1 / 2, config), config)

    tied = children.sum(2, keepdim=True)
    choose = _smoothed(tied, _smoothed(tied.sum(0), any_tag, config), config)
    if config.automata == "C":
        choose = _smoothed(children, choose, config)
    child = (decide[..., :1] * choose).expand_as(children).permute(0, 3, 1, 2)
    return child, decide[..., 1].expand_as(going)


def _lengths(
    config: VineConfig, arcs: Int[Tensor, "events 6"], tags: int
) -> tuple[Int[Tensor, "heads children sides"], Float[Tensor, "contexts lengths"]]:
    """Return the context of each kind of arc, and p(length | context)."""
    context = torch.zeros(tags, tags, 2, dtype=torch.int64)
    if config.length_factor == "none":
        return context, torch.ones(1, LONG)
    head, child, side, _, length, count = arcs.unbind(1)

    def by(rows: Tensor, size: int) -> Tensor:
        table = torch.stack([rows, length.clamp(max=LONG) - 1, count], dim=1)
        return _tally(table, (0, 1), (size, LONG))

    prior = length_prior(torch.arange(1.0, LONG + 1, dtype=torch.float64))
    prior[-1] = 1 / LONG
    overall = _smoothed(by(side, 2).sum(0), prior, config)
    if config.length_factor == "h":
        return context + torch.arange(tags)[:, None, None], _smoothed(
            by(head, tags), overall, config
        )
    context += torch.arange(2)
    by_side = _smoothed(by(side, 2), overall, config)
    if config.length_factor == "d":
        return context, by_side
    # Only the triples that were seen get a row, which keeps large tag sets small.
    triples, rows = ((head * tags + child) * 2 + side).unique(return_inverse=True)
    context.view(-1)[triples] = 2 + torch.arange(len(triples))
    by_triple = _smoothed(by(rows, len(triples)), by_side[triples % 2], config)
    return context, torch.cat([by_side, by_triple])


def _relations(table: Int[Tensor, "events 5"], tags: int) -> Int[Tensor, "heads+1 children sides"]:
    """Tabulate the commonest relation by tags and side, backing off to the child, then to all."""
    size = int(table[:, 3].max()) + 1
    attached, roots = table[table[:, 0] != EDGE], table[table[:, 0] == EDGE]
    by_child = _tally(attached, (1, 2, 3), (tags, 2, size))
    fallback = by_child.argmax(-1).where(by_child.sum(-1) > 0, by_child.sum((0, 1)).argmax())
    relation = fallback.repeat(tags + 1, 1, 1)
    for head, child, side, name, _ in attached[attached[:, -1].argsort(stable=True)].tolist():
        relation[head, child, side] = name
    relation[EDGE] = _tally(roots, (3,), (size,)).argmax()
    return relation
