"""Fits given heads to a vine chart, and puts back those that the chart cannot hold."""

import math
from collections.abc import Sequence

import torch

from tensorvine.charts.vine import ops, parses
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.parsers.dependency.base import ArcScores, Heads, padded
from tensorvine.treebank import Sentence
from tensorvine.treebank.transforms import find_cycle, rooted_words

GivenHeads = Sequence[int | None]


def fitted(heads: GivenHeads, k: int | None, *, single_root: bool) -> list[int | None]:
    """Keep the heads that the nearest vine parse has too, and make the others None.

    So arcs longer than k go, and under `single_root` all roots but one, and as few as can be of
    the arcs that cross. The heads must have no cycle.
    """
    if all(head is None for head in heads):
        return list(heads)
    nearest = nearest_parse(heads, k, single_root=single_root)
    return [head if head == own else None for head, own in zip(heads, nearest, strict=True)]


def nearest_parse(heads: GivenHeads, k: int | None, *, single_root: bool) -> list[int]:
    words = len(heads)
    frame = VineFrame(torch.tensor([words]), min(k or words, words - 1), single_root)
    free = VineScores(torch.zeros(1, words, 2 * frame.k + 1), torch.zeros(1, words, 1))
    given = padded([heads], free.arcs)
    arcs = parses.constrained(free, frame, given, None).arcs.clamp_min(-1)
    # A root is worth more than all the arcs, and a word with a head never becomes one.
    root = (words * (given == 0)).float().where(given <= 0, -math.inf)
    return ops.best(VineScores(arcs, root[..., None]), frame, "cpu")[1][0].tolist()


def held_to_given(scores: ArcScores, sentences: list[Sentence]) -> ArcScores:
    """Forbid the rivals of each given head that the chart can hold."""
    frame = scores.frame
    kept = [fitted(own.heads, frame.k, single_root=frame.single_root) for own in sentences]
    free = VineScores(scores.arcs, scores.root[..., None])
    arcs = parses.constrained(free, frame, padded(kept, scores.root), None).arcs
    attached = padded([own.heads for own in sentences], scores.root) > 0
    return scores._replace(arcs=arcs, root=scores.root.masked_fill(attached, -math.inf))


def with_all_given(scores: ArcScores, found: Heads, sentences: list[Sentence]) -> Heads:
    """Put back the given arcs that cross or are too long, and mend any cycle that they close."""
    rows = []
    for row, (own, sentence) in enumerate(zip(found.tolist(), sentences, strict=True)):
        given = sentence.heads
        heads = [mine if head is None else head for head, mine in zip(given, own, strict=False)]
        while own[0] >= 0 and (cycle := find_cycle(heads)):
            free = [word for word in cycle if given[word - 1] is None]
            word, head = _best_way_out(scores, row, free, rooted_words(heads))
            heads[word - 1] = head
        rows.append(heads)
    return padded(rows, found)


def _best_way_out(
    scores: ArcScores, row: int, words: list[int], heads: list[int]
) -> tuple[int, int]:
    """Choose the best arc from one of the heads to one of the words; failing that, the shortest."""
    k, device = scores.frame.k, scores.arcs.device
    word, head = torch.tensor(words, device=device)[:, None], torch.tensor(heads, device=device)
    if scores.dense:
        arcs = scores.arcs[row, head - 1, word - 1]
    else:
        arcs = scores.arcs[row, word - 1, (k + head - word).clamp(0, 2 * k)]
    lengths = (head - word).abs()
    best = arcs.where(lengths <= k, -math.inf).argmax() if lengths.min() <= k else lengths.argmin()
    return words[int(best) // len(heads)], heads[int(best) % len(heads)]
