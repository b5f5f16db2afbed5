"""The parser: the best trees of one sentence, under its arc scores."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tensorvine.contraction.counting import whole_number
from tensorvine.contraction.lattice import Bounds, Candidate
from tensorvine.contraction.openfst import LATTICE_ARC, MOST_ARCS, Budget, library
from tensorvine.contraction.patterns import Constraint
from tensorvine.contraction.search import search
from tensorvine.errors import UserError
from tensorvine.process import collector_paused

MOST_PLANES = 8


class Parse(NamedTuple):
    heads: list[int]
    labels: list[str] | None
    score: float


class Cascade:
    """Finds trees whose arcs fit `planes` planes, with at most `levels` overlapping in each.

    With one plane they are the projective trees. `relations` names the scores' label axis, and
    `tag_set` holds the tags that `require` and `forbid` may name.
    """

    def __init__(
        self,
        *,
        single_root: bool,
        levels: int | None = None,
        planes: int = 1,
        require: str | None = None,
        forbid: str | None = None,
        relations: Sequence[str] = (),
        tag_set: Sequence[str] = (),
        most_arcs: int = MOST_ARCS,
    ) -> None:
        library()
        self._single_root, self._relations = single_root, list(relations)
        self._levels = None if levels is None else whole_number("levels", levels, 1)
        self._planes = whole_number("planes", planes, 1)
        if self._planes > MOST_PLANES:
            raise UserError(f"expected at most {MOST_PLANES} planes, found {planes}")
        self._most_arcs = whole_number("most_arcs", most_arcs, 1)
        self.constraint = Constraint(require, forbid, self._relations, list(tag_set))
        self._class_of = np.array(list(map(self.constraint.class_of, self._relations)) or [0])

    def best(
        self, arcs: Any, root: Any, tags: Sequence[str] | None = None, *, dense: bool = False
    ) -> Parse | None:
        """The best parse, if there is one. The arguments are those of `topk`."""
        return next(iter(self.topk(1, arcs, root, tags, dense=dense)), None)

    def topk(
        self,
        k: int,
        arcs: Any,
        root: Any,
        tags: Sequence[str] | None = None,
        *,
        dense: bool = False,
    ) -> list[Parse]:
        """Up to k parses with different heads, from the best down.

        The scores are one sentence's, as `VineCRF` takes them: a band `[words, 2 * bound + 1]`,
        or with `dense`, `[head, dependent]`; and `[words]` for the root. -inf forbids.
        """
        k = whole_number("k", k, 1)
        words, heads, scores = self._listed(_array(arcs), _array(root), dense=dense)
        length = len(root)
        if tags is None and self.constraint.reads_tags:
            raise UserError("the constraints name tags, so each word's tag is needed")
        if tags is not None and (isinstance(tags, str) or len(tags) != length):
            raise UserError(f"expected tags to be a list of {length}, one for each word")
        best, labels = self.by_class(scores)
        tags = ["_"] * length if tags is None else tags
        movable = np.ones(len(words), bool)
        return self.among(words, heads, best, labels if self._relations else None, movable, tags, k)

    def by_class(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `[arcs, relations]`, the best score and relation in each class."""
        classes = range(len(self.constraint.classes))
        masked = (np.where(self._class_of == own, scores, -math.inf) for own in classes)
        found = [(own.max(1), own.argmax(1)) for own in masked]
        return np.stack([best for best, _ in found], 1), np.stack([at for _, at in found], 1)

    def among(
        self,
        words: Int[np.ndarray, " arcs"],
        heads: Int[np.ndarray, " arcs"],
        scores: Float[np.ndarray, "arcs classes"],
        labels: Int[np.ndarray, "arcs classes"] | None,
        movable: Bool[np.ndarray, " arcs"],
        tags: Sequence[str],
        k: int,
    ) -> list[Parse]:
        """The k best parses of listed arcs. Only the `movable` may leave the first plane."""
        rows, classes = np.isfinite(scores).nonzero()
        budget = Budget(self._most_arcs)
        budget.foresee(len(rows) * LATTICE_ARC)
        # Every parse has one arc a word, so costs can be small, as OpenFst's float32 needs.
        top = np.full(len(tags) + 1, -math.inf)
        np.maximum.at(top, words, scores.max(1))
        costs = top[words[rows]] - scores[rows, classes]
        if costs.max(initial=0) > 1e30:
            raise UserError("a word's scores differ by more than 1e30; forbid an arc with -inf")
        columns = (words[rows], heads[rows], classes, costs, movable[rows], rows)
        levels = min(self._levels or len(tags), len(tags) - 1)
        bounds = Bounds(self._planes, levels, self._single_root, math.inf)
        with collector_paused():
            candidates = list(map(Candidate, *(column.tolist() for column in columns)))
            trees = search(candidates, tags, self.constraint, bounds, k, budget)
        parses = []
        for tree in trees:
            chosen = [own.row for own in tree], [own.relation_class for own in tree]
            names = None if labels is None else [self._relations[at] for at in labels[chosen]]
            parses.append(Parse([own.head for own in tree], names, math.fsum(scores[chosen])))
        return sorted(parses, key=lambda parse: -parse.score)

    def _listed(
        self, arcs: np.ndarray, root: np.ndarray, *, dense: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The dependent, head and scores of each arc inside the sentence, and of each root."""
        axis = (len(self._relations),) if self._relations else ()
        ending = "".join(f", {size}" for size in axis)
        if root.ndim != 1 + len(axis) or root.shape[1:] != axis or not len(root):
            raise UserError(f"expected root to be [words{ending}], found {list(root.shape)}")
        length, slots = len(root), arcs.shape[1] if arcs.ndim > 1 else 0
        if arcs.shape != (length, length if dense else slots | 1, *axis):
            expected = f"[{length}, {length if dense else '2 * bound + 1'}{ending}]"
            raise UserError(f"expected arcs to be {expected}, found {list(arcs.shape)}")
        first, second = np.mgrid[:length, :slots]
        word, head = (second, first) if dense else (first, first + second - slots // 2)
        inside = (head >= 0) & (head < length) & (head != word)
        scores = np.concatenate([arcs[inside], root]).reshape(-1, len(self._class_of))
        if not (scores < math.inf).all():
            raise UserError("expected scores to be finite or -inf, found NaN or inf")
        words = np.concatenate([word[inside], np.arange(length)]) + 1
        return words, np.concatenate([head[inside] + 1, np.zeros(length, int)]), scores


def _array(scores: Any) -> np.ndarray:
    """Takes a torch tensor too, without importing torch."""
    return np.asarray(
        scores.detach().cpu().double() if hasattr(scores, "detach") else scores, float
    )
