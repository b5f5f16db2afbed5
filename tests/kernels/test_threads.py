from typing import NamedTuple

import numpy as np
import pytest

from tensorvine.kernels.cpu import threads
from tensorvine.kernels.cpu.arrays import Integers


class Visits(NamedTuple):
    counts: Integers
    threads: Integers


@threads.ParallelKernel
def visit(task, job, thread):
    task.counts[job] += 1
    task.threads[job] = thread


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize(("jobs", "count"), [(0, 1), (5, 1), (50_000, 2)])
def test_each_job_is_done_once_by_a_thread_in_range(thread_count, monkeypatch, openmp, jobs, count):
    thread_count(4)
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", 0)
    task = Visits(*np.zeros((2, jobs + 1), np.int64))
    visit(task, jobs, count)
    assert task.counts.tolist() == [1] * jobs + [0]
    assert task.threads.max() < count
