"""`compat.TreeCRF` against torch-struct itself."""

import math

import pytest
import torch
import torch_struct
from torch.testing import assert_close

from tensorvine.compat import TreeCRF

LENGTHS = torch.tensor([7, 1, 5])
LOOSE = {"rtol": 1e-4, "atol": 1e-5}


@pytest.fixture(params=[1, 3], ids=["one label", "three labels"])
def scores(request, monkeypatch):
    # Torch-struct's distributions fail current torch's argument validation.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    return torch.randn(3, 7, 7, request.param, requires_grad=True)


def both(scores, lengths=LENGTHS):
    return TreeCRF(scores, lengths), torch_struct.TreeCRF(scores, lengths)


@pytest.mark.parametrize("lengths", [LENGTHS, None])
def test_properties(scores, lengths):
    ours, theirs = both(scores, lengths)
    assert (ours.batch_shape, ours.event_shape) == (theirs.batch_shape, theirs.event_shape)
    for name in ("partition", "marginals", "max", "entropy", "argmax", "mode"):
        found, expected = getattr(ours, name), getattr(theirs, name)
        assert_close(found, expected, **LOOSE)
        if name not in ("argmax", "mode"):
            upstream = torch.randn_like(found)
            assert_close(
                *(torch.autograd.grad(x, scores, upstream) for x in (found, expected)), **LOOSE
            )


def test_count(scores):
    ours, theirs = both(torch.zeros_like(scores))
    assert_close(ours.count, theirs.partition.exp(), rtol=1e-5, atol=0)


def test_k_best(scores):
    ours, theirs = both(scores, torch.tensor([7, 4, 5]))
    assert_close((ours.kmax(4), ours.topk(4)), (theirs.kmax(4), theirs.topk(4)))
    assert TreeCRF(scores, LENGTHS).kmax(4)[3, 1] == -math.inf


def test_samples(scores):
    ours, theirs = both(scores)
    drawn = ours.sample((3000,))
    assert drawn[:2].shape == theirs.sample((2,)).shape
    assert_close(drawn.mean(0), theirs.marginals, rtol=0, atol=0.04)
    for value in (drawn[0], drawn[:5]):
        assert_close(ours.log_prob(value), theirs.log_prob(value), **LOOSE)


def test_comparisons(scores):
    (ours, theirs), (our_other, their_other) = both(scores), both(torch.randn_like(scores))
    assert_close(ours.kl(our_other), theirs.kl(their_other), **LOOSE)
    assert_close(ours.cross_entropy(our_other), theirs.cross_entropy(their_other), **LOOSE)


def test_events(scores):
    ours, theirs = both(scores)
    assert_close(ours.from_event(ours.argmax), theirs.from_event(theirs.argmax))
    assert_close(ours.to_event(ours.argmax, None), theirs.to_event(theirs.argmax, None))
    assert ours.struct is theirs.struct


def test_gumbel_sample_is_a_tree_with_a_gradient(scores):
    crf = TreeCRF(scores, LENGTHS)
    parts = crf.gumbel_crf(1.0)
    assert_close(parts, parts.round())
    marked = parts.sum(-1) > 0.5
    assert torch.equal(marked.sum((1, 2)), 2 * LENGTHS - 1)
    assert crf._own().log_prob(marked).isfinite().all()
    (gradient,) = torch.autograd.grad(parts, scores, torch.randn_like(parts))
    assert gradient.isfinite().all()
    assert gradient.any()


def test_forbidden_spans_and_no_label_axis():
    scores = torch.zeros(1, 4, 4)
    scores[0, 1, 2] = -math.inf
    crf = TreeCRF(scores)
    assert crf.argmax.shape == scores.shape
    assert_close(crf.log_prob(crf.argmax), torch.tensor([-math.log(3)]))
    assert not scores.requires_grad
