"""Each layer as a function of plain tensors, with random inputs of any size."""

import math
from itertools import product

import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import tensorvine as tv

LABELS = 3
RULES = list(product((2, 3), range(3), range(4))), [(2, 0), (2, 1)]
GRAMMAR = tv.Grammar(4, *RULES, incomplete=1)


def scores(*shape):
    return torch.randn(shape, requires_grad=True)


def ragged(batch, words):
    return torch.arange(words, words - batch, -1).clamp_min(1)


class Vine:
    @staticmethod
    def inputs(batch, words):
        return (
            scores(batch, words, words, LABELS),
            scores(batch, words, LABELS),
            ragged(batch, words),
        )

    @staticmethod
    def layer(arcs, root, lengths, **options):
        return tv.VineCRF.from_dense(arcs, root, lengths, single_root=True, **options)

    @staticmethod
    def gold(vine):
        return vine.sample(), torch.randint(LABELS, vine.mode.shape)


class RichVine:
    @staticmethod
    def inputs(batch, words):
        sizes = [(words, 5), (words,), (words, 2, 2), (words, 5), (3, 3)]
        return *(scores(batch, *size) for size in sizes), torch.randint(2, (batch, words))

    @staticmethod
    def layer(arcs, root, stop, first, transitions, tags, **options):
        models = {
            "valence": tv.Valence(stop, first),
            "root_bigram": tv.RootBigram(tags, transitions),
        }
        return tv.VineCRF(arcs, root, single_root=False, **models, **options)

    @staticmethod
    def gold(vine):
        return (vine.sample().index_fill(1, torch.tensor(0), -1),)


class Span:
    @staticmethod
    def inputs(batch, words):
        mask = (torch.rand(batch, words, words) < 0.6) | torch.eye(words, dtype=torch.bool)
        mask[:, 0] = True
        given = torch.randn(batch, words, words, LABELS).masked_fill(~mask[..., None], math.nan)
        return given.requires_grad_(), ragged(batch, words), mask

    @staticmethod
    def layer(given, lengths, mask, **options):
        return tv.SpanCRF(given, lengths, mask=mask, **options)

    @staticmethod
    def gold(spans):
        return (spans.sample(),)


class Rules:
    @staticmethod
    def inputs(batch, words):
        weights = scores(batch, words, 2), scores(24), scores(2), scores(3)
        return *weights, ragged(batch, words), torch.rand(batch, words) < 0.7

    @staticmethod
    def layer(words, binary, unary, root, lengths, begin, grammar=GRAMMAR, **options):
        begin = begin | (torch.arange(begin.shape[1], device=begin.device) == 0)
        mask = tv.WordMask(begin, torch.ones_like(begin), torch.ones_like(begin))
        return tv.GrammarCRF(
            grammar, words, lengths, binary=binary, unary=unary, root=root, mask=mask, **options
        )

    @staticmethod
    def gold(trees):
        return (trees.sample(),)


def example(kind, batch, words):
    inputs = kind.inputs(batch, words)
    return inputs, kind.gold(kind.layer(*inputs))


def outcome(function, inputs, *others):
    """The answers, and the gradients of a random sum of them."""
    answers = tree_leaves(function(inputs, *others))
    draws = torch.Generator().manual_seed(0)
    loss = sum(
        (answer * torch.randn(answer.shape, generator=draws)).sum()
        for answer in answers
        if answer.requires_grad
    )
    assert loss.isfinite()
    return answers, torch.autograd.grad(loss, [part for part in inputs if part.requires_grad])


def assert_same(found, expected, *arguments):
    assert_close(outcome(found, *arguments), outcome(expected, *arguments), atol=1e-4, rtol=1e-4)
