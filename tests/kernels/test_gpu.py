"""The pieces that all Triton kernels share, and the checks that the tests make of them."""

import math

import pytest
import torch
from torch.testing import assert_close

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from tensorvine.kernels.gpu import sums  # noqa: E402
from tensorvine.kernels.gpu.launch import kernel, launch  # noqa: E402
from tensorvine.kernels.gpu.scratch import scratch  # noqa: E402
from tests.triton_support import DEVICE, compiled, recorded_launches, watched_memory  # noqa: E402


@kernel
def sum_columns(scores, out, choices, rows, best: tl.constexpr):
    column = tl.arange(0, 4)
    top, total, choice = sums.no_terms(4, scores.dtype.element_ty, best)
    for first in range(0, rows, 2):
        row = first + tl.arange(0, 2)[:, None]
        whole, rest = sums.split(tl.load(scores + row * 4 + column, row < rows, sums.NOTHING))
        top, total, choice = sums.add_terms(top, total, choice, whole, rest, first, best)
    whole, rest = sums.finish(top, total, 0.0, 0.0, best)
    tl.store(out + column, whole.to(tl.float64) + rest.to(tl.float64))
    tl.store(choices + column, choice)


@kernel
def rotate(cells, size, barrier: tl.constexpr):
    lane = tl.arange(0, 4)
    values = tl.load(cells + (lane + 1) % size)
    if barrier:
        tl.debug_barrier()
    tl.store(cells + lane, values)


@kernel
def hoard(cells, size: tl.constexpr):
    values = tl.load(cells + tl.arange(0, size))
    tl.debug_barrier()
    tl.store(cells + tl.arange(0, size), values - tl.max(values, 0))


def column_sums(scores, best):
    out, choices = (scratch((4,), dtype, scores.device) for dtype in (torch.float64, torch.int64))
    launch(sum_columns, (1,), scores, out, choices, len(scores), best)
    return out, choices


def test_float32_sums_keep_their_digits():
    scores = torch.randn(5, 4, device=DEVICE) + torch.tensor([0, 1e5, 0, 0], device=DEVICE)
    scores[:3, 2] = scores[:, 3] = -math.inf
    assert_close(column_sums(scores, False)[0], scores.double().logsumexp(0), rtol=0, atol=1e-6)
    assert_close(column_sums(scores, True), tuple(scores.double().max(0)), rtol=0, atol=1e-6)


def test_scratch_is_poisoned_in_tests():
    assert scratch((3,), torch.float32, DEVICE).isnan().all()


@pytest.mark.interpreted
@pytest.mark.parametrize(
    ("programs", "size", "barrier", "message"),
    [(1, 4, False, "needs a barrier"), (2, 4, True, "share a cell"), (1, 5, True, "outside")],
)
def test_the_watch_sees_races_and_stray_addresses(programs, size, barrier, message):
    with watched_memory():
        launch(rotate, (1,), torch.zeros(4), 4, True)
        with pytest.raises(triton.TritonError, match=message):
            launch(rotate, (programs,), torch.zeros(4), size, barrier)


def test_lengths_share_one_compiled_kernel_and_spills_are_seen():
    with recorded_launches() as launches:
        for rows in (1, 5, 16):
            column_sums(torch.zeros(rows, 4, device=DEVICE), False)
        launch(hoard, (1,), torch.zeros(1, device=DEVICE), 2048, num_warps=1, maxnreg=32)
    summing, hoarding = compiled(launches, [80])
    assert (summing.launches, summing.spilled_bytes) == (3, 0)
    assert hoarding.spilled_bytes
