"""`SentCFG` against torch-struct's."""

import math

import pytest
import torch
import torch_struct
from torch.testing import assert_close

from tensorvine.compat import SentCFG


@pytest.fixture(autouse=True)
def _unvalidated(monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)


def potentials(nonterminals=3, terminals=4, words=6):
    symbols = nonterminals + terminals
    shapes = (3, words, terminals), (3, nonterminals, symbols, symbols), (3, nonterminals)
    return tuple(torch.randn(shape, requires_grad=True) for shape in shapes)


def both(given, lengths=(6, 2, 4)):
    lengths = None if lengths is None else torch.tensor(lengths)
    return SentCFG(given, lengths), torch_struct.SentCFG(given, lengths)


@pytest.mark.parametrize("lengths", [None, (6, 2, 4)])
@pytest.mark.parametrize("sizes", [(1, 1), (3, 4), (11, 6)])
@pytest.mark.parametrize("query", ["partition", "marginals", "max", "argmax", "mode", "entropy"])
def test_queries(query, sizes, lengths):
    if query in ("argmax", "mode") and sizes[0] < 11:
        # With few symbols, derivations that use the same rules in another order tie.
        sizes = (12, 9)
    ours, theirs = (getattr(each, query) for each in both(potentials(*sizes), lengths))
    assert_close(tuple(ours) if isinstance(ours, tuple) else ours, theirs, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("query", ["partition", "marginals"])
def test_gradients(query):
    given = potentials()

    def gradients(distribution):
        found = getattr(distribution, query)
        loss = sum(part.square().sum() for part in (found if isinstance(found, tuple) else [found]))
        return torch.autograd.grad(loss, given)

    assert_close(*map(gradients, both(given)), atol=1e-4, rtol=1e-4)


def test_the_best_few():
    ours, theirs = both(potentials(12, 9))
    assert_close(ours.kmax(3), theirs.kmax(3))
    assert_close(tuple(ours.topk(3)), theirs.topk(3))


def test_log_prob_and_samples():
    given = potentials(2, 2, 3)
    ours, theirs = both(given, (3, 3, 2))
    score = theirs.struct().score(given, theirs.argmax)
    assert_close(ours.log_prob(ours.argmax), score - theirs.partition)
    samples = ours.sample((4000,))
    assert ours.log_prob(samples).shape == (4000, 3)
    assert_close([part.mean(0) for part in samples], list(theirs.marginals), atol=0.05, rtol=0)


def test_a_gumbel_sample_is_a_tree_with_a_gradient():
    given = potentials()
    terms, rules, roots, spans = SentCFG(given, [6, 2, 4]).gumbel_crf()
    sizes = [part.flatten(1).sum(1).tolist() for part in (terms, rules, roots, spans)]
    assert sizes == [[6, 2, 4], [5, 1, 3], [1, 1, 1], [5, 1, 3]]
    (gradient,) = torch.autograd.grad((spans * torch.randn_like(spans)).sum(), given[1])
    assert gradient.isfinite().all()
    assert gradient.any()


def test_to_event_counts_a_charts_parts():
    ours, _ = both(potentials(2, 2, 2), None)
    chart = torch.zeros(3, 2, 2, 4)
    chart[:, 0, 1, 1] = chart[:, 0, 0, 2] = chart[:, 1, 1, 3] = 1
    terms, rules, roots = ours.log_potentials
    score = terms[:, 0, 0] + terms[:, 1, 1] + rules[:, 1, 2, 3] + roots[:, 1]
    assert_close(ours.log_prob(ours.to_event(chart, (2, 2))), score - ours.partition)


def test_count_and_divergence():
    p, q = potentials(2, 3, 4), potentials(2, 3, 4)
    ours, theirs = both(p, None)
    assert ours.count.tolist() == [5 * 2**3 * 3**4] * 3
    expected = sum(
        (m * (a - b)).flatten(1).sum(1) for m, a, b in zip(theirs.marginals, p, q, strict=False)
    )
    expected = expected - theirs.partition + torch_struct.SentCFG(q).partition
    assert_close(ours.kl(SentCFG(q)), expected)
    assert_close(ours.cross_entropy(SentCFG(q)), expected + theirs.entropy)


def test_one_word_has_no_tree():
    assert SentCFG(potentials(), [1, 2, 1]).partition[::2].tolist() == [-math.inf] * 2


def test_wrong_shapes():
    terms, rules, roots = potentials()
    with pytest.raises(ValueError, match=r"rules of shape \[3, 3, 7, 7\]"):
        SentCFG((terms, rules[..., :6], roots))
    with pytest.raises(ValueError, match=r"\(terms, rules, roots\)"):
        SentCFG(terms)
