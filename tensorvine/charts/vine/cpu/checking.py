"""Tells in linear time whether given heads are a vine parse."""

import numpy as np
from numpy.typing import NDArray

from tensorvine.charts.vine.cpu.task import Integers
from tensorvine.kernels.cpu.compiling import inlined, kernel


@inlined
def _is_parse(heads: Integers, k: int, single_root: bool, stack: Integers, owed: Integers) -> bool:
    """Shift and reduce: only a projective forest reduces to its roots."""
    owed[:] = 0
    roots = depth = 0
    for word in range(len(heads)):
        if heads[word] == 0:
            roots += 1
        elif abs(heads[word] - 1 - word) > k:
            return False
        else:
            owed[heads[word] - 1] += 1
    for word in range(len(heads)):
        stack[depth] = word
        depth += 1
        while depth > 1:
            left, right = stack[depth - 2], stack[depth - 1]
            if heads[left] == right + 1 and owed[left] == 0:
                stack[depth - 2] = right
            elif heads[right] != left + 1 or owed[right] > 0:
                break
            depth -= 1
            owed[stack[depth - 1]] -= 1
    return depth == roots and (roots == 1 or not single_root)


@kernel
def check_parses(
    heads: Integers,
    lengths: Integers,
    k: int,
    single_root: bool,
    work: Integers,
    result: NDArray[np.bool_],
) -> None:
    for sentence in range(len(heads)):
        own = heads[sentence][: lengths[sentence]]
        result[sentence] = _is_parse(own, k, single_root, work[0], work[1])
