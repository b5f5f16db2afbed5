"""Searches for a PCFG's best derivation that build only part of the chart, on the CPU.

These settings say how hard each prunes. A limit of infinity, or a threshold of 0, prunes nothing.
Configs import them, so this module must not import numba.
"""

from typing import NamedTuple


class Beam(NamedTuple):
    """A cell keeps its `width` items of most merit, among those within `margin` of its best."""

    width: float
    margin: float

    def looser(self) -> "Beam":
        return Beam(4 * self.width, self.margin + 5)


class CoarseToFine(NamedTuple):
    """A symbol is built only where its coarse symbol's posterior reaches the threshold."""

    threshold: float

    def looser(self) -> "CoarseToFine":
        return CoarseToFine(self.threshold / 30)


class BestFirst(NamedTuple):
    """The search goes on until it has finished `overparse` times the items of its first parse.

    An item is dropped once its merit is not within `margin` of the best so far in its cell.
    """

    overparse: float
    margin: float

    def looser(self) -> "BestFirst":
        return BestFirst(self.overparse, self.margin + 5)


Pruning = Beam | CoarseToFine | BestFirst
