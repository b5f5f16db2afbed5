"""A headed grammar as a table of rules, and the cells and edges in which the kernels apply them.

A cell is a head with some of its nearest dependents on each side. It has a lower item, which is the
bare word or is made by a binary rule, and an upper item, which one unary rule makes from the lower.
So a unary rule stands for a whole chain, and the empty chain is a rule from a symbol to itself.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float32, Int32, Int64

# The kinds of rule. A binary rule is named for the side of the dependent that it takes.
LEFT, RIGHT, UNARY, ROOT = range(4)
KINDS = 4
WORD = 0  # the symbol of a bare word


class HeadedRule(NamedTuple):
    """`head` is a unary rule's only child, and the symbol that a root rule accepts."""

    kind: int
    parent: int
    head: int
    dependent: int = 0


class HeadedGrammar(NamedTuple):
    """Each word names a group, which lists the rules that the word may head."""

    symbols: int
    rules: Int32[np.ndarray, "rules 4"]
    # A group's rules of one kind and head child are `listed[starts[at] : starts[at + 1]]`,
    # where `at = (group * KINDS + kind) * symbols + head`.
    starts: Int32[np.ndarray, " lists"]
    listed: Int32[np.ndarray, " listed"]

    def group_sizes(self) -> Int32[np.ndarray, " groups"]:
        return np.diff(self.starts[:: KINDS * self.symbols])


def grammar(
    rules: Int32[np.ndarray, "rules 4"], groups: Bool[np.ndarray, "groups rules"]
) -> HeadedGrammar:
    """Index rules, whose rows are `HeadedRule`s, by the groups that list them."""
    if rules.ndim != 2 or rules.shape[1] != 4 or groups.shape[1:] != rules.shape[:1]:
        found = f"{rules.shape} and {groups.shape}"
        raise ValueError(f"expected shapes [rules, 4] and [groups, rules], got {found}")
    if rules.min(initial=0) < 0 or rules[:, 0].max(initial=0) >= KINDS:
        raise ValueError(f"expected kinds from 0 to {KINDS - 1}, and symbols from 0")
    symbols = int(rules[:, 1:].max(initial=0)) + 1
    group, rule = groups.nonzero()
    lists = (group * KINDS + rules[rule, 0]) * symbols + rules[rule, 2]
    order = lists.argsort(kind="stable")
    starts = lists[order].searchsorted(np.arange(len(groups) * KINDS * symbols + 1))
    tables = (np.ascontiguousarray(part, np.int32) for part in (rules, starts, rule[order]))
    return HeadedGrammar(symbols, *tables)


# The columns of `Grid.cells`. A word or a cell that does not exist is -1. The pairs are indexed by
# adding LEFT or RIGHT.
HEAD = 0
EDGE = 1  # the first word and the last
TAKEN = 3  # how many dependents the head has here
REMAINING = 5
LATEST = 7  # the farthest dependent that is taken
NEXT = 9  # the nearest that is not
BEFORE = 11  # the cell without the latest
COLUMNS = 13


class Grid(NamedTuple):
    """A head with L and R dependents has (L + 1) (R + 1) cells, in rows by its left dependents.

    Sentences lie end to end, with no padding. Each cell comes after those that it is made from.
    """

    heads: Int32[np.ndarray, " words"]  # -1 for a root
    word_starts: Int64[np.ndarray, " batch+1"]
    cell_starts: Int64[np.ndarray, " batch+1"]
    cells: Int32[np.ndarray, "cells columns"]
    whole: Int32[np.ndarray, " words"]  # each word's last cell, which has all its dependents


class Edges(NamedTuple):
    """An edge is a rule in a cell. A cell's binary rules come first, and its root rules last."""

    starts: Int64[np.ndarray, " cells+1"]
    rules: Int32[np.ndarray, " edges"]


class EdgeVectors(NamedTuple):
    of_cells: Float32[np.ndarray, "cells size"]
    of_rules: Float32[np.ndarray, "rules size"]
