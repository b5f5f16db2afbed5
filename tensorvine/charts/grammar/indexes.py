"""A grammar's rules as indexes: the tensor path's, and what the kernels' layouts share."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from numpy.typing import NDArray
from torch import Tensor

from tensorvine.charts.grammar.rules import Grammar
from tensorvine.semirings import Semiring

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
# Indexes are unsigned, which spares numba its check for a negative one. A kernel makes one
# `signed` before it subtracts it, or stores it beside plain integers.
Table = NDArray[np.uint32]
signed: Any = np.int64


def left_binarised(grammar: Grammar) -> Int[np.ndarray, "3 rules"]:
    """Return the binary rules' parents, left children and right children, as kernels see them.

    Kernels mirror a right-binarised grammar and read its sentences backwards, so that a right child
    is always a complete symbol.
    """
    return grammar._binary.T[[0, 1, 2] if grammar.binarisation == "left" else [0, 2, 1]]


def group_starts(keys: Integers, groups: int) -> Table:
    """Return where each group starts once the keys are sorted, and where the last one ends.

    Such a table is named `x_from`, and group i runs from `x_from[i]` up to `x_from[i + 1]`.
    """
    return np.append(0, np.bincount(keys, minlength=groups).cumsum()).astype(np.uint32)


class GroupedSum:
    """Sums terms by group in any semiring, which a scatter cannot do.

    Groups of like size are padded into one matrix, so padding at most doubles the work.
    """

    def __init__(self, group_of: Integers, groups: int, device: torch.device) -> None:
        sizes = np.bincount(group_of, minlength=groups)
        starts = sizes.cumsum() - sizes
        terms = np.append(group_of.argsort(kind="stable"), len(group_of))
        kinds = np.ceil(np.log2(sizes.clip(1)))
        self._matrices = []
        for kind in np.unique(kinds):
            members = np.flatnonzero(kinds == kind)
            column = np.arange(max(1, sizes[members].max()))
            at = np.where(column < sizes[members, None], starts[members, None] + column, -1)
            self._matrices.append(torch.as_tensor(terms[at], device=device))
        self._back = torch.as_tensor(kinds.argsort(kind="stable").argsort(), device=device)

    def sum(
        self, terms: Float[Tensor, "*cells terms"], zero: Tensor, semiring: Semiring
    ) -> Float[Tensor, "*cells groups"]:
        padded = torch.cat([terms, zero.expand(*terms.shape[:-1], 1)], -1)
        sums = [semiring.sum(padded[..., matrix]) for matrix in self._matrices]
        return torch.cat(sums, -1)[..., self._back]


class RuleLookup:
    """Finds rules by their symbols, with a binary search."""

    def __init__(self, rules: Integers, symbols: int, device: torch.device) -> None:
        self._symbols = symbols
        keys, rows = self._key(*torch.as_tensor(rules, device="cpu").unbind(1)).sort()
        self._keys = torch.cat([keys, keys.new_tensor([2**63 - 1])]).to(device)
        self._rows = torch.cat([rows, rows.new_tensor([-1])]).to(device)

    def _key(self, key: Tensor, *others: Tensor) -> Tensor:
        for symbol in others:
            key = key * self._symbols + symbol
        return key

    def __call__(self, *symbols: Int[Tensor, "*shape"]) -> Int[Tensor, "*shape"]:
        """Return the row of each rule, or -1 if the grammar has no such rule."""
        key = self._key(*symbols)
        at = torch.searchsorted(self._keys, key.contiguous())
        return self._rows[at].where(self._keys[at] == key, -1)


class RuleIndex(NamedTuple):
    # Rules with the same children share their sum over midpoints.
    pair_left: Int[Tensor, " pairs"]
    pair_right: Int[Tensor, " pairs"]
    pair: Int[Tensor, " binary"]
    unary_child: Int[Tensor, " unary"]
    binary_parents: GroupedSum
    unary_parents: GroupedSum


def rule_index(grammar: Grammar, device: torch.device) -> RuleIndex:
    binary, unary = grammar._binary, grammar._unary
    pairs, pair = np.unique(binary[:, 1] * grammar.symbols + binary[:, 2], return_inverse=True)
    left, right = np.divmod(pairs, grammar.symbols)
    return RuleIndex(
        torch.tensor(left, device=device),
        torch.tensor(right, device=device),
        torch.tensor(pair, device=device),
        torch.tensor(unary[:, 1], device=device),
        GroupedSum(binary[:, 0], grammar.symbols, device),
        GroupedSum(unary[:, 0], grammar.complete, device),
    )


def rule_lookups(grammar: Grammar, device: torch.device) -> tuple[RuleLookup, RuleLookup]:
    return (
        RuleLookup(grammar._binary, grammar.symbols, device),
        RuleLookup(grammar._unary, grammar.symbols, device),
    )
