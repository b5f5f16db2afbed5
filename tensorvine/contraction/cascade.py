"""The parser: the best trees of one sentence, under its arc scores."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tensorvine.contraction.lattice import Candidate, SearchBounds
from tensorvine.contraction.openfst import LATTICE_ARC, MOST_ARCS, Budget, library
from tensorvine.contraction.patterns import Constraint
from tensorvine.contraction.reductions import whole_number
from tensorvine.contraction.search import search
from tensorvine.errors import UserError
from tensorvine.process import collector_paused

MOST_PLANES = 8


class Parse(NamedTuple):
    """One tree that a `Cascade` found.

    Args:
        heads: Each word's head, counted from 1, with 0 for a root.
        labels: Each word's relation, or None if the cascade has no relations.
        score: The sum of its arcs' scores.
    """

    heads: list[int]
    labels: list[str] | None
    score: float


class Cascade:
    """A finite-state dependency parser, which allows crossing arcs and regular constraints.

    Args:
        single_root: Whether a tree must have exactly one root.
        levels: The most arcs of one plane that may pass over one gap, or None for no limit.
        planes: How many planes the arcs may use. One plane gives the projective trees.
        require: A pattern that a tree's whole string of brackets must match.
        forbid: A pattern that no part of the string may match.
        relations: The names of the scores' last axis, if they have one.
        tag_set: The tags that the patterns may name.
        most_arcs: The most arcs of one sentence's automata, past which `LimitError` is raised.

    Example:
        >>> Cascade(single_root=True).best(np.zeros((2, 3)), np.array([0.0, 1.0]))
        Parse(heads=[2, 0], labels=None, score=1.0)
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
        """Return the best parse, or None if there is none.

        Args:
            arcs: The arc scores, as for `topk`.
            root: The root scores, as for `topk`.
            tags: Each word's tag, if the constraints name tags.
            dense: Whether `arcs` is [head, dependent].
        """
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
        """Return up to k parses with different heads, from the best down.

        Args:
            k: How many parses to find.
            arcs: One sentence's scores as `VineCRF` takes them, [words, 2 * bound + 1], with a last
                axis for any relations. -inf forbids an arc.
            root: Each word's score as a root, [words], with the same last axis.
            tags: Each word's tag, if the constraints name tags.
            dense: Whether `arcs` is [head, dependent] instead.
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
        """Return the best score and relation in each class that the constraints tell apart.

        Args:
            scores: Each arc's score under each relation, [arcs, relations].
        """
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
        """Return the k best parses that use only the listed arcs.

        Args:
            words: Each arc's dependent, counted from 1.
            heads: Each arc's head, with 0 for the root.
            scores: The best scores that `by_class` returns.
            labels: The best relations that it returns, or None for parses without labels.
            movable: Whether each arc may leave the first plane.
            tags: Each word's tag.
            k: How many parses to find.
        """
        rows, classes = np.isfinite(scores).nonzero()
        budget = Budget(self._most_arcs)
        budget.foresee(len(rows) * LATTICE_ARC)
        # Each word has one arc, so its best score can be taken off, to suit OpenFst's float32.
        top = np.full(len(tags) + 1, -math.inf)
        np.maximum.at(top, words, scores.max(1))
        costs = top[words[rows]] - scores[rows, classes]
        if costs.max(initial=0) > 1e30:
            raise UserError("a word's scores differ by more than 1e30; forbid an arc with -inf")
        columns = (words[rows], heads[rows], classes, costs, movable[rows], rows)
        levels = min(self._levels or len(tags), len(tags) - 1)
        bounds = SearchBounds(self._planes, levels, self._single_root, math.inf)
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
        """List the dependent, head and scores of each arc inside the sentence, and each root."""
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
    """Convert scores to float64, from a torch tensor too, without importing torch."""
    on_host = scores.detach().cpu().double() if hasattr(scores, "detach") else scores
    return np.asarray(on_host, float)
