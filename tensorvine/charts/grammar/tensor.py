"""The tensor back end: every query as the recurrence in some semiring, or as its gradient."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.gradients import need_gradient, recordable, recording, variable, widest_float
from tensorvine.charts.grammar.problem import GrammarFrame, GrammarScores, Nodes, WordMask
from tensorvine.charts.grammar.recurrence import LevelWeights, Recurrence
from tensorvine.semirings import KBest, Log, Max, Sample, Semiring

# Samples are drawn in rounds whose graphs hold about this many terms.
_TERMS_PER_ROUND = 1 << 23


def total(
    scores: GrammarScores,
    frame: GrammarFrame,
    semiring: Semiring,
    other: GrammarScores | None = None,
) -> Float[Tensor, "... batch"]:
    """Sum over derivations, in the widest float. `other` is for semirings that compare two."""
    scores, fault = _standard(scores, frame)
    if other is not None:
        other, other_fault = _standard(other, frame)
        pairs = zip(scores[:4], other[:4], strict=True)
        scores, fault = GrammarScores(*map(torch.stack, pairs)), fault + other_fault
    return semiring.lower(_recurrence(scores, frame, semiring).total()) + fault


def log_partition(scores: GrammarScores, frame: GrammarFrame) -> Float[Tensor, " batch"]:
    return total(scores, frame, Log())


def marginals(
    scores: GrammarScores, frame: GrammarFrame, semiring: Semiring | None = None
) -> tuple[Float[Tensor, " batch"], GrammarScores]:
    """Return the log partition and each part's expected count, both differentiable.

    In another semiring, return its total and that total's gradient.
    """
    connected = need_gradient(scores)
    with recording():
        parts = scores.map(lambda part: variable(part, connected=connected))
        totals = total(parts, _recordable(frame), semiring or Log())
        found = torch.autograd.grad(totals.sum(), parts.present(), create_graph=connected)
    # No gradient, not even NaN, may enter through a part that no derivation uses.
    zero = torch.stack([part[..., :0].sum() for part in scores.present()]).sum()
    result = GrammarScores(*(part.masked_fill(part == 0, 0) + zero for part in found))
    return totals if connected else totals.detach(), result


def best(scores: GrammarScores, frame: GrammarFrame) -> tuple[Float[Tensor, " batch"], Nodes]:
    totals, nodes = _marked(scores, frame, Max(), 1)
    return totals[0], nodes[0]


def k_best(
    scores: GrammarScores, frame: GrammarFrame, count: int
) -> tuple[Float[Tensor, "count batch"], Nodes]:
    """Return the `count` best derivations, best first, and their scores with no gradient."""
    return _marked(scores, frame, KBest(count), 1)


def sample(scores: GrammarScores, frame: GrammarFrame, draws: int) -> Nodes:
    terms = scores.binary.numel() * frame.words * frame.k**2
    step = max(1, _TERMS_PER_ROUND // max(1, terms))
    rounds = [frame.lengths.new_empty(0, len(frame.lengths), frame.most_nodes, 3)]
    for done in range(0, draws, step):
        rounds.append(_marked(scores, frame, Sample(), min(step, draws - done))[1])
    return torch.cat(rounds)


def _recordable(frame: GrammarFrame) -> GrammarFrame:
    mask = WordMask._make(map(recordable, frame.word_mask))
    return frame._replace(lengths=recordable(frame.lengths), word_mask=mask)


def _standard(
    scores: GrammarScores, frame: GrammarFrame
) -> tuple[GrammarScores, Float[Tensor, " batch"]]:
    """Return the scores in the widest float, and a term for the totals: NaN on a fault, else 0.

    A fault is a score of NaN or +inf. The term also ties every part to the result, which must give
    even an unused part a gradient.
    """
    words = scores.words.where(frame.inside_sentence()[..., None], -math.inf)
    scores = scores._replace(words=words).map(lambda part: part.to(widest_float(part.device)))
    rows = [part.flatten(1) for part in scores.present()]
    faulty = torch.stack([~(row < math.inf).all(1) for row in rows]).any(0)
    sums = torch.stack([row.where(faulty[:, None], 0).sum(1) for row in rows]).sum(0)
    fault = sums * torch.zeros_like(sums).masked_fill(faulty, math.nan)
    return scores.map(lambda part: part.where(part < math.inf, -math.inf)), fault


def _recurrence(scores: GrammarScores, frame: GrammarFrame, semiring: Semiring) -> Recurrence:
    zero = scores.root.new_full((*scores.root.shape[:-2], 1, 1), -math.inf)
    return Recurrence(scores.map(semiring.lift), semiring.lift(zero), frame, semiring)


def _marked(
    scores: GrammarScores, frame: GrammarFrame, semiring: Semiring, copies: int
) -> tuple[Tensor, Nodes]:
    """Return the totals and nodes of the derivations that a semiring's gradient marks."""
    with torch.no_grad():
        scores, fault = _standard(scores, frame)
    with recording():
        scores = scores.map(
            lambda part: variable(part, connected=False).expand(copies, *part.shape)
        )
        recurrence = _recurrence(scores, _recordable(frame), semiring)
        ranks = recurrence.total()
        found = []
        for rank in ranks if isinstance(semiring, KBest) else [ranks]:
            weights = [step.weights for step in recurrence.steps]
            marks = torch.autograd.grad(rank.sum(), weights, retain_graph=True)
            marks = tuple(mark.sum(0) if isinstance(semiring, KBest) else mark for mark in marks)
            found.append(_read_marks(recurrence.steps, marks, frame))
    totals = ranks.detach().flatten(0, -2) + fault
    return totals, torch.cat(found).where(totals.isfinite()[..., None, None], -1)


def _read_marks(steps: list[LevelWeights], marks: tuple[Tensor, ...], frame: GrammarFrame) -> Nodes:
    """Turn marks into nodes. Marks are [copies, cells, symbols], with at most one in a cell."""
    first, last = frame.spans()
    symbols = first.new_zeros(len(marks[0]), *first.shape, frame.levels)
    for (spans, level, _), mark in zip(steps, marks, strict=True):
        word, slot = frame.place(spans.first, spans.last)
        strength, symbol = mark.max(-1)
        # Added, as the spine's steps past the end of a short sentence share places with its cells.
        marked = (symbol + 1) * (strength > 0.5)
        symbols[:, spans.sentence, word, slot, frame.levels - 1 - level] += marked
    nodes = torch.stack(torch.broadcast_tensors(first[..., None], last[..., None], symbols - 1), -1)
    nodes = nodes.flatten(2, -2)
    nodes = torch.nn.functional.pad(nodes, (0, 0, 0, frame.most_nodes), value=-1)
    used = nodes[..., 2] >= 0
    key = (nodes[..., 0] * frame.words - nodes[..., 1]).where(used, frame.words**2)
    order = key.argsort(dim=-1, stable=True)[..., : frame.most_nodes, None]
    return nodes.where(used[..., None], -1).take_along_dim(order, -2)
