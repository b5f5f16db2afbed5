import math

import pytest
import torch
import torch_struct
from hypothesis import given, settings
from torch.distributions import kl_divergence
from torch.testing import assert_close

from tensorvine import semirings
from tests.enumeration import cases, make_case


@settings(max_examples=30)
@given(case=cases())
def test_torch_struct_semirings_agree_with_ours(case):
    vine = case.vine("tensor")
    parsed = vine.count > 0
    assert_close(vine.total(torch_struct.LogSemiring), vine.log_partition)
    assert_close(vine.total(torch_struct.MaxSemiring), vine.max)
    assert_close(vine.total(torch_struct.EntropySemiring)[parsed], vine.entropy()[parsed])
    three_best = semirings.TorchStruct(torch_struct.KMaxSemiring(3), raw=True)
    assert_close(vine.total(three_best), vine.topk(3).scores)


@settings(max_examples=20)
@given(case=cases(scale=1.0))
def test_a_semiring_of_plain_weights(case):
    vine = case.vine("tensor")
    assert_close(vine.total(torch_struct.StdSemiring), vine.log_partition.exp())


def test_semirings_that_compare_two_distributions():
    p = make_case([6, 4], 2, forbidden=0.1, valence="first", labels=(2, 2)).vine("cpu")
    q = make_case([6, 4], 3, seed=1, labels=(2, 2)).vine("cpu")
    divergence = kl_divergence(p, q)
    assert_close(p.total(torch_struct.CrossEntropySemiring, q), divergence + p.entropy())
    assert_close(p.total(torch_struct.KLDivergenceSemiring, q), divergence)


def test_gradients_through_the_adapter():
    case = make_case([6, 4], 2, forbidden=0.2).differentiable()
    vine = case.vine("cpu")
    (gradient,) = torch.autograd.grad(vine.total(torch_struct.LogSemiring).sum(), case.arcs)
    assert_close(gradient, vine.marginals.arcs)


@pytest.mark.parametrize("single_root", [False, True])
def test_a_semiring_of_ones_own(single_root):
    class Worst(semirings.Semiring):
        def lift(self, scores):
            return scores.masked_fill(scores == -math.inf, math.inf)

        def times(self, left, right):
            return left + right

        def sum(self, values):
            return values.amin(-1)

    case = make_case([5, 3], 2, single_root=single_root, valence="first", bigram="shared")
    expected = torch.stack([case.enumerate(b)[1].min() for b in range(2)])
    assert_close(case.vine("auto").total(Worst), expected)
