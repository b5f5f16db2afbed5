"""A huge score that every tree pays changes no probability."""

import math

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

import tensorvine as tv

LOWEST = torch.finfo(torch.float32).min
GRAMMAR = tv.Grammar(2, [(0, 0, 0), (0, 1, 0), (1, 0, 1)], [])
RULES = {"binary": torch.tensor([0.3, -1, 0.5]), "root": torch.zeros(2)}


def spans(scores, backend):
    return tv.SpanCRF(scores, [5, 4], backend=backend)


def vine(scores, backend):
    return tv.VineCRF(scores[..., 1:], scores[..., 0], [5, 4], single_root=True, backend=backend)


def grammar(scores, backend):
    return tv.GrammarCRF(GRAMMAR, scores, [5, 4], **RULES, backend=backend)


# A layer, the shape of its scores, and scores of which each of the first sentence's trees has one.
CASES = {
    "the whole span": (spans, (2, 5, 5), (0, 0, 4)),
    "a word's span": (spans, (2, 5, 5, 3), (0, 2, 2)),
    "every span": (spans, (2, 5, 5), (0,)),
    "a word's heads": (vine, (2, 5, 6), (0, 3)),
    "every root": (vine, (2, 5, 6), (0, slice(None), 0)),
    "a word's tags": (grammar, (2, 5, 2), (0, 1)),
}


def filled(scores, place, value):
    scores = scores.clone()
    scores[place] = value
    return scores.requires_grad_()


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
@pytest.mark.parametrize("huge", [LOWEST, -1e20, -1e9, -1e6, 1e30])
@pytest.mark.parametrize("case", CASES)
def test_entropy_and_its_gradient_are_those_without_it(case, huge, backend):
    build, shape, place = CASES[case]
    scores = torch.randn(shape)
    given = [filled(scores, place, value) for value in (huge, 0)]
    found, expected = (build(own, backend).entropy() for own in given)
    assert_close(found, expected, atol=1e-3, rtol=0)
    assert_close(*torch.autograd.grad((found + expected).sum(), given), atol=1e-3, rtol=0)


@pytest.mark.parametrize("case", CASES)
def test_so_is_the_divergence(case):
    build, shape, place = CASES[case]
    p, q = torch.randn(2, *shape)
    found, expected = (
        kl_divergence(*(build(filled(own, place, value), "cpu") for own in (p, q)))
        for value in (LOWEST, 0)
    )
    assert_close(found, expected, atol=1e-3, rtol=0)


def test_huge_scores_that_cancel():
    scores = filled(torch.randn(2, 5, 5), (0, [0, 1], [0, 1]), 0)
    expected = spans(scores, "cpu").entropy()
    scores = filled(scores.detach(), (0, [0, 1], [0, 1]), torch.tensor([1e30, -1e30]))
    assert_close(spans(scores, "cpu").entropy(), expected, atol=1e-3, rtol=0)


def test_where_values_cannot_be_read_entropy_is_still_in_range(monkeypatch):
    monkeypatch.setattr("tensorvine.distributions.base.readable", lambda _: False)
    scores = torch.randn(40, 5, 5)
    scores[:, 0, 4] = LOWEST
    entropy = tv.SpanCRF(scores).entropy()
    assert ((entropy >= 0) & (entropy <= math.log(14) + 1e-6)).all()


@pytest.mark.parametrize("huge", [-1e9, 1e9, 1e20])
@pytest.mark.parametrize("kind", ["TreeCRF", "DependencyCRF"])
def test_a_tree_has_no_positive_log_prob_in_the_compat_classes(kind, huge):
    scores = torch.randn(40, 12, 12, 1)
    trees = getattr(tv.compat, kind)(scores.masked_fill(torch.rand(scores.shape) < 0.7, huge))
    assert (trees.log_prob(trees.argmax) <= 0).all()
