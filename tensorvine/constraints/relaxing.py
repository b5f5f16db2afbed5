"""The kernel that drops the ROOT, LEFT and RIGHT decisions that leave a sentence no parse.

An arc between neighbours crosses no other, so it needs no chart. There is a parse unless
- two neighbours choose each other; or, where there is to be a single root,
- the root has no place. The head of a run of k LEFT words cannot reach past the run, so the root
  is no further right than that head. Likewise for a run of k RIGHT words.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from tensorvine.kernels.cpu.compiling import kernel


class RelaxTask(NamedTuple):
    heads: Int[np.ndarray, "batch words"]
    order: Int[np.ndarray, "batch words"]  # each sentence's words, the surest first
    kept: Int[np.ndarray, "batch words"]  # the output, which starts as -1
    other_ends: Int[np.ndarray, " words"]  # at each end of a run of like decisions, its other end
    k: int
    single_root: bool


@kernel
def keep_consistent(task: RelaxTask) -> None:
    """Copy each decision to `kept`, the surest first, unless it would leave no parse."""
    heads, kept, other_ends, single_root = task.heads, task.kept, task.other_ends, task.single_root
    batch, words = heads.shape
    for row in range(batch):
        earliest, latest = 0, words - 1  # where the root may be
        for rank in range(words):
            word = task.order[row, rank]
            head = heads[row, word]
            if head == 0 and (earliest <= word <= latest or not single_root):
                kept[row, word], earliest, latest = 0, word, word
            if not 0 < head <= words or kept[row, head - 1] == word + 1:
                continue
            first = last = word
            # With head == 1, head - 1 would match a root, which is no part of a run.
            if word > 0 and head > 1 and kept[row, word - 1] == head - 1:
                first = other_ends[word - 1]
            if word + 1 < words and kept[row, word + 1] == head + 1:
                last = other_ends[word + 1]
            long = last - first + 1 >= task.k
            after = max(earliest, last + 1) if long and head > word else earliest
            before = min(latest, first - 1) if long and head <= word else latest
            if after <= before or not single_root:
                kept[row, word], earliest, latest = head, after, before
                other_ends[first], other_ends[last] = last, first
