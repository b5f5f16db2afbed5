"""The scores, frame and trees that every back end of the span chart takes and returns."""

from typing import NamedTuple, TypeAlias

from jaxtyping import Bool, Float, Int
from torch import Tensor

# Cell (i, j) is the span of words i..j, both included. Marginals come in the same form.
SpanScores: TypeAlias = Float[Tensor, "batch words words *labels"]

# What a chart of a tree holds, besides labels.
ABSENT = -1
ANY_LABEL = -2


class SpanFrame(NamedTuple):
    """The lengths and masks, which decide what trees there are."""

    lengths: Int[Tensor, " batch"]
    words: int
    labels: int  # 1 if the scores have no label axis
    # False closes a cell. The lower triangle and the padding are closed whatever this holds.
    mask: Bool[Tensor, "batch words words"] | None = None
    # The only label that a cell may take, or a negative number if it may take any.
    fixed: Int[Tensor, "batch words words"] | None = None


class Spans(NamedTuple):
    """Whole trees as lists of their spans, in any order. Padding is cell 0 and `ABSENT`."""

    cells: Int[Tensor, "*draws batch 2*words-1"]  # i * words + j
    labels: Int[Tensor, "*draws batch 2*words-1"]
