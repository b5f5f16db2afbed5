"""The vine's Triton kernels against the tensor path: on a GPU if there is one, or interpreted."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import tensorvine as tv
from tests.enumeration import cases, make_case
from tests.triton_support import (
    DEVICE,
    INTERPRETED,
    assert_compile_without_spills,
    no_host_sync,
    recorded_launches,
    watched_memory,
)

gpu = pytest.importorskip("tensorvine.charts.vine.gpu")

RICH = {"valence": "first", "bigram": "batched"}


@pytest.fixture
def small_blocks(monkeypatch):
    """So that short sentences cross the edges of blocks."""
    monkeypatch.setattr(gpu, "TERMS", 2)
    monkeypatch.setattr(gpu, "LANES", 8)


def on_device(case, dtype=torch.float32):
    tags = None if case.tags is None else case.tags.to(DEVICE)
    return replace(case.map(lambda tensor: tensor.to(DEVICE, dtype)), tags=tags)


def assert_matches_tensor_path(case, dtype=torch.float32):
    case = on_device(case, dtype).differentiable()
    wide = case.map(torch.Tensor.double).differentiable()
    fast, plain = case.vine("triton"), wide.vine("tensor")
    tolerance = 1e-10 if dtype == torch.float64 else 2e-5
    with watched_memory():
        total, mode = fast.log_partition, fast.mode
    assert_close(total.double(), plain.log_partition, rtol=tolerance, atol=tolerance)
    assert_close(plain.log_prob(mode), plain.log_prob(plain.mode), rtol=0, atol=tolerance)
    assert torch.equal(mode == -1, plain.mode == -1)
    upstream = torch.randn_like(total)
    total.backward(upstream)
    plain.log_partition.backward(upstream.double())
    for ours, theirs in zip(case.tensors(), wide.tensors(), strict=True):
        assert_close(ours.grad.double(), theirs.grad, rtol=tolerance, atol=tolerance)
        assert not ours.grad[~ours.isfinite()].any()


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("lengths", "k", "options"),
    [
        ([9, 1, 4], 5, {}),
        ([7, 2], 9, {"single_root": True, "dense": True, **RICH}),
        ([8, 5], 3, {"valence": "stop", "forbidden": 0.3, "padding": 1}),
        ([3, 1], 0, RICH),
        ([5], 1, {"single_root": True, "bigram": "shared", "scale": 1000}),
    ],
)
def test_awkward_sizes(lengths, k, options):
    assert_matches_tensor_path(make_case(lengths, k, **options))
