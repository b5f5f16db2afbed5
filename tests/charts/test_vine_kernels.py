"""The numba kernels against the tensor path, at sizes that enumeration cannot reach."""

import math
import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import tensorvine as tv
from tensorvine.charts.vine.cpu import planning
from tensorvine.kernels.cpu import threads
from tests.enumeration import cases, make_case

pytestmark = pytest.mark.usefixtures("scratch_full_of_nan")


def assert_matches_tensor_path(case, dtype):
    case = case.map(lambda tensor: tensor.to(dtype)).differentiable()
    wide = case.map(torch.Tensor.double).differentiable()
    fast, plain = case.vine("cpu"), wide.vine("tensor")
    tolerance = 1e-10 if dtype == torch.float64 else 2e-5
    assert_close(fast.log_partition.double(), plain.log_partition, rtol=tolerance, atol=tolerance)
    assert_close(fast.max.double(), plain.max, rtol=tolerance, atol=tolerance)
    upstream = torch.randn(len(case.lengths)).to(dtype)
    fast.log_partition.backward(upstream)
    plain.log_partition.backward(upstream.double())
    for ours, theirs in zip(case.tensors(), wide.tensors(), strict=True):
        assert_close(ours.grad.double(), theirs.grad, rtol=tolerance, atol=tolerance)
    possible = plain.log_prob(fast.sample((2,))).isfinite()
    assert torch.equal(possible, plain.log_partition.isfinite().expand(2, -1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@settings(max_examples=40)
@given(data=st.data())
def test_awkward_sizes(dtype, data):
    longest = data.draw(st.sampled_from([15, 16, 17, 31, 33, 47]))
    batch = data.draw(st.sampled_from([1, 2, 3, 4, 5, 15, 16, 17, 37]))
    shortest = data.draw(st.sampled_from([1, longest - 3, longest]))
    lengths = data.draw(st.lists(st.integers(shortest, longest), min_size=batch, max_size=batch))
    k = data.draw(st.sampled_from([1, 2, 7, 16, longest - 1]))
    scale = data.draw(st.sampled_from([1, 10]))
    case = data.draw(cases(lengths=lengths, k=k, labels=(0, 0), scale=scale))
    assert_matches_tensor_path(case, dtype)


@settings(max_examples=60)
@given(
    case=cases(longest=70, labels=(0, 0), scale=1.0, k=0)
    | st.sampled_from([1, 2, 5, 17]).flatmap(lambda k: cases(70, labels=(0, 0), scale=3.0, k=k)),
    window=st.sampled_from([1, 2, 7, 16, 30]),
    shift=st.sampled_from([0, 1e6]),
)
def test_charts_built_a_window_at_a_time(case, window, shift):
    case.arcs += shift
    case.root += shift
    if case.transitions is not None:
        case.transitions.round_()  # so that float32 can add them to the shifted roots exactly
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "_LARGEST_WHOLE_CELLS", 0)
        patch.setattr(planning, "_window_words", lambda k: window)
        assert_matches_tensor_path(case, torch.float32)


@pytest.mark.parametrize("lengths", [[257], [700], [130, 129, 128, 65]])
def test_sentences_that_span_several_strips(lengths):
    case = make_case(lengths, 19, valence="first", bigram="shared", forbidden=0.05)
    assert_matches_tensor_path(case, torch.float32)


@pytest.mark.parametrize("stand_in", [-1e9, -1e30, torch.finfo(torch.float32).min])
def test_scores_masked_with_a_large_negative_number(stand_in):
    case = make_case([30] * 4, 29, forbidden=0.3).map(torch.Tensor.float)
    exact = case.vine("cpu")
    assert exact.log_partition.isfinite().all()
    masked = case.map(lambda tensor: tensor.clamp_min(stand_in)).vine("cpu")
    assert_close(masked.log_partition, exact.log_partition)
    assert_close(masked.marginals, exact.marginals)


@pytest.mark.parametrize("size", [-1e9, 1e9, -1e30])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_marginals_sum_to_one_when_every_parse_has_a_vast_score(size, dtype):
    arcs, root = torch.randn(2, 60, 41, dtype=dtype), torch.randn(2, 60, dtype=dtype)
    arcs[:, ::7] += size
    root[:, ::7] += size
    vine = tv.VineCRF(arcs, root, single_root=False)
    assert_close(vine.log_partition, torch.full((2,), 9 * size, dtype=dtype))
    assert_close(vine.marginals.arcs.sum(-1) + vine.marginals.root, torch.ones_like(root))


@pytest.mark.parametrize("stand_in", [-1e8, -1e9, torch.finfo(torch.float32).min])
def test_a_word_masked_throughout_leaves_the_rest_exact(stand_in):
    arcs, root = torch.randn(8, 12, 9), torch.randn(8, 12)
    arcs[:, 3] = root[:, 3] = 0
    plain = tv.VineCRF(arcs.clone(), root.clone(), single_root=True)
    arcs[:, 3] = root[:, 3] = stand_in
    masked = tv.VineCRF(arcs, root, single_root=True)
    assert_close(masked.marginals, plain.marginals)
    assert_close(masked.log_partition, plain.log_partition + stand_in)
    assert torch.equal(masked.mode, plain.mode)


def test_the_mode_of_close_scores_far_from_zero():
    arcs, root = (1000 + 0.01 * torch.randn(shape) for shape in [(16, 100, 199), (16, 100)])
    exact = tv.VineCRF(arcs.double(), root.double(), single_root=True)
    found = tv.VineCRF(arcs, root, single_root=True).mode
    assert_close(exact.log_prob(found), exact.log_prob(exact.mode), rtol=0, atol=1e-6)


def test_a_very_long_sentence_keeps_its_precision():
    block = make_case([50], 4, scale=100).map(lambda tensor: (tensor + 1000).float())
    arcs = block.arcs.nan_to_num(-math.inf).repeat(1, 5000, 1)
    vine = tv.VineCRF(arcs, block.root.repeat(1, 5000), single_root=False)
    exact = block.vine("tensor")
    assert_close(vine.log_partition, 5000 * exact.log_partition)
    assert_close(vine.marginals.arcs, exact.marginals.arcs.repeat(1, 5000, 1))
    heads = (exact.mode + torch.arange(0, 250_000, 50)[:, None]).where(exact.mode > 0, 0)
    assert torch.equal(vine.mode, heads.view(1, -1))


def test_a_chain_as_deep_as_the_sentence():
    arcs = torch.full((1, 100_000, 5), -math.inf)
    arcs[..., 1] = 0
    vine = tv.VineCRF(arcs, torch.zeros(1, 100_000), single_root=True)
    assert torch.equal(vine.mode[0], torch.arange(100_000))
    assert torch.equal(vine.sample(), vine.mode)
    assert vine.log_prob(vine.mode).item() == 0


def results(seed=0):
    generator = torch.Generator().manual_seed(seed)
    arcs = torch.randn(70, 30, 21, generator=generator)
    vine = tv.VineCRF(arcs, arcs[..., 10], torch.arange(70) % 30 + 1, single_root=False)
    return [vine.log_partition, *vine.marginals, vine.mode]


@pytest.mark.parametrize("openmp", [True, False])
def test_results_do_not_depend_on_the_threads(thread_count, monkeypatch, openmp):
    def with_samples():
        torch.manual_seed(3)
        return [*results(), make_case([30] * 70, 10).vine("cpu").sample((2,))]

    thread_count(1)
    expected = with_samples()
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", 0)
    for count in (2, 5):
        thread_count(count)
        assert_close(with_samples(), expected, rtol=0, atol=0)


@pytest.mark.parametrize("count", [1, 3])
def test_the_plan_follows_torch_threads(thread_count, count):
    thread_count(count)
    lengths = torch.full((256,), 40).numpy()
    assert (
        len(
            planning.make_plan(
                lengths, 39, 1, False, torch.zeros(1).numpy().dtype, whole=True
            ).charts
        )
        == count
    )


def test_one_long_sentence_does_not_pad_the_others():
    lengths = torch.tensor([10] * 16 + [500]).numpy()
    plan = planning.make_plan(lengths, 8, 1, False, torch.zeros(1).numpy().dtype, whole=True)
    assert plan.order[0] == 16
    assert plan.bounds.tolist() == [0, 1, 17]


def test_calls_from_many_threads():
    expected = [results(seed) for seed in range(24)]
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(results, range(24))), expected, rtol=0, atol=0)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_data_loader_workers():
    expected = [results(seed) for seed in range(4)]
    loader = torch.utils.data.DataLoader(
        range(4),
        batch_size=None,
        collate_fn=results,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert_close(list(loader), expected, rtol=0, atol=0)


FORK_BEFORE_THE_KERNELS_LOAD = """
import os, signal, torch, tensorvine as tv
torch.set_num_threads(2)
arcs, root = torch.randn(64, 30, 17), torch.randn(64, 30)
torch.ones(1_000_000).exp()
if os.fork() == 0:
    signal.alarm(120)
    os._exit(0 if tv.VineCRF(arcs, root, single_root=True).mode.min() == 0 else 1)
assert os.wait()[1] == 0
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and OpenMP")
def test_a_plain_fork():
    assert subprocess.run([sys.executable, "-c", FORK_BEFORE_THE_KERNELS_LOAD]).returncode == 0


def test_denormals_still_work_after_a_kernel():
    results()
    assert (torch.full((100_000,), 1e-38) / 100 > 0).all()
