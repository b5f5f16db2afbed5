"""The sum behind entropy and KL divergence, for layers whose scores come in several parts."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.grammar import problem as grammar
from tensorvine.charts.vine import problem as vine

Scores = vine.VineScores | grammar.GrammarScores


def expected_score(found: Scores, scores: Scores) -> Float[Tensor, " batch"]:
    """Under the marginals `found`, leaving out forbidden parts."""
    pairs = zip(found.present(), scores.present(), strict=True)
    sums = [
        (mass * part.masked_fill(part == -math.inf, 0)).flatten(1).sum(1) for mass, part in pairs
    ]
    return torch.stack(sums).sum(0)
