"""`compat.DependencyCRF` against torch-struct itself."""

import math

import pytest
import torch
import torch_struct
from torch.testing import assert_close

from tensorvine import compat

LENGTHS = torch.tensor([7, 4, 6])


@pytest.fixture(autouse=True)
def _no_validation(monkeypatch):
    # Torch-struct's distributions fail current torch's argument validation.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)


@pytest.fixture(params=[(), (3,)], ids=["plain", "labelled"])
def scores(request):
    return torch.randn(3, 7, 7, *request.param)


@pytest.fixture(params=[True, False], ids=["multiroot", "single-root"])
def both(request, scores):
    def make(values=scores, lengths=LENGTHS):
        # Torch-struct fails on scores that need no gradient.
        classes = (compat.DependencyCRF, torch_struct.DependencyCRF)
        return [kind(values.requires_grad_(), lengths, multiroot=request.param) for kind in classes]

    return make


@pytest.mark.parametrize("lengths", [LENGTHS, None])
@pytest.mark.parametrize("name", ["partition", "marginals", "max", "argmax", "mode", "entropy"])
def test_properties(both, name, lengths):
    ours, theirs = both(lengths=lengths)
    assert_close(getattr(ours, name), getattr(theirs, name), rtol=1e-4, atol=1e-5)


def test_count(both, scores):
    # Torch-struct's own `count` raises on current torch.
    ours, theirs = both(torch.zeros_like(scores))
    assert_close(ours.count, theirs.partition.exp(), rtol=1e-5, atol=0)


def test_shapes(both):
    ours, theirs = both()
    assert (ours.batch_shape, ours.event_shape) == (theirs.batch_shape, theirs.event_shape)


def test_k_best(both):
    ours, theirs = both()
    assert_close(ours.kmax(4), theirs.kmax(4))
    assert_close(ours.topk(4), theirs.topk(4))


def test_log_prob_of_samples(both):
    ours, theirs = both()
    samples = ours.sample((5,))
    assert samples.shape == theirs.sample((5,)).shape
    assert_close(ours.log_prob(samples), theirs.log_prob(samples))
    assert_close(ours.log_prob(samples[0]), theirs.log_prob(samples[0]))
    assert_close(ours.sample((4000,)).mean(0), theirs.marginals, rtol=0, atol=0.04)


def test_comparisons(both, scores):
    (ours, theirs), (our_other, their_other) = both(), both(torch.randn_like(scores))
    # Torch-struct's own `kl` and `cross_entropy` raise for dependency trees.
    expected = -their_other.log_prob(theirs.marginals)
    assert_close(ours.kl(our_other), expected - theirs.entropy, rtol=1e-4, atol=1e-5)
    assert_close(ours.cross_entropy(our_other), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["partition", "marginals", "max", "entropy"])
def test_gradients(both, scores, name):
    answers = [getattr(crf, name) for crf in both()]
    upstream = torch.randn_like(answers[0])
    ours, theirs = (torch.autograd.grad(answer, scores, upstream) for answer in answers)
    assert_close(ours, theirs, rtol=1e-3, atol=1e-5)


def test_events():
    scores = torch.randn(3, 7, 7, requires_grad=True)
    ours, theirs = (
        compat.DependencyCRF(scores, LENGTHS),
        torch_struct.DependencyCRF(scores, LENGTHS),
    )
    heads, extra = ours.from_event(ours.argmax)
    assert_close((heads, extra), theirs.from_event(theirs.argmax))
    assert_close(ours.to_event(heads, None), theirs.to_event(heads, None))


def test_gumbel_sample_is_a_tree_with_a_gradient(both, scores):
    ours, _ = both()
    tree = ours.gumbel_crf(1.0)
    assert_close(tree, tree.round())
    assert tree.flatten(1).sum(1).round().tolist() == LENGTHS.tolist()
    heads = ours.from_event(tree.round())[0]
    assert ours._own().log_prob(heads).isfinite().all()
    (gradient,) = torch.autograd.grad(tree, scores, torch.randn_like(tree))
    assert gradient.isfinite().all()
    assert gradient.abs().sum() > 0


def test_forbidden_arcs_do_not_make_log_prob_nan():
    scores = torch.zeros(1, 2, 2)
    scores[0, 0, 1] = -math.inf
    crf = compat.DependencyCRF(scores)
    assert_close(crf.log_prob(crf.argmax), torch.tensor([-math.log(2)]))


def test_a_forbidden_tree_has_no_gradient():
    scores = torch.zeros(1, 2, 2)
    scores[0, 0, 1] = -math.inf
    crf = compat.DependencyCRF(scores.requires_grad_())
    found = crf.log_prob(crf.struct.to_parts(torch.tensor([[0, 1]])))
    assert found.item() == -math.inf
    assert not torch.autograd.grad(found, scores)[0].any()


def test_log_prob_of_large_scores():
    scores = 1000 * torch.randn(4, 100, 100)
    crf, exact = compat.DependencyCRF(scores), compat.DependencyCRF(scores.double())
    assert_close(crf.log_prob(crf.argmax), exact.log_prob(crf.argmax).float(), rtol=0, atol=1e-4)
