"""`SpanCRF` keeps the guarantees of every layer, and some of its own."""

import math
from dataclasses import asdict, replace
from typing import ClassVar

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

from tensorvine import SpanCRF
from tensorvine.semirings import Log
from tests.dispatch_modes import LargestTensor
from tests.distributions.guarantees import TREES, Example, Guarantees, backends
from tests.span_enumeration import make_case

RICH = {"labels": 3, "share": 0.6, "required": 0.2}
SPARSE = {"share": 0.1}
SCORES, CHART = torch.zeros(2, 4, 4, 3), torch.zeros(2, 4, 4, dtype=torch.int64)


class TestSpanCRF(Guarantees):
    cases: ClassVar = {
        "options": [{}, {"labels": 3}, SPARSE, {"labels": 2, "share": 0.6}, RICH],
        "wide_options": [{}, {"labels": 5}, {"labels": 5, "share": 0.25}],
        "meta_options": [{"labels": 3}, RICH],
        "dead_end": [
            (options, [("scores", (1, *cell))])
            for options in ({}, RICH, SPARSE)
            for cell in [(2, 2), (0, -1)]
        ],
        "fault": [
            (options, "scores", (1, *cell))
            for options in ({}, {"labels": 20}, SPARSE, {"labels": 3, **SPARSE})
            for cell in [(2, 2), (1, 6), (0, -1)]
        ],
        "query": ["log_partition", "marginals", "entropy", "max"],
    }

    def example(self, lengths, **options):
        return Example(SpanCRF, asdict(make_case(lengths, **options)))

    def tree_shape(self, words):
        return words, words

    def tied(self, backend):
        return SpanCRF(torch.zeros(1, 3, 3, 2), backend=backend), 64

    def own_answers(self, layer):
        return {"partial": layer.log_prob((layer.mode >= 0).triu(2))}

    def spoil(self, example, name, place, value):
        """Open the cell, and spoil just one of its labels."""
        if example.arguments["mask"] is not None:
            example.arguments["mask"][place] = True
        example.main[place] = 0
        example.main[place].view(-1)[0] = value

    @backends
    def test_minus_1e9_that_every_tree_pays_changes_no_marginal(self, backend, options):
        case = make_case([20, 11], forbidden=0.3, **options).map(torch.Tensor.float)
        case.scores[:, 3, 3] = case.scores[0, 0, 19] = 0
        expected, case = case.crf(backend), case.map(lambda scores: scores.clamp_min(-1e9))
        assert_close(case.crf(backend).log_partition, expected.log_partition)
        # Every tree pays for these two.
        case.scores[:, 3, 3] = case.scores[0, 0, 19] = -1e9
        assert_close(case.crf(backend).marginals, expected.marginals)
        assert torch.equal(case.crf(backend).mode, expected.mode)

    @backends
    def test_charts_are_ignored_outside_the_sentence(self, backend):
        case = make_case([6, 3], **RICH)
        crf, outside = case.crf(backend), torch.ones(2, 6, 6, dtype=torch.bool).tril(-1)
        outside[1, :, 3:] = True
        noisy = replace(case, required=case.required.masked_fill(outside, 99))
        assert_close(self.answers(noisy.crf(backend)), self.answers(crf))
        for chart in (crf.mode, case.required):
            assert_close(crf.log_prob(chart.masked_fill(outside, 99)), crf.log_prob(chart))

    @backends
    def test_every_cell_closed(self, backend):
        scores = torch.zeros(2, 4, 4, 2, requires_grad=True)
        found = self.answers(
            SpanCRF(scores, mask=torch.zeros(2, 4, 4, dtype=torch.bool), backend=backend)
        )
        assert found["log_partition"].isneginf().all()
        assert all((found[name] == -1).all() for name in TREES)
        (found["log_partition"] + found["entropy"]).sum().backward()
        assert not scores.grad.any()

    def test_function_transforms_of_a_loss_with_mapped_masks(self, options):
        def loss(scores, mask=None, backend="auto"):
            masked = replace(case, scores=scores, mask=case.mask if mask is None else mask)
            return masked.crf(backend).log_prob(tree).sum()

        case = make_case([5, 4], **options).differentiable()
        tree, scores = case.crf("auto").mode, case.scores.detach()
        (gradient,) = torch.autograd.grad(loss(case.scores), case.scores)
        assert_close(torch.func.grad(loss)(scores), gradient)
        masks = torch.stack([tree >= 0, ~scores.isnan().view(2, 5, 5, -1).any(-1)])
        found = torch.func.vmap(loss, (None, 0))(scores, masks)
        assert_close(found, torch.stack([loss(scores, mask) for mask in masks]))
        with torch.autograd.forward_ad.dual_level():
            tangent = torch.randn_like(scores)
            dual = torch.autograd.forward_ad.make_dual(scores, tangent)
            found = torch.autograd.forward_ad.unpack_dual(loss(dual)).tangent
            assert_close(found, (gradient * tangent).sum())
            with pytest.raises(ValueError, match="forward-mode"):
                loss(dual, backend="cpu")

    @backends
    def test_kl_sees_a_forbidden_tree_however_rare(self, backend):
        scores, mask = torch.zeros(1, 5, 5), torch.ones(1, 5, 5, dtype=torch.bool)
        scores[0, 1, 3], mask[0, 1, 3] = -2000, False
        p, q = SpanCRF(scores, backend=backend), SpanCRF(scores, mask=mask, backend=backend)
        assert kl_divergence(p, q).item() == math.inf
        assert kl_divergence(q, p).item() == pytest.approx(0, abs=1e-9)

    def test_a_mask_shrinks_the_tensor_paths_work(self):
        class Counting(Log):
            terms = 0

            def sum(self, values):
                self.terms += values.numel()
                return super().sum(values)

        case, masked, full = make_case([60], 8, share=0.02), Counting(), Counting()
        case.crf("tensor").total(masked)
        replace(case, mask=None).crf("tensor").total(full)
        assert 10 * masked.terms < full.terms

    def test_required_spans_make_nothing_cubic(self):
        with LargestTensor() as largest:
            SpanCRF(torch.zeros(1, 50, 50), required=torch.ones(1, 50, 50, dtype=torch.bool))
        assert largest.size == 50 * 50

    @pytest.mark.parametrize(
        ("ask", "message"),
        [
            (lambda: SpanCRF(SCORES[:, :3]), r"\[batch, words, words\].*got \[2, 3, 4, 3\]"),
            (lambda: SpanCRF(SCORES[0, 0]), r"\[batch, words, words, labels\]"),
            (lambda: SpanCRF(SCORES[:, :0, :0]), "at least one word"),
            (lambda: SpanCRF(SCORES, mask=CHART), "tensor of bool, got torch.int64"),
            (lambda: SpanCRF(SCORES, mask=[True]), "tensor of bool, got list"),
            (lambda: SpanCRF(SCORES, mask=SCORES > 0), r"mask of shape \[2, 4, 4\]"),
            (lambda: SpanCRF(SCORES, required=CHART[None]), r"required of shape \[2, 4, 4\]"),
            (lambda: SpanCRF(SCORES, required=CHART + 3), r"from 0 to 2, got 3 at \[0, 0, 0\]"),
            (lambda: SpanCRF(SCORES).log_prob(CHART - 3), r"-2 \(any label\).*got -3"),
            (lambda: SpanCRF(SCORES).log_prob(CHART[0]), r"tree of shape \[2, 4, 4\]"),
            (lambda: kl_divergence(SpanCRF(SCORES), SpanCRF(SCORES[..., 0])), "words and labels"),
        ],
    )
    def test_wrong_arguments(self, ask, message):
        with pytest.raises(ValueError, match=message):
            ask()

    @backends
    def test_a_whole_tree_with_a_label_out_of_range(self, backend):
        crf = SpanCRF(SCORES, backend=backend)
        with pytest.raises(ValueError, match="from 0 to 2, got 3"):
            crf.log_prob(torch.where(crf.mode >= 0, 3, -1))
