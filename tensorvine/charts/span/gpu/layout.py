"""Where the kernels keep things.

A sentence's chart has tables of [width, start]. Its list has a row for each width: how many cells
are open, and then their starts. The passes visit those alone.
"""

import triton
import triton.language as tl

from tensorvine.kernels.gpu import cells

# After the tables of `cells` come the top and the total of the sum over a cell's labels. The top is
# NaN if a label's score is faulty. Last is the cell's probability, or in a search its best label.
LABEL_TOP, LABEL_TOTAL, NOTE, TABLES = (tl.constexpr(cells.TABLES.value + n) for n in range(4))


@triton.jit
def open_chart(
    charts: tl.tensor, lists: tl.tensor, lengths: tl.tensor, words: tl.tensor, sentence: tl.tensor
) -> tuple[tl.tensor, ...]:
    """A sentence's length, chart and list, and the size of a row and of a table of its chart."""
    row = words.to(tl.int64)
    table, length = row * row, tl.load(lengths + sentence).to(tl.int64)
    return length, charts + sentence * table * TABLES, lists + sentence * (table + row), row, table


@triton.jit
def listed(
    starts: tl.tensor, first: tl.tensor, count: tl.tensor, lanes: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """A block from one row of a list: which lanes are live, and their starts."""
    lane = tl.arange(0, lanes) + first
    live = lane < count
    return live, tl.load(starts + 1 + lane, live, 0).to(tl.int64)
