"""The span chart's Triton kernels against the tensor path: on a GPU, or else interpreted."""

import pytest
import torch
from torch.testing import assert_close

from tensorvine import SpanCRF
from tensorvine.charts.backends import resolve_backend
from tensorvine.charts.span.problem import SpanFrame
from tests.span_enumeration import Case, make_case
from tests.triton_support import (
    ARCHITECTURES,
    DEVICE,
    assert_compile_without_spills,
    counted_loads,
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
        ([7, 1], {}),
        ([6, 3], RICH),
        ([9], {"labels": 5, "share": 0.2, "scale": 1000}),
        ([6, 3, 2], {"share": 0.85, "forbidden": 0.1, "planted": False}),
    ],
)
def test_awkward_sizes(lengths, options):
    assert_matches_tensor_path(make_case(lengths, **options))


def test_large_scores_across_the_real_blocks():
    case = make_case([gpu.LANES + 2], gpu.TERMS + 1, share=0.97)
    assert_matches_tensor_path(case.map(lambda scores: scores + 1000))


@pytest.mark.parametrize("stand_in", [-1e9, torch.finfo(torch.float32).min])
def test_marginals_stay_probabilities_when_every_tree_has_a_vast_score(stand_in):
    scores = torch.randn(1, 6, 6, 2, device=DEVICE)
    # Each way to split the whole sentence meets two of these.
    scores[0, 0, :5] = scores[0, 1:, 5] = stand_in / 8
    found = SpanCRF(scores, backend="triton").marginals.sum(-1)[0]
    assert_close(found.diagonal(), torch.ones(6, device=DEVICE))
    assert found.sum().item() == pytest.approx(11)


@pytest.mark.interpreted
def test_closed_cells_are_skipped():
    def loads(share):
        with counted_loads() as counts:
            assert make_case([24], 4, share=share).crf("triton").marginals.isfinite().all()
        return sum(counts)

    assert 5 * loads(0.0) < loads(None)


def launches_for(words, *, rich):
    """Those of a sum and a search."""
    scores = torch.zeros(1, words, words, 30 if rich else 1, device=DEVICE)
    frame = SpanFrame(torch.tensor([words], device=DEVICE), words, scores.shape[3])
    if rich:
        frame = frame._replace(mask=scores[..., 0].bool(), fixed=scores[..., 0].long())
    with recorded_launches() as launches:
        gpu.marginals(scores, frame)
        gpu.best(scores, frame)
    assert len(launches) == 7
    return launches


@pytest.mark.interpreted
def test_the_host_reads_no_values(monkeypatch):
    monkeypatch.setitem(globals(), "DEVICE", "meta")
    assert len(launches_for(9, rich=True)) == 7


@pytest.mark.slow
def test_kernels_compile_once_for_all_sizes_and_spill_nothing():
    sizes = (1, 16, 40, 200)
    launches = [each for words in sizes for each in launches_for(words, rich=True)]
    kernels = assert_compile_without_spills(launches + launches_for(40, rich=False))
    assert sum(kernel.launches >= len(sizes) for kernel in kernels) == 7 * len(ARCHITECTURES)


@pytest.mark.cuda
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{}, RICH, {"labels": 33, "share": 0.1, "scale": 1000}])
@pytest.mark.parametrize("longest", [1, 2, 31, 32, 33, 34, 65])
def test_many_awkward_sizes(dtype, options, longest):
    lengths = [longest, *torch.randint(1, longest + 1, (6,)).tolist()]
    assert_matches_tensor_path(make_case(lengths, **options), dtype)


@pytest.mark.cuda
@pytest.mark.parametrize("options", [{}, {"labels": 40, "share": 0.2}])
@pytest.mark.parametrize("lengths", [[40, 17] * 150, [300, 129]])
def test_large_charts_are_right_and_the_same_every_time(lengths, options):
    def answers():
        crf = case.crf("triton")
        return crf.log_partition, crf.marginals, crf.mode

    case = on_device(make_case(lengths, **options))
    assert_matches_tensor_path(case)
    expected = answers()
    for _ in range(50):
        assert_close(answers(), expected, rtol=0, atol=0)


@pytest.mark.cuda
def test_a_training_step_does_not_wait_for_the_device():
    def step():
        crf = SpanCRF(case.scores, lengths, mask=case.mask)
        crf.log_prob(crf.mode).sum().backward()

    case = on_device(make_case([30, 7, 19], 5, share=0.3)).differentiable()
    lengths = torch.tensor(case.lengths, device=DEVICE)
    assert resolve_backend("auto", lengths.device, "span") == "triton"
    step()
    with no_host_sync():
        step()
    assert case.scores.grad.isfinite().all()
