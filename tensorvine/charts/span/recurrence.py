"""The definition of the span chart: CKY in plain torch, for any device and semiring.

Words are 0..n-1, and a span of width w runs from i to j = i + w. A tree over n words has 2n - 1
spans: each word, and one for each place where it splits. The last axis holds the listed cells.
"""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.span.listing import Listing, as_chart, list_cells
from tensorvine.charts.span.problem import SpanFrame
from tensorvine.semirings import Semiring

CellValues = Float[Tensor, "... cells"]
Children = Float[Tensor, "*cells width"]

# With more of the cells open, gathering children costs more than it saves.
_GATHERED_SHARE = 0.3


def inside(
    weights: CellValues,
    zero: Float[Tensor, "... 1"],
    frame: SpanFrame,
    listing: Listing,
    semiring: Semiring,
) -> Float[Tensor, "... batch"]:
    """Return the total weight of each sentence's trees."""
    if not listing.whole and len(listing.places) > _GATHERED_SHARE * _cell_count(frame):
        numbers = as_chart(_numbers(listing), frame, listing, 0).flatten()
        listing = list_cells(frame._replace(mask=None))
        weights = torch.cat([zero, weights], dim=-1).index_select(-1, numbers[listing.places])
    own = weights.split(listing.counts, dim=-1)
    chart = (
        _WholeChart(own[0], frame) if listing.whole else _OpenChart(own[0], zero, frame, listing)
    )
    for width in range(1, frame.words):
        if listing.counts[width] or listing.whole:
            # span(i, j) = weight(i, j) * sum over m of span(i, m) * span(m + 1, j)
            splits = semiring.dot(*chart.children(width))
            chart.add(semiring.times(own[width].reshape(splits.shape), splits))
    return chart.roots()


def _cell_count(frame: SpanFrame) -> int:
    return len(frame.lengths) * frame.words * (frame.words + 1) // 2


def _numbers(listing: Listing) -> Int[Tensor, " cells"]:
    """Number the listed cells from 1, as 0 stands for every closed cell."""
    return torch.arange(1, len(listing.places) + 1, device=listing.places.device)


class _WholeChart:
    """A chart that holds every cell, so that the children of the next width are slices."""

    def __init__(self, words: CellValues, frame: SpanFrame) -> None:
        self.lengths = frame.lengths
        # For each span of the latest width, those that share its start, and its end.
        self.from_start = self.to_end = words.unflatten(-1, (len(frame.lengths), frame.words, 1))

    def children(self, width: int) -> tuple[Children, Children]:
        # Widths rise along `from_start` and fall along `to_end`, so a dot product pairs them up.
        return self.from_start[..., :-1, :], self.to_end[..., 1:, :]

    def add(self, spans: CellValues) -> None:
        self.from_start = torch.cat([self.from_start[..., :-1, :], spans[..., None]], dim=-1)
        self.to_end = torch.cat([spans[..., None], self.to_end[..., 1:, :]], dim=-1)

    def roots(self) -> Float[Tensor, "... batch"]:
        prefixes = self.from_start[..., 0, :]
        last = (self.lengths - 1)[:, None].expand(*prefixes.shape[:-1], 1)
        return prefixes.gather(-1, last).squeeze(-1)


class _OpenChart:
    """A chart that holds only the open cells, after one zero that stands for all closed ones."""

    def __init__(self, words: CellValues, zero: Tensor, frame: SpanFrame, listing: Listing) -> None:
        self.lengths, self.spans = frame.lengths, torch.cat([zero, words], dim=-1)
        # The numbers of the cells at each start and each end, ordered as in a whole chart.
        size, numbers = frame.words, _numbers(listing)
        width = listing.places % size - listing.starts
        starts = listing.sentences * size + listing.starts
        self.from_start, self.to_end = numbers.new_zeros(2, len(frame.lengths) * size, size)
        self.from_start[starts, width] = self.to_end[starts + width, size - 1 - width] = numbers
        self.starts = starts.split(listing.counts)

    def children(self, width: int) -> tuple[Children, Children]:
        left = self.from_start[:, :width].index_select(0, self.starts[width])
        right = self.to_end[:, -width:].index_select(0, self.starts[width] + width)
        both = self.spans.index_select(-1, torch.stack([left, right]).flatten())
        lefts, rights = both.unflatten(-1, (2, -1, width)).unbind(-3)
        return lefts, rights

    def add(self, spans: CellValues) -> None:
        self.spans = torch.cat([self.spans, spans], dim=-1)

    def roots(self) -> Float[Tensor, "... batch"]:
        prefixes = self.from_start[:: self.from_start.shape[1]]
        numbers = prefixes.gather(-1, (self.lengths - 1)[:, None])
        return self.spans.index_select(-1, numbers.squeeze(-1))
