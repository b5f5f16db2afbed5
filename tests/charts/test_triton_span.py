"""The span chart's Triton kernels against the tensor path: on a GPU if there is one, or interpreted."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from tests.span_enumeration import Case, make_case
from tests.triton_support import (
    DEVICE,
    assert_compile_without_spills,
    no_host_sync,
    recorded_launches,
    watched_memory,
)

gpu = pytest.importorskip("tensorvine.charts.span.gpu")

RICH = {"labels": 3, "share": 0.7, "required": 0.2, "forbidden": 0.1}


@pytest.fixture
def small_blocks(monkeypatch):
    """So that short sentences and few labels cross the edges of blocks."""
    monkeypatch.setattr(gpu, "TERMS", 2)
    monkeypatch.setattr(gpu, "LANES", 4)


def on_device(case, dtype=torch.float32):
    charts = (None if chart is None else chart.to(DEVICE) for chart in (case.mask, case.required))
    return Case(case.scores.to(DEVICE, dtype), case.lengths, *charts)


def assert_matches_tensor_path(case, dtype=torch.float32):
    case = on_device(case, dtype).differentiable()
    wide = case.map(torch.Tensor.double).differentiable()
    fast, plain = case.crf("triton"), wide.crf("tensor")
    tolerance = 1e-10 if dtype == torch.float64 else 2e-5
    with watched_memory():
        total, mode = fast.log_partition, fast.mode
    assert_close(total.double(), plain.log_partition, rtol=tolerance, atol=tolerance)
    assert_close(plain.log_prob(mode), plain.log_prob(plain.mode), rtol=0, atol=tolerance)
    assert torch.equal((mode >= 0).sum((1, 2)), (plain.mode >= 0).sum((1, 2)))
    upstream = torch.randn_like(total)
    total.backward(upstream)
    plain.log_partition.backward(upstream.double())
    assert_close(case.scores.grad.double(), wide.scores.grad, rtol=tolerance, atol=tolerance)
    assert not case.scores.grad[~case.scores.isfinite()].any()


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("lengths", "options"),
    [
        ([9, 1, 4], {}),
        ([8, 5], RICH),
        ([10], {"labels": 5, "share": 0.2, "scale": 1000}),
        ([6, 3, 2], {"share": 0.85, "forbidden": 0.1, "planted": False}),
    ],
)
def test_awkward_sizes(lengths, options):
    assert_matches_tensor_path(make_case(lengths, **options))
