"""The vine's Triton kernels against the tensor path: on a GPU if there is one, or interpreted."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import tensorvine as tv
from tensorvine.charts.backends import resolve_backend
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tests.dispatch_modes import LargestTensor
from tests.enumeration import cases, make_case
from tests.triton_support import (
    ARCHITECTURES,
    DEVICE,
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
    monkeypatch.setattr(gpu, "OUTSIDE_TERMS", 2)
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
        ([8, 1], 5, {}),
        ([6, 2], 9, {"single_root": True, "dense": True, **RICH}),
        ([7], 3, {"valence": "stop", "forbidden": 0.3, "padding": 1}),
        ([3, 1], 0, RICH),
        ([5], 1, {"single_root": True, "bigram": "shared", "scale": 1000}),
    ],
)
def test_awkward_sizes(lengths, k, options):
    assert_matches_tensor_path(make_case(lengths, k, **options))


def shifted(case, shift):
    return replace(case, arcs=case.arcs + shift, root=case.root + shift)


@pytest.mark.parametrize(("length", "k", "shift"), [(18, 17, -1000), (66, 1, 1000)])
def test_large_scores_across_the_real_blocks(length, k, shift):
    assert k > gpu.TERMS or length > gpu.LANES
    assert_matches_tensor_path(shifted(make_case([length], k), shift))


@pytest.mark.parametrize("stand_in", [-1e9, torch.finfo(torch.float32).min])
def test_large_negative_numbers_as_masks(stand_in):
    case = on_device(make_case([6], 4, single_root=True, forbidden=0.3))
    case.arcs[:, 3] = case.root[:, 3] = 0
    exact, case = case.vine("tensor"), case.map(lambda tensor: tensor.clamp_min(stand_in))
    # Every parse pays for this word.
    case.arcs[:, 3] = case.root[:, 3] = stand_in
    masked = case.vine("triton")
    assert_close(masked.marginals, exact.marginals)
    assert_close(masked.log_partition, exact.log_partition + stand_in)
    assert_close(exact.log_prob(masked.mode), exact.log_prob(exact.mode))


@pytest.mark.parametrize("name", ["arcs", "root", "first", "childless", "final"])
def test_a_fault_in_any_part_spoils_its_sentence_alone(name):
    shapes = [(2, 2, 3), (2, 2, 2), (2, 2, 3), (2, 2, 2), (2, 2)]
    scores = VineScores(*(torch.randn(shape, device=DEVICE) for shape in shapes))
    getattr(scores, name)[1][(1, 0) if name != "final" else 1] = torch.inf
    lengths = torch.tensor([1, 2], device=DEVICE)
    frame = VineFrame(lengths, 1, False, root_states=lengths.new_zeros(2, 2))
    totals, found = gpu.marginals(scores, frame)
    tops, heads = gpu.best(scores, frame)
    for answer in (totals, tops, found.root.sum((1, 2))):
        assert answer.isnan().tolist() == [False, True]
    assert heads.tolist() == [[0, -1], [-1, -1]]


def launches_for(words, k, *, states=None):
    """Those of a sum and a search. With states, every optional part is there."""
    arcs, lengths = torch.zeros(1, words, 2 * k + 1), torch.tensor([words])
    scores, frame = (
        VineScores(arcs, arcs.new_zeros(1, words, states or 1)),
        VineFrame(lengths, k, True),
    )
    if states:
        scores = VineScores(
            *scores[:2], arcs, arcs.new_zeros(1, words, 2), arcs.new_zeros(1, states)
        )
        frame = frame._replace(root_states=lengths.new_zeros(1, words, device=DEVICE))
    problem = scores.map(lambda part: part.to(DEVICE)), frame._replace(lengths=lengths.to(DEVICE))
    with recorded_launches() as launches:
        gpu.marginals(*problem)
        gpu.best(*problem)
    return launches


def test_a_long_sentence_takes_no_more_launches_and_linear_memory():
    with LargestTensor() as largest:
        assert len(launches_for(5000, 2)) == len(launches_for(3, 2)) == 7
    assert largest.size <= 5000 * 60


@pytest.mark.interpreted
def test_the_host_reads_no_values(monkeypatch):
    monkeypatch.setitem(globals(), "DEVICE", "meta")
    assert len(launches_for(9, 3, states=4)) == 7


@pytest.mark.slow
def test_kernels_compile_once_for_all_sizes_and_spill_nothing(request):
    sizes = [(1, 0), (16, 1), (40, 39), (200, 8)]
    launches = [each for words, k in sizes for each in launches_for(words, k)]
    # Every optional part is in the sums, which come first.
    whole = request.config.getoption("--whole-triton")
    rich = launches_for(40, 8, states=18)[: None if whole else 4]
    kernels = assert_compile_without_spills(launches + rich)
    assert sum(kernel.launches >= len(sizes) for kernel in kernels) == 7 * len(ARCHITECTURES)


@pytest.mark.cuda
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(data=st.data())
def test_many_awkward_sizes(dtype, data):
    longest = data.draw(st.sampled_from([2, 16, 17, 32, 33, 65]))
    lengths = data.draw(st.lists(st.integers(1, longest), min_size=1, max_size=9))
    k = data.draw(st.sampled_from([0, 1, 15, 16, 17, 70]))
    scale = data.draw(st.sampled_from([1, 10]))
    case = data.draw(cases(lengths=lengths, k=k, labels=(0, 0), scale=scale))
    assert_matches_tensor_path(case, dtype)


@pytest.mark.cuda
@pytest.mark.parametrize("options", [{}, {"single_root": True, "forbidden": 0.05, **RICH}])
@pytest.mark.parametrize(("lengths", "k"), [([40, 17] * 150, 39), ([200, 129], 199), ([3000], 8)])
def test_large_charts_are_right_and_the_same_every_time(lengths, k, options):
    def answers():
        vine = case.vine("triton")
        return vine.log_partition, *vine.marginals, vine.mode

    case = on_device(make_case(lengths, k, **options))
    assert_matches_tensor_path(case)
    expected = answers()
    for _ in range(50):
        assert_close(answers(), expected, rtol=0, atol=0)


@pytest.mark.cuda
def test_a_training_step_does_not_wait_for_the_device():
    def step():
        vine = tv.VineCRF(arcs, root, lengths, single_root=True)
        vine.log_prob(vine.mode).sum().backward()

    arcs = torch.randn(8, 30, 17, 5, device=DEVICE, requires_grad=True)
    root = torch.randn(8, 30, 5, device=DEVICE, requires_grad=True)
    lengths = torch.randint(1, 31, (8,), device=DEVICE)
    assert resolve_backend("auto", arcs.device, "vine") == "triton"
    step()
    with no_host_sync():
        step()
    assert arcs.grad.isfinite().all()
