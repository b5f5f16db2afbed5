"""Decodes with the arc-contraction cascade, over each word's few likeliest heads.

A sentence that the cascade cannot parse falls back to the chart.
"""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.vine.problem import keep, open_slots, open_words
from tensorvine.contraction import Cascade, LimitError, Parse
from tensorvine.parsers.dependency.base import ArcScores, Heads
from tensorvine.parsers.dependency.decoding import ChartSearch
from tensorvine.parsers.neural.config import NeuralConfig

# Each word's band, and then its root score.
Choices = Float[Tensor, "batch words slots+1"]

MOST_HEADS = 12
RelationScores = Callable[[Heads], Float[Tensor, "batch words relations"]]

FALLBACKS = ("too_few_levels", "too_large", "unsatisfied")
# A user's constraints may need heads that the model thinks unlikely.
_LOOSER = 1e-3
_ROUNDING = 1e-3  # of a tree's score, for each word


class Candidates(NamedTuple):
    """A pruned one has the score -inf."""

    heads: Int[Tensor, "batch words candidates"]
    scores: Float[Tensor, "batch words candidates"]
    movable: Bool[Tensor, "batch words candidates"]  # may leave the first plane


def joined(arcs: Float[Tensor, "batch words slots"], root: Float[Tensor, "batch words"]) -> Choices:
    return torch.cat([arcs, root[..., None]], 2)


def choices_of(chart: ArcScores) -> Choices:
    frame, words = chart.frame, chart.root.shape[1]
    arcs = keep(chart.arcs, open_slots(frame, words))
    return joined(arcs, keep(chart.root, open_words(frame, words)))


def slots_of(heads: Heads, k: int) -> Int[Tensor, "batch words"]:
    """Find each head's place among the choices. Padding takes the root's place."""
    slots = k + heads - torch.arange(1, heads.shape[1] + 1, device=heads.device)
    return slots.where(heads > 0, 2 * k + 1)


def pruned(
    choices: Choices, chances: Choices, moving: Choices | None, surely: Heads, threshold: float
) -> Candidates:
    """Keep each word's likeliest heads that reach the threshold, and its head in `surely`.

    `moving` is each arc's chance when arcs may cross. A threshold of 0 prunes nothing.
    """
    k = (choices.shape[2] - 2) // 2
    chances = chances if moving is None else torch.maximum(chances, moving)
    chances = chances.scatter(2, slots_of(surely, k)[..., None], math.inf)
    chances = chances.where(choices.isfinite(), -1)
    most = max(1, int((chances >= threshold).sum(2).max()))
    chances, slots = chances.topk(min(most, MOST_HEADS) if threshold else most)
    heads = slots - k + torch.arange(1, choices.shape[1] + 1)[:, None]
    kept = chances >= threshold
    movable = torch.zeros_like(kept) if moving is None else moving.gather(2, slots) >= threshold
    heads = heads.where(kept & (slots <= 2 * k), 0)
    return Candidates(heads, choices.gather(2, slots).where(kept, -math.inf), movable)


def new_cascade(config: NeuralConfig, relations: Sequence[str], tag_set: Sequence[str]) -> Cascade:
    if config.planes > 1 and not config.crossing:
        message = "this model was trained without crossing=true, so crossing arcs will be poor"
        warnings.warn(message, stacklevel=1)
    return Cascade(
        single_root=config.single_root,
        levels=config.levels,
        planes=config.planes,
        require=config.require,
        forbid=config.forbid,
        relations=relations,
        tag_set=tag_set,
        most_arcs=config.most_arcs,
    )


class CascadeSearch(ChartSearch):
    """`counts` gets the sentences that fall back to the chart, by cause.

    With several planes, probabilities are those of each word choosing its head alone.
    """

    def __init__(
        self,
        config: NeuralConfig,
        cascade: Cascade,
        counts: Counter[str],
        tags: Sequence[Sequence[str]],
        relation_scores: RelationScores,
        scores: ArcScores,
    ) -> None:
        super().__init__(scores)
        self._config, self._cascade, self._counts = config, cascade, counts
        self._tags, self._relation_scores = tags, relation_scores
        self._choices = choices_of(scores)
        self._constrained = cascade.constraint.acceptor is not None
        # The relations that the constraints chose, by a sentence's row and then its heads.
        self._labels: dict[tuple[int, ...], list[str]] = {}

    @cached_property
    def _alone(self) -> Choices | None:
        return self._choices.softmax(2).nan_to_num(0) if self._config.planes > 1 else None

    def marginals(self) -> tuple[Tensor, Tensor]:
        if self._alone is None:
            return self.vine.marginals
        return self._alone[..., :-1], self._alone[..., -1]

    def best(self) -> Heads:
        return self._ranked(1)[1][0]

    def k_best(self, k: int) -> tuple[Float[Tensor, "k batch"], Int[Tensor, "k batch words"]]:
        scores, heads = self._ranked(k)
        if self._alone is None:
            return scores - self.vine.log_partition, heads
        return scores - self._choices.logsumexp(2).nan_to_num(neginf=0).sum(1), heads

    def relations(self, heads: Heads) -> dict[int, list[str]]:
        rows = enumerate(zip(heads.tolist(), self.scores.lengths, strict=True))
        trees = ((row, *own[:length]) for row, (own, length) in rows)
        return {tree[0]: self._labels[tree] for tree in trees if tree in self._labels}

    def _ranked(self, k: int) -> tuple[Float[Tensor, "k batch"], Int[Tensor, "k batch words"]]:
        vine = self.vine
        ranked = vine.topk(k) if k > 1 else (vine.max[None], vine.mode[None])
        scores, heads = (part.clone().numpy() for part in ranked)
        for row, parses in self._parses(k).items():
            scores[:, row], heads[:, row] = -math.inf, -1
            for rank, (own, labels, score) in enumerate(parses):
                scores[rank, row], heads[rank, row, : len(own)] = score, own
                if labels:
                    self._labels[row, *own] = labels
        return torch.from_numpy(scores), torch.from_numpy(heads)

    def _parses(self, k: int) -> dict[int, list[Parse]]:
        """Return the cascade's parses of each sentence that does not fall back."""
        found: dict[int, list[Parse]] = {}
        charts_best, chances = self.vine.max.tolist(), joined(*self.vine.marginals)
        pending = [row for row, best in enumerate(charts_best) if best > -math.inf]
        threshold = self._config.arc_threshold
        for least in (threshold, threshold * _LOOSER)[: 1 + self._constrained]:
            if not pending:
                break
            candidates = pruned(self._choices, chances, self._alone, self.vine.mode, least)
            search, rows, pending = self._search(candidates), pending, []
            for row in rows:
                try:
                    parses = search(row, k)
                except LimitError:
                    self._counts["too_large"] += 1
                    continue
                # The chart's tree is on offer, so only a lack of levels can lose it.
                floor = charts_best[row] - _ROUNDING * self.scores.lengths[row]
                if parses and (self._constrained or parses[0].score >= floor):
                    found[row] = parses
                else:
                    pending.append(row)
        self._counts["unsatisfied" if self._constrained else "too_few_levels"] += len(pending)
        return found

    def _search(self, candidates: Candidates) -> Callable[[int, int], list[Parse]]:
        heads, scores, movable = (part.numpy() for part in candidates)
        losses, labels = self._relation_losses(candidates.heads)

        def search(row: int, k: int) -> list[Parse]:
            words, places = np.isfinite(scores[row]).nonzero()
            own = row, words, places
            totals = scores[own][:, None] + losses[own]
            names = None if labels is None else labels[own]
            return self._cascade.among(
                words + 1, heads[own], totals, names, movable[own], self._tags[row], k
            )

        return search

    def _relation_losses(
        self, heads: Int[Tensor, "batch words candidates"]
    ) -> tuple[Float[np.ndarray, "batch words candidates classes"], np.ndarray | None]:
        """Find each class's best relation, and how far it is below the arc's best."""
        if len(self._cascade.constraint.classes) == 1:
            return np.zeros((*heads.shape, 1)), None
        found = []
        for own in heads.unbind(2):
            scores = self._relation_scores(own).cpu()
            below_best = scores - scores.amax(2, keepdim=True)
            found.append(self._cascade.by_class(below_best.flatten(0, 1).double().numpy()))
        losses, labels = (np.stack(own, 1) for own in zip(*found, strict=True))
        return losses.reshape(*heads.shape, -1), labels.reshape(*heads.shape, -1)
