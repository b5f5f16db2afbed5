"""`VineCRF` keeps the guarantees of every layer, and some of its own."""

import math
from dataclasses import asdict
from typing import ClassVar

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

import tensorvine as tv
from tests.dispatch_modes import LargestTensor
from tests.distributions.guarantees import Example, Guarantees, backends
from tests.enumeration import make_case

RICH = {"labels": (2, 2), "valence": "first", "bigram": "shared"}
ARCS, ROOT = torch.zeros(2, 4, 3), torch.zeros(2, 4)


def build(arcs, root, k, dense, stop, first, tags, transitions, **options):
    options["valence"] = None if stop is None else tv.Valence(stop, first)
    options["root_bigram"] = None if tags is None else tv.RootBigram(tags, transitions)
    if dense:
        return tv.VineCRF.from_dense(arcs, root, k=k, **options)
    return tv.VineCRF(arcs, root, **options)


class TestVineCRF(Guarantees):
    cases: ClassVar = {
        "options": [{}, {"k": 3}, {"dense": True}, {"k": 3, "seed": 1, **RICH}, RICH],
        "wide_options": [{"k": 59}],
        "meta_options": [{"single_root": True, **RICH}],
        "dead_end": [
            (options, [("arcs", (1, 2)), ("root", (1, 2))])
            for options in (RICH, {"single_root": True})
        ],
        "fault": [
            ({"valence": "first"}, "arcs", (1, 2, 0)),
            ({"valence": "first"}, "root", (1, 4)),
            ({"valence": "first"}, "first", (1, 2, 3)),
            ({"valence": "first"}, "stop", (1, 0, 0, 0)),
        ],
        "query": ["log_partition", "marginals", "entropy", "max"],
    }

    def example(self, lengths, k=2, **options):
        return Example(build, asdict(make_case(lengths, k, **options)))

    def tree_shape(self, words):
        return (words,)

    def tied(self, backend):
        arcs, root = torch.zeros(1, 3, 5), torch.zeros(1, 3)
        return tv.VineCRF(arcs, root, single_root=False, backend=backend), 12

    def own_answers(self, layer):
        partial = layer.mode
        partial[:, ::2] = -1
        return {"partial": layer.log_prob(partial)}

    @backends
    def test_a_transposed_matrix_and_an_expanded_root(self, backend):
        scores, root = torch.randn(3, 7, 7).transpose(1, 2), torch.randn(7).expand(3, 7)
        found, expected = (
            tv.VineCRF.from_dense(*given, [7, 2, 5], single_root=True, backend=backend)
            for given in [(scores, root), (scores.contiguous(), root.contiguous())]
        )
        assert_close(self.answers(found), self.answers(expected))

    def test_forward_mode_counts_the_arcs_of_a_tree(self):
        with torch.autograd.forward_ad.dual_level():
            arcs = torch.autograd.forward_ad.make_dual(torch.randn(2, 5, 5), torch.ones(2, 5, 5))
            total = tv.VineCRF(arcs, torch.randn(2, 5), single_root=True).log_partition.sum()
            assert_close(torch.autograd.forward_ad.unpack_dual(total).tangent, torch.tensor(8.0))

    def test_there_is_no_divergence_from_another_kind_of_layer(self):
        with pytest.raises(NotImplementedError, match="VineCRF and a SpanCRF"):
            kl_divergence(self.example([3]).layer(), tv.SpanCRF(torch.zeros(1, 3, 3)))

    @backends
    def test_root_scores_computed_from_the_arcs(self, backend):
        def marginals(arcs):
            return tv.VineCRF(arcs, arcs.sum(-1), single_root=False, backend=backend).marginals.arcs

        arcs = torch.randn(1, 3, 3, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(marginals, arcs)
        assert torch.autograd.gradgradcheck(marginals, arcs, fast_mode=True)

    def test_kl_sees_a_forbidden_parse_however_rare(self):
        arcs, root = torch.zeros(1, 3000, 5), torch.zeros(1, 3000)
        arcs[..., 4] = -math.inf
        p = tv.VineCRF(arcs, root, single_root=True)
        q = tv.VineCRF(arcs, root.index_fill(1, torch.tensor(2999), -math.inf), single_root=True)
        assert kl_divergence(p, q).item() == math.inf
        assert kl_divergence(q, p).item() == pytest.approx(0)

    def test_a_count_past_float64_is_infinite(self):
        arcs = torch.zeros(1, 700, 7)
        arcs[:, ::5, 0] = -math.inf
        assert tv.VineCRF(arcs, torch.zeros(1, 700), single_root=False).count.item() == math.inf

    @pytest.mark.parametrize("backend", ["tensor", "cpu"])
    def test_a_narrow_band_makes_nothing_quadratic(self, backend):
        case = make_case([100], 2, valence="first").differentiable()
        with LargestTensor() as largest:
            self.answers(case.vine(backend))["log_partition"].sum().backward()
        assert largest.size <= 100 * 20

    def test_a_narrow_bound_on_dense_scores_makes_nothing_quadratic(self):
        scores, root = torch.randn(1, 300, 300, 2), torch.randn(1, 300, 2)
        with LargestTensor() as largest:
            vine = tv.VineCRF.from_dense(scores, root, k=2, single_root=False)
            assert vine.log_prob(vine.mode) < 0
        assert largest.size <= 300 * 20

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"arcs": torch.zeros(2, 4, 4)}, r"\[batch, words, 2k\+1\].*got \[2, 4, 4\]"),
            ({"arcs": torch.zeros(4, 3)}, r"\[batch, words, 2k\+1\]"),
            ({"arcs": torch.zeros(2, 0, 3)}, "at least one word"),
            ({"root": torch.zeros(2, 5)}, r"root of shape \[2, 4\], got \[2, 5\]"),
            ({"arcs": torch.zeros(2, 4, 3, 2), "root": torch.zeros(2, 4, 3)}, r"\[2, 4, 2\]"),
            ({"root": ROOT.to("meta")}, "root on cpu"),
            ({"single_root": None}, "True or False"),
            ({"valence": tv.Valence(torch.zeros(2, 4, 2))}, r"stop of shape \[2, 4, 2, 2\]"),
            ({"valence": torch.zeros(2, 4, 2, 2)}, "to be a tensorvine.Valence"),
            ({"valence": tv.Valence(torch.zeros(2, 4, 2, 2), ROOT)}, r"first of shape \[2, 4, 3\]"),
            (
                {"root_bigram": tv.RootBigram(ROOT.long() + 2, torch.zeros(3, 3))},
                "from 0 to 1, got 2",
            ),
            ({"root_bigram": tv.RootBigram(ROOT.long(), torch.zeros(2, 3))}, r"shape \[3, 3\]"),
        ],
    )
    def test_wrong_arguments(self, change, message):
        with pytest.raises(ValueError, match=message):
            tv.VineCRF(**{"arcs": ARCS, "root": ROOT, "single_root": True, **change})

    @pytest.mark.parametrize(
        ("ask", "message"),
        [
            (lambda vine: vine.log_prob(ROOT.long() + 5), r"heads from -1 .* got 5 at \[0, 0\]"),
            (lambda vine: vine.log_prob(ROOT.long()[0]), r"heads of shape \[2, 4\]"),
            (lambda vine: vine.log_prob(ROOT.long(), ROOT.long()), "label axis"),
            (lambda vine: vine.mode_labels, "label axis"),
            (
                lambda vine: vine.from_dense(ARCS, ROOT, single_root=True),
                r"\[batch, words, words\]",
            ),
            (
                lambda vine: vine.from_dense(torch.zeros(2, 4, 4), ROOT, k=-1, single_root=True),
                "k to be",
            ),
        ],
    )
    def test_wrong_questions(self, ask, message):
        with pytest.raises(ValueError, match=message):
            ask(tv.VineCRF(ARCS, ROOT, single_root=True))

    def test_single_root_has_no_default(self):
        with pytest.raises(TypeError, match="single_root"):
            tv.VineCRF(ARCS, ROOT)
