"""Every query of `GrammarCRF`, on every back end, against enumeration."""

import math
from collections import Counter

import pytest
import torch
import torch_struct
from hypothesis import given, settings
from torch.distributions import kl_divergence
from torch.testing import assert_close

import tensorvine as tv
from tests.grammar_enumeration import PARTS, cases, listed, random_case, without_levels
from tests.triton_support import TRITON

backends = pytest.mark.parametrize("backend", ["tensor", "cpu", TRITON])


def distribution(derivations):
    scores = torch.tensor([score for score, *_ in derivations], dtype=torch.float64)
    return scores.logsumexp(0).item(), scores.softmax(0).tolist()


def node_marginals(derivations):
    found = Counter()
    for probability, (_, nodes, _) in zip(distribution(derivations)[1], derivations, strict=True):
        found.update(dict.fromkeys(nodes, probability))
    return found


def test_the_random_cases_are_worth_testing():
    counts = [len(random_case(seed).derivations(0)) for seed in range(60)]
    assert sum(count > 1 for count in counts) > 25
    assert min(counts) == 0
    assert max(counts) > 500


@backends
@given(cases())
def test_sums(backend, case):
    layer = case.layer(backend)
    found, entropy = layer.marginals, layer.entropy()
    for b in range(len(case.lengths)):
        derivations = case.derivations(b)
        total, probabilities = distribution(derivations)
        assert layer.log_partition[b].item() == pytest.approx(total)
        assert layer.count[b] == len(derivations)
        expected = -sum(p * math.log(p) for p in probabilities)
        assert entropy[b].item() == pytest.approx(expected, abs=1e-9)
        counts = Counter()
        for probability, (_, _, parts) in zip(probabilities, derivations, strict=True):
            counts.update({part: probability * times for part, times in parts.items()})
        wanted = {name: torch.zeros_like(getattr(found, name)[b]) for name in PARTS}
        for (name, at), count in counts.items():
            wanted[name][at] = count
        for name in PARTS:
            assert_close(getattr(found, name)[b], wanted[name])
            assert not getattr(found, name)[b][wanted[name] == 0].any()
        spans = torch.zeros_like(layer.span_marginals[b])
        for (*node, _), probability in node_marginals(derivations).items():
            if node[2] < case.grammar.complete:
                spans[tuple(node)] += probability
        assert_close(layer.span_marginals[b], spans)


@backends
@given(cases(words=3) | cases())
def test_best_derivations(backend, case):
    layer = case.layer(backend)
    top = layer.topk(4)
    for b in range(len(case.lengths)):
        scores = {without_levels(nodes): score for score, nodes, _ in case.derivations(b)}
        ranked = [*sorted(scores.values(), reverse=True), *[-math.inf] * 4][:4]
        assert layer.max[b].item() == pytest.approx(ranked[0])
        assert scores.get(listed(layer.mode[b]), -math.inf) == pytest.approx(ranked[0])
        assert top.scores[:, b].tolist() == pytest.approx(ranked)
        found = [listed(nodes) for nodes in top.nodes[:, b] if listed(nodes)]
        assert [scores[nodes] for nodes in found] == pytest.approx(ranked[: len(scores)])
        assert len(set(found)) == len(found)
        assert bool(listed(layer.mode[b])) == bool(scores)


@backends
@given(cases())
def test_max_marginal_decoding(backend, case):
    layer = case.layer(backend)
    for threshold, found in ((0.5, layer.mbr), (0.1, layer.max_marginal(0.1))):
        for b in range(len(case.lengths)):
            derivations = case.derivations(b)
            marginals = node_marginals(derivations)
            gains = {
                without_levels(nodes): sum(
                    marginals[node] - threshold for node in nodes if node[2] < case.grammar.complete
                )
                for _, nodes, _ in derivations
            } or {(): 0}
            assert gains[listed(found[b])] == pytest.approx(max(gains.values()))


@given(cases(batch=1))
def test_log_prob_knows_derivations_from_near_misses(case):
    layer, derivations = case.layer("cpu"), case.derivations(0)
    total, _ = distribution(derivations)
    scores = {without_levels(nodes): score - total for score, nodes, _ in derivations}
    free = random_case(0)
    free.__dict__.update(case.__dict__, mask=None, max_width=None)
    tried = [list(without_levels(nodes)) for _, nodes, _ in free.derivations(0)[::7][:12]]
    for nodes in tried[:6]:
        for at, (first, last, symbol) in enumerate(nodes):
            before, after = nodes[:at], nodes[at + 1 :]
            tried += [
                before + after,
                before + [nodes[at]] * 2 + after,
                [*before, *after, nodes[at]],
            ]
            for other in ((first, last, (symbol + 1) % case.grammar.symbols), (0, last, symbol)):
                tried.append([*before, other, *after])
    size = max(map(len, tried), default=0) + 1
    padded = torch.tensor([nodes + [(-1, -1, -1)] * (size - len(nodes)) for nodes in [*tried, []]])
    expected = [scores.get(tuple(nodes), -math.inf) for nodes in [*tried, []]]
    assert layer.log_prob(padded[:, None])[:, 0].tolist() == pytest.approx(expected, abs=1e-9)


@backends
@settings(max_examples=15)
@given(cases(words=3, batch=2))
def test_samples_follow_the_distribution(backend, case):
    draws = 1500
    samples = case.layer(backend).sample((draws,))
    for b in range(2):
        derivations = case.derivations(b)
        trees = (without_levels(nodes) for _, nodes, _ in derivations)
        expected = dict(zip(trees, distribution(derivations)[1], strict=True)) or {(): 1.0}
        seen = Counter(map(listed, samples[:, b]))
        assert seen.keys() <= expected.keys()
        for tree, p in expected.items():
            assert abs(seen[tree] - draws * p) <= 4.5 * math.sqrt(draws * p * (1 - p)) + 2


@backends
@settings(max_examples=30)
@given(cases())
def test_divergence(backend, case):
    other = random_case(0)
    changed = {
        name: torch.randn_like(part).masked_fill(torch.rand_like(part) < 0.03, -math.inf)
        for name, part in case.scores.items()
    }
    other.__dict__.update(case.__dict__, scores=changed)
    found = kl_divergence(case.layer(backend), other.layer(backend))
    for b in range(len(case.lengths)):
        ps, qs = case.derivations(b), other.derivations(b)
        q = dict(zip((nodes for _, nodes, _ in qs), distribution(qs)[1], strict=True))
        expected = sum(
            p * math.log(p / q[nodes]) if nodes in q else math.inf
            for p, (_, nodes, _) in zip(distribution(ps)[1], ps, strict=True)
        )
        assert found[b].item() == pytest.approx(expected, abs=1e-9)


@settings(max_examples=20)
@given(cases())
def test_foreign_semirings(case):
    layer = case.layer("cpu")
    parsed = layer.log_partition.isfinite()
    assert_close(layer.total(torch_struct.LogSemiring), layer.log_partition)
    assert_close(layer.total(torch_struct.MaxSemiring), layer.max)
    assert_close(layer.total(torch_struct.EntropySemiring)[parsed], layer.entropy()[parsed])
    itself = layer.total(torch_struct.CrossEntropySemiring, other=layer)
    assert_close(itself[parsed], layer.entropy()[parsed])


@backends
@pytest.mark.parametrize("side", ["left", "right"])
def test_closed_form_counts(backend, side):
    grammar, zero = tv.Grammar(1, [[0, 0, 0]], binarisation=side), torch.zeros(1).double()
    size = 5 if backend == "triton" else 10

    def counts(width):
        words, lengths = torch.zeros(size, size, 1), range(1, size + 1)
        layer = tv.GrammarCRF(
            grammar, words, lengths, binary=zero, root=zero, max_width=width, backend=backend
        )
        return layer.log_partition.exp().round().tolist()

    assert counts(None) == [math.comb(2 * n, n) // (n + 1) for n in range(size)]
    assert counts(1) == [1] * size
    assert counts(2) == [1, 1, 2, 3, 5, 8, 13, 21, 34, 55][:size]
