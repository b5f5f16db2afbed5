"""The taggers' Markov chains, against enumeration."""

import itertools

import pytest
import torch
from torch.testing import assert_close

from tensorvine.constraints import chains


def enumerated(factors, order):
    """Every tagging of one sentence, and its log probability."""
    taggings = list(itertools.product((0, 1), repeat=len(factors)))

    def score(tags):
        digits = "0" * order + "".join(map(str, tags))
        return sum(row[int(digits[at : at + order + 1], 2)] for at, row in enumerate(factors))

    return torch.tensor(taggings).bool(), torch.stack(list(map(score, taggings))).log_softmax(0)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("lengths", [[1], [2, 1], [5, 1, 4, 2], [3, 6]])
@pytest.mark.parametrize("scale", [1, 30])
def test_likelihood_and_ratios(order, lengths, scale):
    shape = len(lengths), max(lengths), 2 ** (order + 1)
    factors = (scale * torch.randn(shape, dtype=torch.float64)).requires_grad_()
    tags = torch.rand(shape[:2]) < 0.5
    found = chains.log_likelihood(factors, tags, torch.tensor(lengths))
    with torch.inference_mode():
        ratios = chains.score_ratios(factors.clone(), torch.tensor(lengths))
    expected = []
    for row, length in enumerate(lengths):
        taggings, log_probs = enumerated(factors[row, :length], order)
        expected.append(log_probs[(taggings == tags[row, :length]).all(1)][0])
        for word, yes in enumerate(taggings.T):
            ratio = log_probs[~yes].logsumexp(0) - log_probs[yes].logsumexp(0)
            assert_close(ratios[row, word], ratio.detach())
    expected = torch.stack(expected)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(each.sum(), factors) for each in (found, expected)))
