"""The compiled chart, on batches. It runs on the CPU, and its scores may be on any device.

`lay_out` makes the grid of some trees. A `Forest` lists the edges that pruning leaves in it, before
any is scored, and answers queries about scores that are given for those edges alone.
"""

from functools import cache, cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from tensorvine.charts.headed.rules import (
    COLUMNS,
    EDGE,
    HEAD,
    LEFT,
    RIGHT,
    Edges,
    EdgeVectors,
    Grid,
    HeadedGrammar,
)
from tensorvine.kernels.cpu import import_kernels


@cache
def kernels() -> ModuleType:
    return import_kernels("tensorvine.charts.headed.kernels")


def lay_out(heads: Int[np.ndarray, " words"], lengths: Int[np.ndarray, " batch"]) -> Grid:
    """Return the cells of some trees, whose `heads` are as in CoNLL-U and lie end to end."""
    size, word_starts = len(heads), np.concatenate([[0], np.cumsum(lengths)])
    if word_starts[-1] != size or lengths.min(initial=1) < 1:
        raise ValueError(f"expected lengths from 1 that add up to {size}, the number of heads")
    if ((heads < 0) | (heads > np.repeat(lengths, lengths))).any():
        raise ValueError("expected each head to be from 0 to its sentence's length")
    heads = np.where(heads > 0, heads - 1 + np.repeat(word_starts[:-1], lengths), -1)
    (attached,) = (heads >= 0).nonzero()
    own = heads[attached]
    counts = np.bincount(2 * own + (attached > own), minlength=2 * size).reshape(size, 2)
    ends = np.concatenate([[0], np.cumsum((counts[:, LEFT] + 1) * (counts[:, RIGHT] + 1))])
    cells, whole = np.empty((ends[-1], COLUMNS), np.int32), np.empty(size, np.int32)
    grid = Grid(heads.astype(np.int32), word_starts, ends[word_starts], cells, whole)
    waiting, dependents = counts[:, LEFT] + counts[:, RIGHT], attached[own.argsort(kind="stable")]
    if kernels().lay_out(grid, counts, waiting, np.cumsum(waiting) - waiting, dependents) >= 0:
        raise ValueError("expected trees, got a cycle")
    return grid


def crossed(grid: Grid) -> Bool[np.ndarray, " batch"]:
    """Return which sentences are not projective, and so cannot have a `Forest`."""
    cells, whole = grid.cells, grid.whole
    # In a projective tree, a head's span holds itself and its dependents' spans, and no more. At
    # the lowest head with a gap, it holds more.
    widths = cells[whole, EDGE + RIGHT] - cells[whole, EDGE + LEFT] + 1
    held = np.bincount(grid.heads + 1, widths, len(whole) + 1)[1:] + 1
    return np.logical_or.reduceat(widths != held, grid.word_starts[:-1])


class HeadedDerivations(NamedTuple):
    """The steps of each sentence's best derivation, from the top down and from left to right."""

    scores: Float[Tensor, " batch"]  # -inf, with no steps, if there is none
    cells: Int[np.ndarray, " steps"]
    edges: Int[np.ndarray, " steps"]


class Forest:
    """The edges that lie in some derivation. Several roots are derived independently.

    `groups` names each word's group of rules, and `sides[cell]` says whether the cell's head may
    take its next dependent on the left, and on the right.
    """

    def __init__(
        self,
        grid: Grid,
        grammar: HeadedGrammar,
        groups: Int[np.ndarray, " words"] | None = None,
        sides: Bool[np.ndarray, "cells 2"] | None = None,
    ) -> None:
        self.grid, self.grammar, size = grid, grammar, len(grid.cells)
        groups = np.zeros(len(grid.heads), np.int64) if groups is None else groups
        sides = np.ones((size, 2), bool) if sides is None else sides
        if groups.shape != grid.heads.shape or sides.shape != (size, 2):
            raise ValueError(f"expected a group for each word, and sides of shape [{size}, 2]")
        sizes = grammar.group_sizes()
        if not 0 <= groups.min() <= groups.max() < len(sizes):
            raise ValueError(f"expected groups from 0 to {len(sizes) - 1}")
        if crossed(grid).any():
            raise ValueError("expected projective trees")
        # Only the part that is written is ever touched.
        room = int(sizes[groups][grid.cells[:, HEAD]].sum(dtype=np.int64)) + 1
        starts, rules = np.empty(size + 1, np.int64), np.empty(room, np.int32)
        self._items = size * kernels().LAYERS * grammar.symbols
        marks = np.zeros(self._items, np.uint8)
        pruning = np.ascontiguousarray(groups, np.int64), np.ascontiguousarray(sides, bool)
        kernels().list_edges(grid, grammar, *pruning, marks, Edges(starts, rules))
        self.edges = Edges(starts - starts[0], rules[starts[0] : starts[-1]].copy())
        self._parts = grid, grammar, self.edges

        (self._roots,) = (grid.heads < 0).nonzero()
        self._sentences = grid.word_starts.searchsorted(self._roots, "right") - 1
        tops = grid.whole[self._roots].astype(np.int64) * kernels().LAYERS + kernels().TOP
        self._tops = tops * grammar.symbols
        self.parsed: Bool[np.ndarray, " batch"] = self._by_sentence(marks[self._tops] == 0) == 0

    @cached_property
    def used_cells(self) -> Int[np.ndarray, " used"]:
        """The cells that have edges."""
        return np.diff(self.edges.starts).nonzero()[0]

    def products(
        self, of_cells: Float[Tensor, "used size"], of_rules: Float[Tensor, "rules size"]
    ) -> Float[Tensor, " edges"]:
        """Score the edges in float32, from a vector for each of `used_cells` and each rule."""
        size = of_cells.shape[-1]
        wanted = (len(self.used_cells), size), (len(self.grammar.rules), size)
        if (of_cells.shape, of_rules.shape) != wanted or not size:
            raise ValueError(f"expected vectors of shapes {wanted[0]} and {wanted[1]}")
        padding = (0, -size % kernels().LANES)
        vectors = (pad(own, padding) if padding[1] else own for own in (of_cells, of_rules))
        starts = np.append(self.edges.starts[self.used_cells], len(self.edges.rules))
        own, other = (part.float().cpu().contiguous() for part in vectors)
        return _Products.apply(own, other, Edges(starts, self.edges.rules))

    def log_partition(self, scores: Float[Tensor, " edges"]) -> Float[Tensor, " batch"]:
        """Return the log partition: -inf if there is no parse. Its gradient is the marginals."""
        return _LogPartition.apply(self._checked(scores), self).to(scores.device)

    def best(self, scores: Float[Tensor, " edges"]) -> HeadedDerivations:
        given = self._checked(scores).detach()
        chart, pointers = np.empty(self._items), np.empty(self._items, np.int32)
        kernels().viterbi(*self._parts, given.numpy(), chart, pointers)
        totals = self._by_sentence(chart[self._tops])
        roots, words = self._roots[totals[self._sentences] > -np.inf], len(self.grid.heads)
        stack, found = np.empty(words + 1, np.int64), np.empty((3 * words, 2), np.int64)
        count = kernels().backtrace(*self._parts, pointers, roots, stack, found)
        best = torch.from_numpy(totals).to(scores.device, given.dtype)
        return HeadedDerivations(best, *found[:count].T)

    def _by_sentence(self, of_roots: np.ndarray) -> np.ndarray:
        return np.bincount(self._sentences, of_roots, len(self.grid.word_starts) - 1)

    def _checked(self, scores: Tensor) -> Tensor:
        if scores.shape != self.edges.rules.shape or not scores.is_floating_point():
            found = f"{scores.dtype} of shape {list(scores.shape)}"
            raise ValueError(f"expected {len(self.edges.rules)} scores as floats, got {found}")
        return scores.to("cpu", torch.promote_types(scores.dtype, torch.float32)).contiguous()


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, scores: Tensor, forest: Forest) -> Tensor:
        chart, shares = np.empty(forest._items), np.empty(len(scores))
        sums = np.zeros(forest.grammar.symbols)
        kernels().inside(*forest._parts, scores.detach().numpy(), chart, sums, shares)
        totals = forest._by_sentence(chart[forest._tops])
        context.forest, context.shares, context.parsed = forest, shares, totals != -np.inf
        return torch.from_numpy(totals).to(scores.dtype)

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None]:
        forest, given = context.forest, upstream.numpy()
        marginals, gradient = np.zeros(forest._items), np.empty(len(context.shares), given.dtype)
        marginals[forest._tops] = np.where(context.parsed, given, 0)[forest._sentences]
        kernels().outside(*forest._parts, context.shares, marginals, gradient)
        return torch.from_numpy(gradient), None


class _Products(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, of_cells: Tensor, of_rules: Tensor, edges: Edges) -> Tensor:
        vectors = EdgeVectors(of_cells.detach().numpy(), of_rules.detach().numpy())
        scores = np.empty(len(edges.rules), np.float32)
        kernels().products(edges, vectors, scores)
        context.save_for_backward(of_cells, of_rules)
        context.edges = edges
        return torch.from_numpy(scores)

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        vectors = EdgeVectors._make(part.detach().numpy() for part in context.saved_tensors)
        into = EdgeVectors._make(map(np.zeros_like, vectors))
        kernels().products_backward(context.edges, vectors, upstream.contiguous().numpy(), into)
        return *map(torch.from_numpy, into), None
