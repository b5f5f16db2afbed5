"""The arrays that the kernels share. A batch's sentences lie end to end, with no padding."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Int32, Int64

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

    A sentence's cells are together, and each comes after those that it is made from.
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
