"""Decodes the scores with the arc-contraction cascade, or failing that, with the chart."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.contraction import Cascade, LimitError, Parse
from tensorvine.parsers.dependency.base import ArcScores, Heads
from tensorvine.parsers.dependency.decoding import ChartSearch
from tensorvine.parsers.neural.candidates import Candidates, Choices, choices_of, joined, pruned
from tensorvine.parsers.neural.config import NeuralConfig

RelationScores = Callable[[Heads], Float[Tensor, "batch words relations"]]

FALLBACKS = ("too_few_levels", "too_large", "unsatisfied")
# A user's constraints may need heads that the model thinks unlikely.
_LOOSER = 1e-3
_ROUNDING = 1e-3  # of a tree's score, for each word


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
