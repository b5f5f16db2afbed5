"""`GrammarCRF` keeps the guarantees of every layer, and some of its own."""

import copy
import math
import pickle
from functools import partial
from typing import ClassVar

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

import tensorvine as tv
from tensorvine.charts.grammar.indexes import rule_index, rule_lookups
from tests.dispatch_modes import DevicesUsed, LargestTensor
from tests.distributions.guarantees import Example, Guarantees, backends
from tests.grammar_enumeration import PARTS

RULES = [[0, 0, 1], [1, 0, 0], [1, 1, 2], [2, 0, 1], [2, 1, 2], [0, 1, 1]]
GRAMMAR = tv.Grammar(3, RULES, [[1, 0], [1, 1]], incomplete=1, unary_depth=2)


def make_scores(words=5, dtype=torch.float64, scale=1, batch=2):
    shapes = [(batch, words, 2), (batch, 6), (2,), (2,)]
    return {
        name: (scale * torch.randn(shape)).to(dtype).requires_grad_()
        for name, shape in zip(PARTS, shapes, strict=True)
    }


def make(scores, backend="auto", lengths=(5, 3), **options):
    return tv.GrammarCRF(GRAMMAR, lengths=lengths, backend=backend, **scores, **options)


class TestGrammarCRF(Guarantees):
    cases: ClassVar = {
        "options": [{}, {"mask": "cells"}, {"mask": "words", "max_width": 3}, {"max_width": 2}],
        "wide_options": [{}],
        "meta_options": [{"mask": "words", "max_width": 3}],
        "dead_end": [({}, [("words", 1)]), ({}, [("binary", 1)])],
        "fault": [({}, "words", (1, 2, 0)), ({}, "words", 1), ({}, "binary", 1)],
        "query": ["log_partition", "marginals", "span_marginals", "entropy", "max"],
    }
    always_ties = True
    listable_lengths = (2, 1)

    def example(self, lengths, *, scale=1, forbidden=0, mask=None, max_width=None):
        batch, words = len(lengths), max(lengths)
        scores = make_scores(words, scale=scale, batch=batch)
        scores = {name: part.detach() for name, part in scores.items()}
        if forbidden:
            scores["words"][:, 1, 0] = scores["binary"][:, 1] = scores["unary"][1] = -math.inf
        for sentence, length in enumerate(lengths):
            scores["words"][sentence, length:] = math.nan
        masks = {
            None: None,
            "cells": torch.ones(batch, words, words, dtype=torch.bool),
            "words": tv.WordMask(*torch.ones(3, batch, words, dtype=torch.bool)),
        }
        frame = {"lengths": lengths, "mask": masks[mask], "max_width": max_width}
        return Example(partial(tv.GrammarCRF, GRAMMAR), scores | frame)

    def tree_shape(self, words):
        return (2 * words - 1) * 3, 3

    def tied(self, backend):
        options = {"binary": torch.zeros(1), "root": torch.zeros(1), "backend": backend}
        return tv.GrammarCRF(tv.Grammar(1, [[0, 0, 0]]), torch.zeros(1, 4, 1), **options), 5

    def own_answers(self, layer):
        return {"spans": layer.span_marginals}

    @backends
    @pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
    def test_an_open_mask_made_without_gradients_changes_nothing(self, backend, mode):
        scores = make_scores()
        expected = self.answers(make(scores, backend, max_width=3))
        with mode():
            cells = torch.ones(2, 5, 5, dtype=torch.bool)
            for mask in (cells, tv.WordMask(*cells.unbind(1)[:3])):
                assert_close(self.answers(make(scores, backend, max_width=3, mask=mask)), expected)

    @backends
    def test_a_grammar_with_no_rules(self, backend):
        options = {"binary": torch.zeros(0), "root": torch.ones(1), "backend": backend}
        bare = self.answers(
            tv.GrammarCRF(tv.Grammar(1, []), torch.ones(2, 2, 1), [1, 2], **options)
        )
        assert bare["max"].tolist() == bare["log_partition"].tolist() == [2, -math.inf]

    @backends
    def test_a_grammar_first_used_in_inference_mode_can_still_train(self, backend):
        grammar, scores = copy.deepcopy(GRAMMAR), make_scores()
        with torch.inference_mode():
            self.answers(tv.GrammarCRF(grammar, **scores, backend=backend))
        layer = tv.GrammarCRF(grammar, **scores, backend=backend)
        layer.log_prob(layer.mode).sum().backward()
        assert scores["binary"].grad.any()

    @backends
    def test_large_float32_scores_are_summed_in_float64(self, backend):
        scores = make_scores(dtype=torch.float32, scale=1000)
        expected = self.answers(
            make({name: part.double() for name, part in scores.items()}, "tensor")
        )
        found = self.answers(make(scores, backend))
        for name in ("inside alone", "log_partition", "marginals", "max", "log_prob", "entropy"):
            assert_close(found[name], expected[name], check_dtype=False, rtol=1e-6, atol=1e-5)

    @backends
    def test_nan_outweighs_forbidden_unary_rules_in_the_divergence(self, backend):
        scores = make_scores()
        broken = {
            **scores,
            "words": scores["words"] * math.nan,
            "unary": scores["unary"] - math.inf,
        }
        assert kl_divergence(make(scores, backend), make(broken, backend)).isnan().all()

    def test_a_grammar_can_be_pickled(self):
        scores = make_scores()
        expected = make(scores).log_partition
        copied = pickle.loads(pickle.dumps(GRAMMAR))
        assert_close(tv.GrammarCRF(copied, lengths=(5, 3), **scores).log_partition, expected)

    @pytest.mark.parametrize("backend", ["tensor", "cpu"])
    def test_a_narrow_band_makes_nothing_quadratic(self, backend):
        words = 120
        with LargestTensor() as largest:
            layer = make(make_scores(words), backend, (words, 7), max_width=2)
            layer.log_prob(layer.mode).sum().backward()
        assert largest.size <= 100 * words

    def test_the_tensor_path_gathers_open_cells(self):
        def largest(mask):
            with LargestTensor() as seen:
                assert (
                    make(make_scores(40), "tensor", (40, 40), mask=mask)
                    .log_partition.isfinite()
                    .all()
                )
            return seen.size

        anywhere = torch.ones(2, 40, dtype=torch.bool)
        assert (
            largest(tv.WordMask(anywhere, torch.arange(40).expand(2, 40) == 39, anywhere))
            < largest(None) / 1.4
        )

    @pytest.mark.parametrize("side", ["left", "right"])
    def test_the_tensor_path_makes_nothing_on_another_device(self, side):
        grammar = tv.Grammar(3, [[0, 0, 1], [2, 1, 0]], [[1, 0]], incomplete=1, binarisation=side)
        shapes = [(2, 3, 2), (2, 2), (1,), (2,)]
        scores = {
            name: torch.zeros(shape, device="meta", requires_grad=True)
            for name, shape in zip(PARTS, shapes, strict=True)
        }
        cells = torch.ones(2, 3, 3, dtype=torch.bool, device="meta")
        mask = cells if side == "left" else tv.WordMask(*cells.unbind(1))
        layer = tv.GrammarCRF(grammar, lengths=[3, 2], **scores, mask=mask, max_width=2)
        # The grammar's indexes start on the host, once.
        for index in (rule_index, rule_lookups):
            grammar._index(index, cells.device)
        with DevicesUsed() as used:
            (layer.log_partition + layer.max + layer.marginals.root.sum(1)).sum().backward()
        assert used.devices == {"meta"}

    def test_a_word_mask_equals_its_cells(self):
        scores, mask = make_scores(), tv.WordMask(*(torch.rand(3, 2, 5) < 0.8))
        assert_close(
            self.answers(make(scores, mask=mask)),
            self.answers(make(scores, mask=mask.cells("right"))),
        )
        mask = tv.WordMask(*torch.tensor([[[1, 0, 0]], [[0, 0, 1]], [[0, 1, 0]]]).bool())
        assert mask.cells("left").tolist() == [[[1, 1, 2], [0, 2, 0], [0, 0, 1]]]
        assert mask.spans("right").int().tolist() == [[[1, 0, 1], [0, 1, 1], [0, 0, 1]]]

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"words": torch.zeros(2, 5)}, r"words of shape \[batch, words, tags\]"),
            ({"words": torch.zeros(2, 5, 3)}, "from 1 to 2 tags"),
            ({"binary": torch.zeros(5)}, r"binary of shape \[6\] or \[2, 6\]"),
            ({"unary": None}, "scores for the 2 unary rules"),
            ({"root": torch.zeros(3)}, r"root of shape \[2\] or \[2, 2\]"),
            ({"root": torch.zeros(2, device="meta")}, "root on cpu"),
            ({"max_width": 0}, "max_width to be None or at least 1"),
            ({"mask": torch.ones(2, 5, 5)}, "mask to be a tensor of bool or of Cell values"),
            ({"mask": torch.full((2, 5, 5), 3)}, r"0 \(closed\), 1 \(partial\) or 2"),
            ({"mask": torch.ones(2, 5).bool()}, r"mask of shape \[2, 5, 5\]"),
            (
                {"mask": tv.WordMask(*torch.ones(3, 2, 5).long())},
                "mask.begin to be a tensor of bool",
            ),
        ],
    )
    def test_wrong_arguments(self, change, message):
        with pytest.raises(ValueError, match=message):
            tv.GrammarCRF(GRAMMAR, **{**make_scores(), **change})

    @pytest.mark.parametrize(
        ("ask", "message"),
        [
            (
                lambda x: x.log_prob(torch.zeros(2, 9).long()),
                r"nodes of shape \[..., 2, nodes, 3\]",
            ),
            (lambda x: x.log_prob(torch.full((2, 9, 3), 3)), "symbols below 3"),
            (lambda x: x.max_marginal(2), "threshold to be a number from 0 to 1"),
            (
                lambda x: kl_divergence(x, make(make_scores(), max_width=2)),
                "same lengths, mask and",
            ),
            (lambda x: tv.Grammar(2, [[0, 1]]), r"integers of shape \[rules, 3\]"),
            (
                lambda x: tv.Grammar(2, [[0, 1, 2]]),
                r"symbols from 0 to 1, got \[0, 1, 2\] in row 0",
            ),
            (lambda x: tv.Grammar(2, [[0, 0, 0], [0, 0, 0]]), "that all differ, got .* in row 1"),
            (lambda x: tv.Grammar(2, [[0, 1, 0]], incomplete=1), "as a parent or right child"),
            (lambda x: tv.Grammar(2, [], [[0, 1]], incomplete=1), "only in binary ones"),
            (lambda x: tv.Grammar(2, [], [[0, 1], [1, 0]]), "unary_depth, as the unary rules have"),
            (lambda x: tv.Grammar(2, [], binarisation="head"), "'left' or 'right'"),
        ],
    )
    def test_wrong_questions_and_grammars(self, ask, message):
        with pytest.raises(ValueError, match=message):
            ask(make(make_scores()))

    def test_unary_rules_without_a_cycle_stack_freely(self):
        assert tv.Grammar(4, [], [[3, 2], [2, 1], [1, 0], [3, 0]]).unary_depth == 3

    def test_a_grammar_cannot_change(self):
        with pytest.raises(AttributeError, match="unary_depth cannot change"):
            GRAMMAR.unary_depth = 0
