from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt8

from tensorvine.kernels.cpu.compiling import kernel
from tensorvine.kernels.cpu.workspace import CACHE_LINE, allocate, own_copy, plan, scratch


class Nested(NamedTuple):
    array: UInt8[np.ndarray, "rows+1 columns"]
    rest: Any


PLAN = plan(Nested, rows=0, columns=3, rest=plan(Nested, rows=1, columns=CACHE_LINE, rest=10))


@kernel
def mark(workspace, thread):
    own = own_copy(workspace, thread)
    own.array[:] = thread + 1
    own.rest.array[:] = thread + own.rest.rest


def test_each_thread_has_its_own_arrays_on_its_own_cache_lines():
    workspace = allocate(PLAN, 3)
    memory = scratch(9 * CACHE_LINE).reshape(3, 3, CACHE_LINE)
    memory[:] = 0
    for thread in range(3):
        mark(workspace, thread)
    for thread, lines in enumerate(memory):
        assert lines[0].tolist() == [thread + 1] * 3 + [0] * (CACHE_LINE - 3)
        assert (lines[1:] == thread + 10).all()


def test_a_large_plan_gets_fewer_threads_but_at_least_one():
    assert [allocate(PLAN, 3, lines * CACHE_LINE).threads for lines in (1, 7, 99)] == [1, 2, 3]
