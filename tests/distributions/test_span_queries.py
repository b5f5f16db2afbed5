"""Each query of `SpanCRF` against enumeration, on every back end."""

import math
from dataclasses import replace

import pytest
import torch
import torch_struct
from hypothesis import given
from torch.distributions import kl_divergence
from torch.testing import assert_close

from tensorvine import SpanCRF
from tensorvine.charts.span import ops, recurrence, tensor
from tests.span_enumeration import cases, contain, make_case, random_trees, some_spans
from tests.triton_support import THINNED_TRITON

backends = pytest.mark.parametrize("backend", ["tensor", "cpu", THINNED_TRITON])


def sentences(case):
    return ((b, *case.weigh(b)) for b in range(len(case.lengths)))


def probabilities(scores):
    return scores.softmax(0).nan_to_num(0)


def rank_of(trees, tree):
    return (trees == tree).flatten(1).all(1).nonzero().item()


@backends
@given(case=cases())
def test_sums(backend, case):
    case = case.differentiable()
    crf = case.crf(backend)
    (gradient,) = torch.autograd.grad(crf.log_partition.sum(), case.scores)
    entropy = crf.entropy()
    for b, _, parts, scores in sentences(case):
        expected = torch.tensordot(probabilities(scores), parts.double(), 1)
        assert_close(crf.log_partition[b], scores.logsumexp(0))
        for found in (crf.marginals[b], gradient[b]):
            assert_close(found, expected)
            assert torch.equal(found == 0, expected == 0)
        assert_close(entropy[b], torch.special.entr(probabilities(scores)).sum())
        assert crf.count[b] == scores.isfinite().sum()


@backends
@given(case=cases())
def test_searches(backend, case):
    case = case.differentiable()
    crf = case.crf(backend)
    ranked, drawn = crf.topk(4), crf.sample((3,))
    (marks,) = torch.autograd.grad(crf.max.sum(), case.scores)
    for b, trees, parts, scores in sentences(case):
        expected, order = scores.sort(descending=True)
        count = min(4, scores.isfinite().sum().item())
        assert_close(crf.max[b], expected[0])
        assert_close(ranked.scores[:count, b], expected[:count])
        assert torch.equal(ranked.trees[:count, b], trees[order[:count]])
        assert ranked.scores[count:, b].isneginf().all()
        assert (ranked.trees[count:, b] == -1).all()
        if not count:
            assert all((chart == -1).all() for chart in (crf.mode[b], crf.mbr[b], drawn[:, b]))
            assert not marks[b].any()
            continue
        assert torch.equal(crf.mode[b], trees[order[0]])
        assert torch.equal(marks[b], parts[order[0]].double())
        assert all(scores[rank_of(trees, tree)].isfinite() for tree in drawn[:, b])
        gains = (parts * crf.marginals[b]).flatten(1).sum(1).where(scores.isfinite(), -math.inf)
        assert_close(gains[rank_of(trees, crf.mbr[b])], gains.max())


@backends
@pytest.mark.parametrize("kind", ["whole", "whole, any label", "partial", "crossing"])
@given(case=cases())
def test_log_prob_and_its_gradient(backend, kind, case):
    case, words = case.differentiable(), max(case.lengths)
    crf = case.crf(backend)
    other = random_trees(case.lengths, words, case.labels)
    charts = torch.stack([other.where(crf.count[:, None, None] == 0, crf.sample()), other])
    if kind == "crossing":
        # As many spans as a tree has, which need not be one.
        for chart, length in zip(charts[1], case.lengths, strict=True):
            cells = tuple(torch.triu_indices(length, length))
            chart[cells] = chart[cells][torch.randperm(len(cells[0]))]
    elif kind != "whole":
        charts = some_spans(charts, 0.4 if kind == "partial" else 1)
    expected = torch.full((2, len(case.lengths)), -math.inf, dtype=torch.float64)
    for b, trees, _, scores in sentences(case):
        for draw, chart in enumerate(charts[:, b]):
            if (kept := contain(trees, chart) & scores.isfinite()).any():
                expected[draw, b] = scores[kept].logsumexp(0) - scores.logsumexp(0)
    found = crf.log_prob(charts)
    assert_close(found, expected)
    upstream = torch.randn_like(found)
    (gradient,) = torch.autograd.grad(found, case.scores, upstream)
    if expected.requires_grad:
        assert_close(gradient, torch.autograd.grad(expected, case.scores, upstream)[0])
    else:
        assert not gradient.any()


@backends
@given(case=cases())
def test_kl_divergence(backend, case):
    labels = case.scores.shape[3] if case.scores.dim() == 4 else None
    strict = make_case(case.lengths, labels, share=0.9, forbidden=0.05, required=0.1)
    for other in (make_case(case.lengths, labels), strict):
        found = kl_divergence(case.crf(backend), other.crf(backend))
        for b, _, _, scores in sentences(case):
            kept, theirs = scores.isfinite(), other.weigh(b)[2].log_softmax(0)
            ours = scores[kept].log_softmax(0)
            assert_close(found[b], (ours.exp() * (ours - theirs[kept])).sum())


@backends
@pytest.mark.parametrize(
    ("length", "options"),
    [(5, {}), (3, {"labels": 2}), (7, {"share": 0.15}), (4, {"labels": 2, "required": 0.6})],
)
def test_samples_follow_the_distribution(backend, length, options):
    case = make_case([length, length - 1], scale=0.7, forbidden=0.1, **options)
    drawn = case.crf(backend).sample((4000,))
    for b, trees, _, scores in sentences(case):
        seen, counts = drawn[:, b].unique(dim=0, return_counts=True)
        shares = torch.zeros_like(scores)
        shares[[rank_of(trees, tree) for tree in seen]] = counts.double() / 4000
        assert_close(shares, probabilities(scores), rtol=0, atol=0.03)


@backends
def test_counts_are_catalan_numbers(backend):
    size = 7 if backend == "triton" else 25
    lengths = list(range(1, size + 1))
    catalan = [math.comb(2 * n - 2, n - 1) // n for n in lengths]
    scores = torch.zeros(size, size, size, 3, dtype=torch.float64)
    assert SpanCRF(scores[..., 0], lengths, backend=backend).count.tolist() == catalan
    labelled = SpanCRF(scores, lengths, backend=backend)
    expected = [math.log(count * 3 ** (2 * n - 1)) for n, count in enumerate(catalan, start=1)]
    assert labelled.log_partition.tolist() == pytest.approx(expected, rel=1e-13)
    assert labelled.entropy().tolist() == pytest.approx(expected, rel=1e-13)


@backends
@pytest.mark.parametrize("options", [{}, {"labels": 2, "share": 0.6, "required": 0.2}])
@pytest.mark.parametrize("name", ["log_partition", "marginals", "log_prob", "entropy", "topk"])
def test_first_and_second_derivatives(backend, options, name):
    case = make_case([4, 3], **options)
    tree = case.crf(backend).sample()

    def answer(scores):
        found = getattr(replace(case, scores=scores).crf(backend), name)
        if name == "topk":
            return found(2).scores
        return found(tree) if name == "log_prob" else found() if name == "entropy" else found

    scores = case.scores.nan_to_num(0).requires_grad_()
    assert torch.autograd.gradcheck(answer, scores, fast_mode=True)
    assert torch.autograd.gradgradcheck(answer, scores, fast_mode=True)


@pytest.mark.parametrize("share", [None, 0.6])
def test_torch_structs_semirings(share):
    p = make_case([6, 4], 2, share=share, forbidden=0.1).crf("auto")
    q = make_case([6, 4], 2).crf("auto")
    assert_close(p.total(torch_struct.LogSemiring), p.log_partition)
    assert_close(p.total(torch_struct.MaxSemiring), p.max)
    assert_close(p.total(torch_struct.StdSemiring), p.log_partition.exp())
    assert_close(p.total(torch_struct.EntropySemiring), p.entropy())
    assert_close(p.total(torch_struct.KLDivergenceSemiring, q), kl_divergence(p, q))


@backends
def test_a_bool_chart_leaves_the_labels_open(backend):
    case = make_case([6, 4], 3)
    crf, marked = case.crf(backend), random_trees(case.lengths, 6) >= 0
    summed = SpanCRF(case.scores.logsumexp(-1), case.lengths, backend=backend)
    assert_close(crf.log_prob(marked), summed.log_prob(marked))
    conditioned = replace(case, required=marked).crf(backend)
    assert torch.equal(conditioned.mode >= 0, marked)
    assert_close(conditioned.log_partition - crf.log_partition, crf.log_prob(marked))


@backends
def test_required_spans_that_cross_or_are_closed_leave_no_tree(backend):
    required, mask = torch.zeros(3, 5, 5, dtype=torch.bool), torch.ones(3, 5, 5, dtype=torch.bool)
    required[:, 0, 2] = required[0, 2, 3] = True
    mask[1, 0, 2] = False
    crf = SpanCRF(torch.zeros(3, 5, 5), mask=mask, required=required, backend=backend)
    assert crf.count.tolist() == [0, 0, 4]
    assert crf.log_partition.isneginf().tolist() == [True, True, False]


@pytest.mark.parametrize("backend", ["tensor", "cpu"])
def test_a_whole_tree_needs_no_second_chart(backend, monkeypatch):
    module, charts = ops.kernels() if backend == "cpu" else tensor, []
    original = module.log_partition
    monkeypatch.setattr(module, "log_partition", lambda *args: charts.append(1) or original(*args))
    crf = make_case([9, 5], 3, share=0.5).crf(backend)
    for tree in (crf.mode, crf.mode >= 0):
        assert crf.log_prob(tree).isfinite().all()
    assert len(charts) == 2


@given(case=cases())
def test_gathered_and_whole_charts_agree(case):
    found = []
    with pytest.MonkeyPatch.context() as patch:
        for share in (0, 1):
            patch.setattr(recurrence, "_GATHERED_SHARE", share)
            crf = case.crf("tensor")
            found.append((crf.log_partition, crf.marginals, crf.count, *crf.topk(2)))
    assert_close(*found)
