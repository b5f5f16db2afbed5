"""Labels a batch's trees, and closes the arcs whose labels cost more than they are worth."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.parsers.dependency.base import ArcScores, Heads
from tensorvine.parsers.dependency.decoding import ChartSearch
from tensorvine.parsers.neural.combinations import ClosedTables
from tensorvine.parsers.neural.labelling import Labels, best_labels

Rows = Int[np.ndarray, " rows"]
EVERY_ROW = slice(None)

_MOST_CLOSED_ARCS = 2  # in one sentence
# A smaller loss is not worth another search, and neither is one arc of a longer sentence.
_LEAST_LOSS, _LONGEST = 1.0, 300


class _SearchedChart(ChartSearch):
    """A chart whose best trees have been found already."""

    def __init__(self, scores: ArcScores, best: Heads) -> None:
        super().__init__(scores)
        self._best = best

    def best(self) -> Heads:
        return self._best


@dataclass
class TreeLabeller:
    """Serves one batch. A tree is worth its arcs' scores, less what its labels lose to clashes."""

    closed: ClosedTables | None
    lengths: Int[np.ndarray, " batch"]
    tag_scores: Float[np.ndarray, "batch words tags"]
    relation_scores: Callable[[Heads, Rows | slice], Float[Tensor, "rows words relations"]]
    kept_relations: Int[np.ndarray, "batch words"] | None = None  # -1 where none is given
    _best: tuple[Heads, Labels] | None = None

    def labels(self, heads: Heads, rows: Rows | slice = EVERY_ROW) -> Labels:
        """Label these trees of some of the batch's sentences."""
        if self._best and self._best[0].equal(heads):
            return self._best[1]
        scores = self.relation_scores(heads, rows).numpy(force=True)
        if self.kept_relations is not None:
            kept = self.kept_relations[rows, :, None]
            only = np.where(kept == np.arange(scores.shape[2]), 0, -math.inf)
            scores = np.where(kept < 0, scores, only)
        inside = np.arange(heads.shape[1]) < self.lengths[rows, None]
        return best_labels(self.closed, np.where(inside, heads, -1), self.tag_scores[rows], scores)

    def search(self, scores: ArcScores) -> ChartSearch:
        """Close the weakest clashing arc of a sentence, where that leaves a tree of more worth.

        The scores are changed in place.
        """
        if self.closed is None:
            return ChartSearch(scores)
        vine = scores.distribution()
        heads = vine.mode.clone()
        labels = self.labels(heads)
        rows = np.flatnonzero((labels.losses > _LEAST_LOSS) & (self.lengths <= _LONGEST))
        worth = vine.max.numpy() - labels.losses
        for _ in range(_MOST_CLOSED_ARCS):
            if not len(rows):
                break
            lengths = self.lengths[rows].tolist()
            tried = scores._replace(arcs=scores.arcs[rows], root=scores.root[rows], lengths=lengths)
            _close_weakest_arcs(tried, heads[rows].numpy(), labels.clashed[rows])
            vine = tried.distribution()
            found = self.labels(vine.mode, rows)
            values = vine.max.numpy() - found.losses
            better = np.flatnonzero(values > worth[rows])
            rows = rows[better]
            scores.arcs[rows], scores.root[rows] = tried.arcs[better], tried.root[better]
            heads[rows], worth[rows] = vine.mode[better], values[better]
            for whole, part in zip(labels, found, strict=True):
                whole[rows] = part[better]
            rows = rows[labels.losses[rows] > _LEAST_LOSS]
        self._best = heads.clamp_min(0), labels
        return _SearchedChart(scores, heads)


def _close_weakest_arcs(
    scores: ArcScores,
    heads: Int[np.ndarray, "batch words"],
    clashed: Bool[np.ndarray, "batch words"],
) -> None:
    """Close in each sentence the arc of the clashing word whose two best heads score most alike."""
    arcs, root, k = scores.arcs.numpy(), scores.root.numpy(), scores.arcs.shape[2] // 2
    rows, words = clashed.nonzero()
    others = words[:, None] + np.arange(-k, k + 1)
    reached = (others >= 0) & (others < np.array(scores.lengths)[rows, None])
    band = np.where(reached & (others != words[:, None]), arcs[rows, words], -math.inf)
    choices = np.sort(np.column_stack([band, root[rows, words]]))
    order = np.lexsort((choices[:, -1] - choices[:, -2], rows))
    weakest = order[np.unique(rows[order], return_index=True)[1]]
    rows, words = rows[weakest], words[weakest]
    attached = heads[rows, words] > 0
    root[rows[~attached], words[~attached]] = -math.inf
    rows, words = rows[attached], words[attached]
    arcs[rows, words, k + heads[rows, words] - 1 - words] = -math.inf
