"""Every query, on every back end, against enumeration."""

import itertools
import math
from collections import Counter

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import kl_divergence
from torch.testing import assert_close

import tensorvine as tv
from tests.enumeration import all_parses, cases, make_case
from tests.triton_support import THINNED_TRITON

pytestmark = pytest.mark.parametrize("backend", ["tensor", "cpu", THINNED_TRITON])


def sentences(case):
    return [(b, *case.enumerate(b)) for b in range(len(case.lengths))]


def close(actual, expected):
    assert_close(actual, torch.as_tensor(expected, dtype=torch.float64), rtol=1e-9, atol=1e-8)


def assert_same_gradients(actual, expected, case):
    """Both are [batch]; the upstream gradient is random."""
    upstream = torch.randn_like(actual)
    found, wanted = (
        torch.autograd.grad(
            value, case.tensors(), upstream, retain_graph=True, materialize_grads=True
        )
        for value in (actual, expected)
    )
    for ours, theirs, tensor in zip(found, wanted, case.tensors(), strict=True):
        assert_close(ours, theirs, rtol=1e-7, atol=1e-7)
        assert (ours[~tensor.isfinite()] == 0).all()


@given(case=cases())
def test_log_partition_and_its_gradient(backend, case):
    case = case.differentiable()
    expected = torch.stack([scores.logsumexp(0) for _, _, scores in sentences(case)])
    actual = case.vine(backend).log_partition
    close(actual, expected)
    assert_same_gradients(actual, expected, case)


@given(case=cases())
def test_marginals_and_their_gradient(backend, case):
    case = case.differentiable()
    total = sum(scores.logsumexp(0) for _, _, scores in sentences(case))
    expected = torch.autograd.grad(total, (case.arcs, case.root), create_graph=True)
    actual = case.vine(backend).marginals
    for ours, theirs in zip(actual, expected, strict=True):
        close(ours, theirs)
    assert (actual.arcs[~case.arcs.isfinite()] == 0).all()
    assert (actual.root[~case.root.isfinite()] == 0).all()
    weights = [torch.randn_like(part) for part in actual]

    def project(parts):
        return sum((part * weight).sum() for part, weight in zip(parts, weights, strict=True))

    assert_same_gradients(project(actual), project(expected), case)


@pytest.mark.parametrize("single_root", [False, True])
@pytest.mark.parametrize("k", range(7))
def test_every_bound_and_length(backend, single_root, k):
    case = make_case([6, 1, 5, 2, 4, 3], k, single_root=single_root)
    vine = case.vine(backend)
    for b, parses, scores in sentences(case):
        close(vine.log_partition[b], scores.logsumexp(0))
        best = parses[scores.argmax()][0] if parses else []
        assert vine.mode[b].tolist() == case.padded(best)


@given(case=cases())
def test_mode_and_max(backend, case):
    case = case.differentiable()
    vine, expected = case.vine(backend), []
    for b, parses, scores in sentences(case):
        expected.append(scores.max() if parses else scores.logsumexp(0))
        heads, labels = parses[scores.argmax()] if parses else ([], [])
        assert vine.mode[b].tolist() == case.padded(heads)
        if case.labelled:
            assert vine.mode_labels[b].tolist() == case.padded(labels)
    close(vine.max, torch.stack(expected))
    assert_same_gradients(vine.max, torch.stack(expected), case)


@given(case=cases())
def test_count_and_entropy(backend, case):
    case = case.differentiable()
    vine, listed = case.vine(backend), sentences(case)
    assert vine.count.tolist() == [len(parses) for _, parses, _ in listed]
    expected = torch.stack([-(s.softmax(0) * s.log_softmax(0)).sum() for _, _, s in listed])
    entropy = vine.entropy()
    close(entropy, expected)
    assert_same_gradients(entropy, expected, case)


@given(case=cases(), count=st.sampled_from([1, 3, 8]))
def test_topk(backend, case, count):
    case = case.differentiable()
    vine, expected = case.vine(backend), []
    found = vine.topk_with_labels(count) if case.labelled else vine.topk(count)
    assert torch.equal(vine.topk(count).heads, found.heads)
    for b, parses, scores in sentences(case):
        order = scores.argsort(descending=True)[:count]
        missing = count - len(order)
        expected.append(torch.cat([scores[order], torch.full((missing,), -math.inf)]))
        ranked = [parses[rank] for rank in order] + [([], [])] * missing
        assert found.heads[:, b].tolist() == [case.padded(heads) for heads, _ in ranked]
        if case.labelled:
            assert found.labels[:, b].tolist() == [case.padded(labels) for _, labels in ranked]
    close(found.scores, torch.stack(expected, dim=1))
    assert_same_gradients(found.scores, torch.stack(expected, dim=1), case)


@given(case=cases())
def test_mbr(backend, case):
    found = case.vine(backend).mbr
    for b, parses, scores in sentences(case):
        if not parses:
            assert (found[b] == -1).all()
            continue
        heads = torch.tensor([heads for heads, _ in parses])
        risks = (heads[:, None] != heads).sum(-1).double() @ scores.softmax(0)
        chosen = [case.padded(row) for row in heads.tolist()].index(found[b].tolist())
        close(risks[chosen], risks.min())


@given(case=cases(), unknown=st.sampled_from([0.0, 0.4]), random=st.randoms(use_true_random=False))
def test_log_prob_of_whole_and_partial_parses(backend, case, unknown, random):
    case = case.differentiable()
    use_labels = case.labelled and random.random() < 0.7
    all_heads, all_labels, expected = [], [], []
    for b, parses, scores in sentences(case):
        n = case.lengths[b]
        heads, labels = [random.randint(0, n) for _ in range(n)], [0] * n
        if parses and random.random() < 0.8:
            heads, labels = random.choice(parses)
        heads = [-1 if random.random() < unknown else head for head in heads]
        labels = [-1 if not use_labels or random.random() < 0.3 else label for label in labels]
        wanted = [*heads, *labels]
        fits = [
            all(w in (-1, x) for w, x in zip(wanted, h + lab, strict=True)) for h, lab in parses
        ]
        own = scores[torch.tensor(fits, dtype=torch.bool)].logsumexp(0)
        expected.append(own - scores.logsumexp(0) if any(fits) else own)
        junk = [99] * (case.root.shape[1] - n)
        all_heads.append(heads + junk)
        all_labels.append(labels + junk)
    labels = torch.tensor(all_labels) if use_labels else None
    actual = case.vine(backend).log_prob(torch.tensor(all_heads), labels)
    close(actual, torch.stack(expected))
    assert_same_gradients(actual, torch.stack(expected), case)


@pytest.mark.parametrize("single_root", [False, True])
@pytest.mark.parametrize("k", [1, 2, 4])
def test_log_prob_is_finite_for_exactly_the_parses(backend, single_root, k):
    n = 3 if backend == "triton" else 5
    every = list(itertools.product(range(n + 1), repeat=n))
    vine = make_case([n], k, single_root=single_root).vine(backend)
    found = vine.log_prob(torch.tensor(every).view(-1, n + 1, 1, n))
    assert found.shape == ((n + 1) ** (n - 1), n + 1, 1)
    finite = itertools.compress(every, (found != -math.inf).flatten().tolist())
    assert list(finite) == all_parses(n, k, single_root)
    close(found.exp().sum(), 1.0)


@settings(max_examples=25)
@given(case=cases(longest=4, padding=1))
def test_samples_follow_the_distribution(backend, case):
    draws, vine = 2000, case.vine(backend)
    heads = vine.sample((draws,))
    labels = vine.sample_labels(heads) if case.labelled else heads.clamp(max=0)
    for b, parses, scores in sentences(case):
        seen = Counter(map(tuple, torch.cat([heads[:, b], labels[:, b]], dim=1).tolist()))
        listed = zip(parses, scores.softmax(0).tolist(), strict=True) if parses else [(([], []), 1)]
        for (own_heads, own_labels), chance in listed:
            found = seen.pop((*case.padded(own_heads), *case.padded(own_labels)), 0)
            assert abs(found - draws * chance) <= 5 * math.sqrt(draws * chance * (1 - chance)) + 3
        assert not seen


@given(data=st.data())
def test_kl_divergence_between_any_two(backend, data):
    shared = {
        "lengths": data.draw(st.lists(st.integers(1, 4), min_size=1, max_size=3)),
        "labels": data.draw(st.sampled_from([(0, 0), (2, 2)])),
        "padding": 1,
    }
    p = data.draw(cases(**shared)).differentiable()
    q = data.draw(cases(**shared, forbidden=data.draw(st.sampled_from([0, 0, 0.1]))))
    if p.tags is not None and q.tags is not None:
        q.tags = p.tags
    q, expected = q.differentiable(), []
    for (_, parses, scores), (_, others, other_scores) in zip(
        sentences(p), sentences(q), strict=True
    ):
        if set(parses) <= set(others):
            theirs = other_scores.log_softmax(0)[[others.index(parse) for parse in parses]]
            expected.append((scores.softmax(0) * (scores.log_softmax(0) - theirs)).sum())
        else:
            expected.append(math.inf + 0 * (scores.sum() + other_scores.sum()))
    actual = kl_divergence(p.vine(backend), q.vine(backend))
    close(actual, torch.stack(expected))
    assert_same_gradients(actual, torch.stack(expected), p)
    assert_same_gradients(actual, torch.stack(expected), q)


COUNTS = {
    (1, False): [1, 3, 8, 21, 55, 144, 377, 987, 2584, 6765],
    (2, False): [1, 3, 12, 41, 143, 492, 1693, 5819, 19996, 68705],
    (3, False): [1, 3, 12, 55, 213, 842, 3366, 13281, 52399, 206885],
    (9, False): [math.comb(3 * n, n) // (2 * n + 1) for n in range(1, 11)],
    (1, True): [1, 2, 3, 4, 5, 6, 7, 8, 9, 10],
    (2, True): [1, 2, 7, 16, 41, 94, 219, 492, 1101, 2426],
    (3, True): [1, 2, 7, 30, 83, 262, 842, 2466, 7401, 22110],
    (9, True): [math.comb(3 * n - 2, n - 1) // n for n in range(1, 11)],
}


@pytest.mark.parametrize(("k", "single_root"), COUNTS)
def test_known_counts(backend, k, single_root):
    arcs, root = torch.zeros(10, 10, 2 * k + 1).double(), torch.zeros(10, 10)
    vine = tv.VineCRF(arcs, root, range(1, 11), single_root=single_root, backend=backend)
    assert vine.count.tolist() == COUNTS[k, single_root]
    close(vine.log_partition.exp(), COUNTS[k, single_root])


@pytest.mark.parametrize("query", ["log_partition", "marginals", "entropy", "log_prob"])
@pytest.mark.parametrize(
    "options",
    [
        {"single_root": True, "dense": True},
        {"labels": (2, 2), "forbidden": 0.1},
        {"valence": "first", "bigram": "shared"},
    ],
)
def test_gradcheck_and_gradgradcheck(backend, query, options):
    case = make_case([3] if backend == "triton" else [4, 2], 2, **options).differentiable()
    heads = case.vine(backend).mode

    def ask(*tensors):
        answer = getattr(case.with_tensors(tensors).vine(backend), query)
        if query == "log_prob":
            return answer(heads)
        return answer() if callable(answer) else answer

    assert torch.autograd.gradcheck(ask, case.tensors(), fast_mode=True)
    assert torch.autograd.gradgradcheck(ask, case.tensors(), fast_mode=True)
