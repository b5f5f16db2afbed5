"""Entropy and KL divergence, from marginals.

Each is a small difference of large sums, so both are computed in the widest float.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.gradients import widest_float
from tensorvine.charts.grammar import ops
from tensorvine.charts.grammar.problem import GrammarScores
from tensorvine.distributions.expectation import expected_score
from tensorvine.distributions.grammar.inputs import Inputs
from tensorvine.distributions.values import check_same


def support(scores: GrammarScores) -> GrammarScores:
    """0 for every part that is allowed, which makes all derivations equally likely."""
    return scores.map(lambda part: part.masked_fill(part.isfinite(), 0))


def entropy(inputs: Inputs, backend: str) -> Float[Tensor, " batch"]:
    scores = _wide(inputs)
    totals, found = ops.marginals(scores, inputs.frame, backend)
    return (totals - expected_score(found, scores)).masked_fill(totals == -math.inf, 0)


def divergence(p: Inputs, q: Inputs, backend: str) -> Float[Tensor, " batch"]:
    check_comparable(p, q)
    p_scores, q_scores = _wide(p), _wide(q)
    p_totals, found = ops.marginals(p_scores, p.frame, backend)
    q_totals = ops.log_partition(q_scores, q.frame, backend)
    result = expected_score(found, p_scores) - p_totals - expected_score(found, q_scores) + q_totals
    with torch.no_grad():
        # A derivation that q forbids may be too unlikely to show in the marginals, so search.
        pairs = zip(support(p_scores).present(), q_scores.present(), strict=True)
        offences = GrammarScores(*(allowed + (part == -math.inf) for allowed, part in pairs))
        escapes = (ops.best(offences, p.frame, backend)[0] > 0) & ~q_totals.isnan()
    return result.masked_fill(escapes, math.inf).masked_fill(p_totals == -math.inf, 0)


def check_comparable(p: Inputs, q: Inputs) -> None:
    if p.frame.grammar is not q.frame.grammar or p.given.words.shape != q.given.words.shape:
        raise ValueError("expected two distributions with one Grammar and words of one shape")
    wanted = "two distributions with the same lengths, mask and max_width"
    check_same(p.frame.lengths, q.frame.lengths, wanted)
    sentence = torch.arange(len(p.frame.lengths), device=p.frame.lengths.device)[:, None, None]
    p_cells, q_cells = (frame.states(sentence, *frame.spans()) for frame in (p.frame, q.frame))
    check_same(p_cells, q_cells, wanted)


def _wide(inputs: Inputs) -> GrammarScores:
    scores = inputs.scores(widest_float(inputs.frame.lengths.device))
    return scores._replace(words=scores.words.where(inputs.frame.inside_sentence()[..., None], 0))
