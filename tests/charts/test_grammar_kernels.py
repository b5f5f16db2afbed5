"""The grammar kernels against the tensor path, at sizes that enumeration cannot reach."""

import math
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from torch.testing import assert_close

import tensorvine as tv
from tensorvine.charts.grammar import cpu, ops
from tensorvine.kernels.cpu import workspace
from tests.grammar_enumeration import cases, random_case

SPARSE = {"words": 13, "complete": 21, "incomplete": 90, "rules": 900, "unaries": 40, "batch": 4}
DENSE = {"words": 7, "complete": 12, "incomplete": 1, "rules": 1500, "unaries": 9}


@pytest.fixture(autouse=True)
def _scratch_full_of_nan(monkeypatch):
    plain = workspace.scratch

    def poisoned(size):
        memory = plain(size)
        memory[: 1 << 24] = memory[-(1 << 22) :] = 0xFF
        return memory

    monkeypatch.setattr(workspace, "scratch", poisoned)


@settings(max_examples=30)
@given(cases(**SPARSE) | cases(**DENSE) | cases(**SPARSE, scale=1000.0))
def test_awkward_sizes(case):
    leaves = [part.requires_grad_() for part in case.scores.values()]
    upstream = torch.randn(len(case.lengths), dtype=torch.float64)

    def answers(layer):
        gradients = torch.autograd.grad(layer.log_partition, leaves, upstream)
        with torch.no_grad():
            return layer.log_partition, gradients, layer.span_marginals, layer.max

    fast = case.layer("cpu")
    assert_close(answers(fast), answers(case.layer("tensor")))
    parsed = fast.max.isfinite()
    for nodes in (fast.mode, fast.mbr, fast.sample()):
        assert torch.equal(fast.log_prob(nodes).isfinite(), parsed)
    assert_close(fast.max, ops.best(fast._inputs.scores(), fast._frame, "cpu")[0])


def results(seed=1):
    layer = random_case(seed, **{**SPARSE, "batch": 9}).layer("cpu")
    return [layer.log_partition, *layer.marginals, layer.mode]


def test_a_chart_that_outgrows_its_memory_is_done_again(monkeypatch):
    expected = [results(seed) for seed in range(4)]
    monkeypatch.setattr(cpu, "_FIRST_RESERVATION", 1000)
    calls = []
    monkeypatch.setattr(cpu, "allocate", lambda *args: calls.append(1) or workspace.allocate(*args))
    assert_close([results(seed) for seed in range(4)], expected, rtol=0, atol=0)
    assert len(calls) > 3 * 4


def test_results_do_not_depend_on_the_threads(thread_count):
    def with_samples(threads):
        thread_count(threads)
        torch.manual_seed(3)
        return [*results(), random_case(1, **SPARSE).layer("cpu").sample((2,))]

    assert_close(with_samples(5), with_samples(1), rtol=0, atol=0)


def test_calls_from_many_threads():
    expected = [results(seed) for seed in range(12)]
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(results, range(12))), expected, rtol=0, atol=0)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_data_loader_workers():
    expected = [results(seed) for seed in range(2)]
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 60}
    loader = torch.utils.data.DataLoader(range(2), batch_size=None, collate_fn=results, **options)
    assert_close(list(loader), expected, rtol=0, atol=0)


def one_symbol(words, side, **options):
    grammar, zero = tv.Grammar(1, [[0, 0, 0]], binarisation=side), torch.zeros(1).double()
    return tv.GrammarCRF(grammar, torch.zeros(1, words, 1), binary=zero, root=zero, **options)


def work(layer):
    return [count.item() for count in cpu.work(layer._inputs.scores(), layer._frame)]


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_band_takes_linear_work_and_no_recursion(side):
    words = 50_000
    layer = one_symbol(words, side, max_width=2)
    # The counts are Fibonacci's numbers.
    expected = words * math.log((1 + 5**0.5) / 2) - math.log(5) / 2
    assert layer.log_partition.item() == pytest.approx(expected, rel=1e-12)
    assert_close(layer.marginals.words, torch.ones(1, words, 1).double())
    assert layer.log_prob(layer.mode).item() == pytest.approx(-expected, rel=1e-12)
    cells, midpoints, weights = work(layer)
    assert (cells, midpoints) == (3 * words - 3, 3 * words - 5)
    assert weights < 40 * words


@pytest.mark.parametrize("side", ["left", "right"])
def test_an_open_chart_visits_everything_once(side):
    assert work(one_symbol(20, side))[:2] == [20 * 21 // 2, math.comb(21, 3)]


@pytest.mark.parametrize("stand_in", [-1e9, -1e30])
def test_scores_masked_with_a_large_negative_number(stand_in):
    case = random_case(1, **DENSE)
    case.mask = None
    case.scores["binary"][..., ::3] = -math.inf
    masked = case.layer("cpu", binary=case.scores["binary"].clamp_min(stand_in))
    exact = case.layer("cpu")
    assert exact.log_partition.isfinite().all()
    assert_close((masked.log_partition, *masked.marginals), (exact.log_partition, *exact.marginals))


def test_a_very_long_unary_chain():
    symbols, depth = 16, 700
    grammar = tv.Grammar(
        symbols, [], torch.cartesian_prod(*[torch.arange(symbols)] * 2), unary_depth=depth
    )
    unary, zeros = torch.full((symbols**2,), -math.log(symbols)).double(), torch.zeros(symbols)
    layer = tv.GrammarCRF(grammar, zeros[None, None, :1], binary=zeros[:0], unary=unary, root=zeros)
    # Chains of each length weigh 1 in all.
    assert layer.log_partition.item() == pytest.approx(math.log(depth + 1))
    assert layer.marginals.unary.sum().item() == pytest.approx(depth / 2)
