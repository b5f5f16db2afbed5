"""Reads the spans off charts of whole trees, in one pass."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tensorvine.charts.span.cpu.task import Batch, Integers, fixed_label, is_open, row_place
from tensorvine.charts.span.problem import ABSENT, ANY_LABEL
from tensorvine.kernels.cpu.compiling import inlined, kernel
from tensorvine.kernels.cpu.vectors import pointer


@inlined
def _read(
    batch: Batch, sentence: int, chart: Integers, cells: Integers, labels: Integers, ends: Integers
) -> tuple[bool, bool]:
    """Whether the chart has a tree's number of spans, and whether they are an allowed tree."""
    length, count, depth, allowed = batch.lengths[sentence], 0, 0, True
    # A stack of the ends of the spans around the current word.
    ends[0] = length
    for start in range(length):
        while ends[depth] < start:
            depth -= 1
        row = pointer(chart, start * batch.words)
        for end in range(length - 1, start - 1, -1):
            label = row[end]
            if label == ABSENT:
                continue
            if count == 2 * length - 1 or not ANY_LABEL <= label < batch.labels:
                return False, False
            place = row_place(batch, sentence, start) + end
            fixed = fixed_label(batch, place)
            agrees = fixed < 0 or label < 0 or label == fixed
            allowed &= end <= ends[depth] and is_open(batch, place) and agrees
            cells[count], labels[count] = start * batch.words + end, label if fixed < 0 else fixed
            count, depth = count + 1, depth + 1
            ends[depth] = end
    cells[count:], labels[count:] = 0, ABSENT
    return count == 2 * length - 1, allowed


@kernel
def read_trees(
    fields: Any,
    charts: Integers,
    cells: Integers,
    labels: Integers,
    ends: Integers,
    allowed: NDArray[np.bool_],
) -> bool:
    """Each array but `ends` has a row for each chart. Gives whether all of them are whole."""
    batch = Batch(*fields)
    for tree in range(len(charts)):
        sentence = tree % len(batch.lengths)
        whole, allowed[tree] = _read(batch, sentence, charts[tree], cells[tree], labels[tree], ends)
        if not whole:
            return False
    return True
