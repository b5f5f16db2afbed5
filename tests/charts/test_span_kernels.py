"""The span kernels against the tensor path, at sizes that enumeration cannot reach."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from tensorvine import SpanCRF
from tensorvine.charts.span import cpu
from tensorvine.charts.span.cpu import planning
from tests.span_enumeration import make_case

# Around the widths of a vector and of a set of bits, in groups of 16, 4 and 1.
BATCHES = [[17] * 17 + [16] * 14 + [2, 1], [33, 32, 31, 30, 29, 15], [66, 65, 64, 63], [130, 3]]

pytestmark = pytest.mark.usefixtures("scratch_full_of_nan")


def plan_of(case):
    batch = cpu.as_batch(case.scores, case.crf("cpu")._frame)
    return planning.make_plan(batch, batch.scores.dtype)


def compare(case, dtype=torch.float32):
    case = case.map(lambda scores: scores.to(dtype)).differentiable()
    ours, reference = case.crf("cpu"), case.crf("tensor")
    tolerance = {"rtol": 1e-4, "atol": 1e-5} if dtype == torch.float32 else {}
    upstream, drawn = torch.randn(len(case.lengths), dtype=dtype), ours.sample()
    losses = [crf.log_partition + 2 * crf.log_prob(drawn) for crf in (ours, reference)]
    assert losses[0].isfinite().all()
    assert_close(*losses, rtol=1e-5, atol=1e-4)
    gradients = [torch.autograd.grad(loss, case.scores, upstream)[0] for loss in losses]
    assert_close(*gradients, **tolerance)
    assert not gradients[0][~case.scores.isfinite()].any()
    assert torch.equal(ours.mode, reference.mode)


@pytest.mark.parametrize("lengths", BATCHES, ids=lambda lengths: str(lengths[0]))
@pytest.mark.parametrize("share", [None, 0.7, 0.2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_awkward_sizes(lengths, share, dtype):
    compare(make_case(lengths, share=share, forbidden=0.1, scale=3), dtype)


@pytest.mark.parametrize("labels", [2, 15, 16, 17, 32, 50])
@pytest.mark.parametrize("options", [{}, {"share": 0.2}, {"required": 0.1}])
def test_awkward_numbers_of_labels(labels, options):
    compare(make_case([19, 18, 18, 5], labels, forbidden=0.3, scale=3, **options))


def test_sparse_and_dense_sentences_in_one_batch():
    case = make_case([30, 40, 29, 28, 35, 27], 3, share=0.1)
    case = case.map(lambda scores: scores.where(~scores.isnan(), torch.randn_like(scores)))
    case.mask[::2] = True
    plan = plan_of(case)
    assert plan.order[plan.bounds[plan.first_sparse] :].tolist() == [1, 3, 5]
    compare(case)


def test_few_open_cells_with_many_splits_turn_dense():
    word = torch.arange(120)
    mask = (word < 70) | (word[:, None] == word) | (word[:, None] == 0)
    case = replace(make_case([120]), mask=mask[None])
    assert plan_of(case).first_sparse == 0
    compare(case)


def test_sparse_mantissas_are_rescaled():
    word = torch.arange(400)
    mask = ((word[:, None] == word) | (word[:, None] == 0))[None]
    scores = torch.zeros(1, 400, 400, 1).expand(-1, -1, -1, 20)
    for shift in (0, -0.3):
        crf = SpanCRF(scores + shift, mask=mask)
        assert_close(crf.log_partition, 799 * (torch.tensor([20.0]).log() + shift))
        assert_close(crf.marginals.sum(-1), mask.float())


def outcome(case):
    case = case.differentiable()
    crf = case.crf("cpu")
    crf.log_partition.sum().backward()
    return crf.log_partition.detach(), case.scores.grad, crf.mode


@pytest.mark.parametrize("share", [None, 0.2])
def test_results_do_not_depend_on_the_threads(share):
    case, found, threads = make_case([40] * 16, 5, share=share), [], torch.get_num_threads()
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            assert len(plan_of(case).charts) == count
            torch.manual_seed(1)
            found.append((*outcome(case), case.crf("cpu").sample((2,))))
    finally:
        torch.set_num_threads(threads)
    assert_close(*found, rtol=0, atol=0)


def test_calls_from_several_threads():
    work = [make_case([40, 38, 25, 9] * 3, 4, share=share) for share in (None, 0.2, 0.6)] * 4
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(outcome, work)), list(map(outcome, work)))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_workers():
    work = [make_case([40] * 8, 4, share=share) for share in (None, 0.2)]
    expected = [case.crf("cpu").marginals for case in work]
    loader = torch.utils.data.DataLoader(
        work,
        batch_size=None,
        collate_fn=lambda case: case.crf("cpu").marginals,
        num_workers=1,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert_close(list(loader), expected)
