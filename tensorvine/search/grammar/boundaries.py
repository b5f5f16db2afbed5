"""The statistics of the boundary figure of merit: which tags stand before and after each symbol.

They are expectations under the grammar, so no treebank is needed, and a neighbour that has no
probability occurs in no derivation.
"""

from typing import NamedTuple

import numpy as np
import torch

from tensorvine.search.grammar.tables import (
    CountedGrammar,
    Floats,
    Integers,
    Singles,
    Table,
    whole_vectors,
)

_TOLERANCE = 1e-2
_TINY = 1e-100


class Boundaries(NamedTuple):
    """Logarithms, with a row for each tag and a last one for the sentence's edge."""

    before: Singles  # how many of each complete symbol begin after the tag
    # The chance that the tag follows a symbol, times how many of the symbol its owner has.
    after: Singles
    after_bare: Singles  # the same, for a tag that begins no phrase
    bigram: Floats
    owner: Table


def _spread(seed: Floats, target: Integers, source: Integers, weight: Floats) -> Floats:
    """The least x with x[target] = seed[target] + the sum of weight * x[source]."""
    edges, size = torch.from_numpy(np.stack([target, source])), (len(seed), len(seed))
    step = torch.sparse_coo_tensor(
        edges, torch.from_numpy(weight), size, device="cpu", check_invariants=False
    ).coalesce()
    total, term, reached = seed.copy(), torch.from_numpy(seed), -1
    while True:
        term = step @ term
        total += term.numpy()
        before, reached = reached, int(np.count_nonzero(total))
        if reached == before and (term.numpy().sum(1) <= _TOLERANCE * total.sum(1)).all():
            return total


def _neighbours(
    pcfg: CountedGrammar, near: Integers, far: Integers, *, bare: bool = False
) -> Floats:
    """How often each tag is next to each symbol, on the side where `far` children stand.

    A `bare` tag is such a child itself, and not a part of one.
    """
    symbols, edge = pcfg.grammar.symbols, pcfg.tags
    parent, (above, below) = pcfg.grammar._binary[:, 0], pcfg.grammar._unary.T
    parents, chance = np.append(parent, above), np.exp(np.append(pcfg.binary, pcfg.unary))
    tags = np.eye(symbols, edge + 1)
    tags[edge:] = 0
    nearest_tag = tags if bare else _spread(tags, parents, np.append(near, below), chance)
    met = np.zeros_like(tags)
    np.add.at(met, near, (pcfg.counts[parent] * np.exp(pcfg.binary))[:, None] * nearest_tag[far])
    met[: len(pcfg.root), edge] = np.exp(pcfg.root)
    # A child on that side has its parent's neighbour.
    return _spread(met, np.append(far, below), parents, chance)


def _logarithm(chances: Floats) -> Floats:
    return np.where(chances > 0, np.log(chances.clip(_TINY)), -np.inf)


def _padded(table: Floats) -> Singles:
    padded = np.full((len(table), whole_vectors(table.shape[1])), -np.inf, np.float32)
    padded[:, : table.shape[1]] = table
    return padded


def make_boundaries(pcfg: CountedGrammar) -> Boundaries:
    _, left, right = pcfg.binary_columns()
    tags, complete = pcfg.tags, pcfg.grammar.complete
    tag_counts = np.append(pcfg.counts[:tags], 1)
    before = _logarithm(_neighbours(pcfg, right, left)[:complete] / tag_counts).T
    after, after_bare = (
        _logarithm(_neighbours(pcfg, left, right, bare=bare) / pcfg.counts[pcfg.owner, None]).T
        for bare in (False, True)
    )
    bigram = np.column_stack([before[:, :tags], np.append(after[tags, :tags], -np.inf)])
    sides = _padded(before), _padded(after), _padded(after_bare)
    return Boundaries(*sides, bigram.copy(), pcfg.owner.astype(np.uint32))
