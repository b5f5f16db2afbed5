import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import tensorvine as tv
from tensorvine.charts.vine import ranking, tensor
from tensorvine.kernels.cpu.workspace import allocate
from tests.enumeration import cases, make_case

plain_cases = cases(longest=6, labels=(0, 0), valence=None, bigram=None)
root_modes = pytest.mark.parametrize("single_root", [True, False])


def listed(found, b, length):
    """The parses of one sentence, after a check of the padding."""
    real = found.scores[:, b] > -math.inf
    assert (found.heads[~real, b] == -1).all()
    assert (found.heads[:, b, length:] == -1).all()
    return [tuple(heads) for heads in found.heads[real, b, :length].tolist()]


@given(case=plain_cases, count=st.sampled_from([1, 2, 7, 60, 1500]), tied=st.booleans())
def test_against_enumeration(case, count, tied):
    case = case.map(lambda part: part.where(~part.isfinite(), part.sign())) if tied else case
    found = case.vine("cpu").topk(count)
    for b, length in enumerate(case.lengths):
        parses, scores = case.enumerate(b)
        score_of = {heads: score for (heads, _), score in zip(parses, scores.tolist(), strict=True)}
        expected = sorted(score_of.values(), reverse=True)[:count]
        ours = listed(found, b, length)
        assert len(set(ours)) == len(ours) == len(expected)
        assert [score_of[heads] for heads in ours] == pytest.approx(expected)
        assert found.scores[: len(ours), b].tolist() == pytest.approx(expected)


@root_modes
@pytest.mark.parametrize(
    ("k", "dense", "dtype"),
    [(3, False, torch.float32), (40, False, torch.float64), (17, True, torch.float32)],
)
def test_parses_and_gradients_match_the_tensor_path(single_root, k, dense, dtype):
    case = make_case([19, 1, 12, 2], k, single_root=single_root, dense=dense, forbidden=0.2)
    case = case.map(lambda part: part.to(dtype)).differentiable()
    found, expected = (case.vine(backend).topk(6) for backend in ("cpu", "tensor"))
    assert_close(tuple(found), tuple(expected))
    # The padding's upstream gradient must go nowhere, even when it is NaN.
    upstream = torch.randn_like(found.scores).where(found.scores.isfinite(), math.nan)
    assert upstream.isnan().any()
    ours, theirs = (
        torch.autograd.grad(each.scores, case.tensors(), upstream) for each in (found, expected)
    )
    assert_close(ours, theirs)


def test_scores_are_differentiable_twice():
    def squares(arcs, root):
        return tv.VineCRF(arcs, root, [4, 3], single_root=True).topk(3).scores.square()

    inputs = [torch.randn(shape).double().requires_grad_() for shape in [(2, 4, 5), (2, 4)]]
    assert torch.autograd.gradcheck(squares, inputs)
    assert torch.autograd.gradgradcheck(squares, inputs)


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize(
    ("name", "place"), [("arcs", (1, 2, 0)), ("arcs", (1, 0, 4)), ("root", (1, 4))]
)
def test_nan_shows_in_its_own_sentence_alone(value, name, place):
    case = make_case([5, 5, 4], 2)
    getattr(case, name)[place] = value
    found = case.vine("cpu").topk(3)
    assert found.scores.isnan().tolist() == [[False, True, False]] * 3
    assert_close(tuple(found), tuple(case.vine("tensor").topk(3)), equal_nan=True)


@pytest.mark.parametrize(("single_root", "parses"), [(True, 842), (False, 3366)])
def test_every_tied_parse_is_listed_once(single_root, parses):
    vine = tv.VineCRF(torch.zeros(1, 7, 7), torch.zeros(1, 7), single_root=single_root)
    found = vine.topk(parses + 2)
    assert found.scores[:, 0].tolist() == [0] * parses + [-math.inf] * 2
    assert len(set(listed(found, 0, 7))) == parses
    assert vine.log_prob(found.heads[:parses]).isfinite().all()


@root_modes
def test_a_very_long_sentence(single_root):
    arcs, root = torch.randn(1, 100_000, 9), torch.randn(1, 100_000)
    heads = tv.VineCRF(arcs, root, single_root=single_root).topk(4).heads
    exact = tv.VineCRF(arcs.double(), root.double(), single_root=single_root)
    found = exact.topk(4)
    assert torch.equal(heads, found.heads)
    assert torch.equal(heads[0], exact.mode)
    assert (found.scores.diff(dim=0) < 0).all()
    assert_close(found.scores - exact.log_partition, exact.log_prob(heads), rtol=0, atol=1e-6)


def test_only_plain_scores_leave_the_tensor_path(monkeypatch):
    calls, k_best = [], tensor.k_best
    monkeypatch.setattr(tensor, "k_best", lambda *given: calls.append(given) or k_best(*given))
    make_case([4], 2).vine("auto").topk(2)
    assert not calls
    make_case([4], 2).vine("tensor").topk(2)
    for options in [{"labels": (2, 0)}, {"valence": "stop"}, {"bigram": "shared"}]:
        make_case([4], 2, **options).vine("cpu").topk(2)
    assert len(calls) == 4


def test_the_kernel_keeps_within_its_memory_and_trusts_none_of_it(monkeypatch):
    case = make_case([30, 9, 1, 30], 29, forbidden=0.1)
    # A chain of arcs under one long arc needs the deepest stack.
    case.arcs[0, 1:-1, 30] = case.arcs[0, -1, 0] = case.root[0, 0] = 50
    expected, guards = case.vine("cpu").topk(20), []

    def guarded(field):
        if isinstance(field, tuple):
            return field._make(map(guarded, field))
        if not isinstance(field, np.ndarray):
            return field
        larger = np.full((2, *field.shape), 10**9, field.dtype)
        guards.append(larger[1])
        return larger[0]

    monkeypatch.setattr(ranking, "allocate", lambda plan, _: guarded(allocate(plan, 1)))
    assert_close(tuple(case.vine("cpu").topk(20)), tuple(expected), rtol=0, atol=0)
    assert guards
    assert all((guard == 10**9).all() for guard in guards)


def test_threads_change_nothing(thread_count):
    case = make_case(range(1, 41), 8, single_root=True).map(torch.round)
    thread_count(1)
    expected = tuple(case.vine("cpu").topk(10))
    thread_count(2)
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(lambda _: case.vine("cpu").topk(10), range(4)):
            assert_close(tuple(found), expected, rtol=0, atol=0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_strided_half_inputs_without_gradients(mode):
    scores = torch.randn(3, 7, 7).bfloat16().requires_grad_().mT
    root = torch.randn(7).expand(3, 7)
    expected = tv.VineCRF.from_dense(scores, root, single_root=True, backend="tensor").topk(4)
    with mode():
        found = tv.VineCRF.from_dense(scores, root, single_root=True).topk(4)
    assert not found.scores.requires_grad
    assert_close(tuple(found), tuple(expected))


def test_an_empty_batch():
    arcs = torch.zeros(0, 4, 3, requires_grad=True)
    scores, heads = tv.VineCRF(arcs, torch.zeros(0, 4), single_root=True).topk(2)
    assert (scores.shape, heads.shape) == ((2, 0), (2, 0, 4))
