"""Markov chains of yes-or-no tags, of order 0, 1 or 2.

Factors are [chains, words, 2 ** (order + 1)]: one for each word's tag together with the `order`
before it, read as a binary number whose last digit is the word's own. Tags before the first word
are 0.

Torch-struct's chains are of order 1, so its state here is a block of `order` words. Trigrams then
need no forbidden transition, for which it would have to use a large negative number.
"""

import math
from functools import cache
from importlib import import_module
from typing import Any

import torch
from einops import rearrange, reduce
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorvine.charts.gradients import recording, variable, widest_float

Factors = Float[Tensor, "chains words ngrams"]


@cache
def _linear_chain() -> Any:
    # Torch-struct declares no constraints, which current torch takes for a fault.
    chain = import_module("torch_struct").LinearChainCRF
    return type("LinearChainCRF", (chain,), {"arg_constraints": {}})


def _order(factors: Factors) -> int:
    return factors.shape[2].bit_length() - 2


def _edges(
    factors: Factors, lengths: Int[Tensor, " chains"]
) -> Float[Tensor, "chains blocks to from"]:
    """Return the scores of the transitions between blocks, as torch-struct takes them."""
    order, device = _order(factors), factors.device
    word = torch.arange(factors.shape[1], device=device)
    ngram = torch.arange(factors.shape[2], device=device)
    known = ngram & (2 << word.clamp_max(order)[:, None]) - 1
    factors = factors.take_along_dim(known[None], 2).where((word < lengths[:, None])[..., None], 0)
    factors = pad(factors, (0, 0, 0, -len(word) % order))
    blocks = rearrange(factors, "chain (block word) ngram -> word chain block ngram", word=order)
    state = torch.arange(2**order, device=device)
    both = state << order | state[:, None]
    within = [blocks[at, :, :, both >> (order - 1 - at) & ngram[-1]] for at in range(order)]
    return torch.stack(within).sum(0)


def log_likelihood(
    factors: Factors, tags: Bool[Tensor, "chains words"], lengths: Int[Tensor, " chains"]
) -> Float[Tensor, " chains"]:
    order, words = _order(factors), factors.shape[1]
    inside = torch.arange(words, device=tags.device) < lengths[:, None]
    ngrams = sum(pad(tags.long(), (back, 0))[:, :words] << back for back in range(order + 1))
    chosen = factors.take_along_dim(torch.as_tensor(ngrams)[..., None], 2)[..., 0]
    own = chosen.where(inside, 0).sum(1)
    if order == 0:
        return own - factors.logsumexp(2).where(inside, 0).sum(1)
    edges = _edges(factors, lengths)
    # Each word outside the sentence has no factor, so its free tag doubles the partition.
    free = order * (edges.shape[1] + 1) - lengths
    return own - _linear_chain()(edges).partition + free * math.log(2)


def score_ratios(
    factors: Factors, lengths: Int[Tensor, " chains"]
) -> Float[Tensor, "chains words"]:
    """Return each word's marginal log p(no) - log p(yes), with no gradient."""
    order = _order(factors)
    if order == 0:
        return (factors[..., 0] - factors[..., 1]).detach()
    edges = _edges(factors.detach().to(widest_float(factors.device)), lengths)
    with recording():
        states = _linear_chain()(variable(edges, connected=False)).marginals.detach().sum(3)
    # A state's binary digits are its block's tags. Each word's marginal sums out the others.
    summed = "chain block (before tag after) -> chain block tag"
    marginals = [reduce(states, summed, "sum", before=2**at, tag=2) for at in range(order)]
    by_word = rearrange(marginals, "word chain block tag -> chain (block word) tag")
    no, yes = by_word[:, : factors.shape[1]].log().unbind(2)
    return (no - yes).to(factors.dtype)
