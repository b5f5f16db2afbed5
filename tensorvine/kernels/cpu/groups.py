"""Groups of sentences that share one chart, so that short sentences still fill the vectors.

A group has room for 16, 4 or 1 members. Word `i` of member `m` stands at `i * group + m` in each
row of the chart. So one vector is one position of 16 sentences, four positions of four, or 16
positions of a lone sentence, and one loop serves them all.
"""

from tensorvine.kernels.cpu.arrays import Integers
from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.vectors import LANES

# With more cells than this, a group's chart is so far out of cache that a smaller group is faster.
LARGEST_GROUP_CELLS = 40_000


@inlined
def group_for(members: int) -> int:
    """Return the size of the smallest group that holds this many sentences."""
    return 1 if members == 1 else 4 if members <= 4 else LANES


@inlined
def count_cells(words: int, k: int, per_word: int) -> int:
    """Count the spans that are no wider than k, and `per_word` more cells for each word."""
    k = min(k, words - 1)
    return (k + 1) * (2 * words - k) // 2 + per_word * words


@inlined
def count_members(
    lengths: Integers, waiting: Integers, k: int, per_word: int, most_members: int, most_cells: int
) -> int:
    """Return how many of the waiting sentences, which come longest first, form the next group.

    This is the largest group within the limits in which less than half of the chart is padding.
    """
    largest = count_cells(lengths[waiting[0]], k, per_word)
    for group in (LANES, 4):
        members, used = min(group, len(waiting)), 0
        for member in range(members):
            used += count_cells(lengths[waiting[member]], k, per_word)
        if members <= most_members and 2 * used > group * largest <= most_cells:
            return members
    return 1
