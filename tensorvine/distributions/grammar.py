"""`GrammarCRF`, the public face of the grammar chart, and the checks of its arguments."""

from numbers import Real
from typing import Any, NamedTuple, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.grammar import ops
from tensorvine.charts.grammar.problem import Cell, GrammarFrame, GrammarScores, Nodes, WordMask
from tensorvine.charts.grammar.rules import Grammar
from tensorvine.distributions.arguments import (
    Lengths,
    as_integers,
    check_same,
    check_scores,
    check_shape,
    checked_lengths,
    checked_range,
    result_dtype,
)
from tensorvine.distributions.base import Layer, Problem, query
from tensorvine.errors import is_size


class RuleMarginals(NamedTuple):
    """The expected counts in each sentence."""

    words: Float[Tensor, "batch words tags"]
    binary: Float[Tensor, "batch rules"]
    unary: Float[Tensor, "batch rules"]
    root: Float[Tensor, "batch complete"]


class RankedDerivations(NamedTuple):
    scores: Float[Tensor, "count batch"]
    nodes: Int[Tensor, "count batch nodes 3"]


class GrammarCRF(Layer[RankedDerivations]):
    """A distribution over the derivations of each sentence in a weighted grammar.

    This is CYK with the chart constraints of Roark, Hollingshead and Bodenstab (2012). A derivation
    is its nodes, each (first word, last word, symbol), in the order of their opening brackets, and
    padded with -1. A score of -inf forbids. `binary`, `unary` and `root` may have a batch axis.

    Args:
        grammar: The symbols and the rules.
        words: `words[b, i, t]` scores symbol t as the tag of word i.
        lengths: The number of words in each sentence. If left out, there is no padding.
        binary: The scores of the binary rules, in the grammar's order.
        unary: The scores of the unary rules, if the grammar has any.
        root: The score of each complete symbol as the top one.
        mask: The cells that are open: a `WordMask`, or a chart of `Cell` values or of bool.
        max_width: The most words in a span. A span may be wider only if it reaches the first word
            under left binarisation, or the last word under right binarisation.
        backend: "cpu", "triton", "tensor" (plain torch), or "auto" for the device's kernels.

    Example:
        >>> grammar = Grammar(2, [[1, 0, 0]])
        >>> rules = {"binary": torch.zeros(1), "root": torch.zeros(2)}
        >>> GrammarCRF(grammar, torch.zeros(1, 2, 1), **rules).mode.tolist()
        [[[0, 1, 1], [0, 0, 0], [1, 1, 0]]]
    """

    _chart, _ranked = ops.CHART, RankedDerivations
    _inputs: "GrammarInputs"

    def __init__(
        self,
        grammar: Grammar,
        words: Float[Tensor, "batch words tags"],
        lengths: Lengths = None,
        *,
        binary: Float[Tensor, "*batch rules"],
        unary: Float[Tensor, "*batch rules"] | None = None,
        root: Float[Tensor, "*batch complete"],
        mask: WordMask | Int[Tensor, "batch first last"] | None = None,
        max_width: int | None = None,
        backend: str = "auto",
    ) -> None:
        inputs = GrammarInputs(grammar, (words, binary, unary, root), lengths, mask, max_width)
        super().__init__(inputs, backend, [inputs.frame.most_nodes, 3])

    def __repr__(self) -> str:
        return (
            f"GrammarCRF({self._frame.grammar}, batch={self.batch_shape[0]}, "
            f"words={self._frame.words}, max_width={self._frame.k}, backend={self._backend!r})"
        )

    @property
    @query
    def marginals(self) -> RuleMarginals:
        """The expected count of each word's tags, each rule and each top symbol."""
        return RuleMarginals(*self._chart.marginals(*self._problem())[1].present())

    def _scores_with_nodes(self) -> GrammarScores:
        """Add a score of 0 for every node, so that the nodes get marginals."""
        frame, scores = self._frame, self._inputs.scores()
        shape = (*scores.words.shape[:2], frame.slots, frame.levels, frame.grammar.complete)
        return scores._replace(nodes=scores.words.new_zeros(shape))

    def _marginals_with_nodes(self) -> GrammarScores:
        return self._chart.marginals(self._scores_with_nodes(), self._frame, self._backend)[1]

    @property
    @query
    def span_marginals(self) -> Float[Tensor, "batch first last complete"]:
        """The expected number of nodes with each span and complete symbol."""
        return self._by_span(self._marginals_with_nodes())

    def _by_span(self, marginals: GrammarScores) -> Float[Tensor, "batch first last complete"]:
        found, words = marginals.present()[-1].sum(-2), self._frame.words
        first, last = self._frame.spans()
        # Unused places go to a last row, which is dropped.
        at = (first * words + last).where(last >= 0, words**2).flatten(1)
        found = found.flatten(1, 2)
        dense = found.new_zeros(len(found), words**2 + 1, found.shape[2])
        dense = dense.scatter_add(1, at[..., None].expand_as(found), found)
        return dense[:, :-1].unflatten(1, (words, words))

    def max_marginal(self, threshold: float = 0.5) -> Nodes:
        """Return the derivation that maximises the sum of its nodes' probability less a threshold.

        Only complete nodes count. This is the labelled recall parse of Goodman (1996).

        Args:
            threshold: From 0 to 1. A lower one gives more nodes: better recall, worse precision.
        """
        if not isinstance(threshold, Real) or not 0 <= float(threshold) <= 1:
            raise ValueError(f"expected threshold to be a number from 0 to 1, got {threshold!r}")
        with torch.no_grad():
            # This is by far the largest tensor, so it is changed in place.
            gains = self._marginals_with_nodes().present()[-1].nan_to_num_(0).sub_(threshold)
            # NaN and +inf are kept, so that their sentence still gets no derivation.
            allowed = self._inputs.scores().map(lambda part: part.masked_fill(part.isfinite(), 0))
            return self._chart.best(allowed._replace(nodes=gains), self._frame, self._backend)[1]

    @property
    @query
    def mbr(self) -> Nodes:
        """The derivation with the fewest wrong and missing complete nodes in expectation."""
        return self.max_marginal()

    def log_prob(self, nodes: Nodes) -> Float[Tensor, "*draws batch"]:
        """Return the log probability of each derivation, or -inf if it is not allowed.

        Args:
            nodes: Whole derivations, in the form that `mode` has.
        """
        nodes, totals = self._inputs.checked_nodes(nodes), self._log_partition(self._wide)
        own = self._chart.score(self._inputs.scores(), self._frame, nodes)
        return self._normalised(own, totals)

    def _aligned(self, other: Self) -> tuple[Problem, GrammarScores]:
        p, q = self._inputs, other._inputs
        if p.frame.grammar is not q.frame.grammar or p.given.words.shape != q.given.words.shape:
            raise ValueError("expected two distributions with one Grammar and words of one shape")
        wanted = "two distributions with the same lengths, mask and max_width"
        check_same(p.frame.lengths, q.frame.lengths, wanted)
        sentence = torch.arange(len(p.frame.lengths), device=p.frame.lengths.device)[:, None, None]
        p_cells, q_cells = (frame.states(sentence, *frame.spans()) for frame in (p.frame, q.frame))
        check_same(p_cells, q_cells, wanted)
        return self._widened(), q.scores(self._wide)


class GrammarInputs:
    def __init__(
        self,
        grammar: Grammar,
        given: tuple[Tensor, Tensor, Tensor | None, Tensor],
        lengths: Lengths,
        mask: Tensor | WordMask | None,
        max_width: int | None,
    ) -> None:
        if not isinstance(grammar, Grammar):
            raise ValueError(f"expected grammar to be a Grammar, got {type(grammar).__name__}")
        words, binary, unary, root = given
        check_scores("words", words)
        if words.dim() != 3 or not words.shape[1] or not 1 <= words.shape[2] <= grammar.complete:
            raise ValueError(
                "expected words of shape [batch, words, tags], with at least one word and from 1 "
                f"to {grammar.complete} tags, got {list(words.shape)}"
            )
        counts = {"binary": grammar._rule_counts[0], "unary": grammar._rule_counts[1]}
        if unary is None:
            if counts["unary"]:
                raise ValueError(f"expected scores for the {counts['unary']} unary rules")
            unary = words.new_empty(0)
        self.given = GrammarScores(words, binary, unary, root)
        batch, size, _ = words.shape
        for name, count in {**counts, "root": grammar.complete}.items():
            check_scores(name, getattr(self.given, name), words.device)
            check_shape(name, getattr(self.given, name), (count,), (batch, count))
        if max_width is not None and not is_size(max_width, 1):
            raise ValueError(f"expected max_width to be None or at least 1, got {max_width!r}")
        self.dtype = result_dtype(*self.given)
        self.frame = GrammarFrame(
            grammar,
            checked_lengths(lengths, batch, size, words.device),
            size,
            min(int(max_width or size), size),
            _word_mask(mask, words),
            None if mask is None or isinstance(mask, WordMask) else _cells(mask, words),
        )

    def scores(self, dtype: torch.dtype | None = None) -> GrammarScores:
        words, *rules = (part.to(dtype or self.dtype) for part in self.given.present())
        return GrammarScores(words, *(part.expand(len(words), -1) for part in rules))

    def checked_nodes(self, nodes: Any) -> Nodes:
        nodes = as_integers("nodes", nodes, self.frame.lengths.device)
        batch, symbols = len(self.frame.lengths), self.frame.grammar.symbols
        if nodes.dim() < 3 or nodes.shape[-3::2] != (batch, 3) or not nodes.shape[-2]:
            raise ValueError(
                f"expected nodes of shape [..., {batch}, nodes, 3], got {list(nodes.shape)}"
            )
        lengths = self.frame.lengths[:, None]
        limits = torch.stack([lengths, lengths, torch.full_like(lengths, symbols)], -1)
        wrong = ((nodes < 0) | (nodes >= limits)) & (nodes[..., 2:] != -1)
        expected = "with words inside their sentence and symbols below {}, or -1 as padding"
        nodes = checked_range("nodes", nodes, wrong, expected, symbols, instead=0)
        return nodes.where(nodes[..., 2:] != -1, -1)


def _check_mask(name: str, mask: Any, shape: tuple[int, ...], words: Tensor, kind: str) -> None:
    if not isinstance(mask, Tensor):
        raise ValueError(f"expected {name} to be a tensor of {kind}, got {type(mask).__name__}")
    inexact = mask.is_floating_point() or mask.is_complex()
    if inexact or (kind == "bool" and mask.dtype != torch.bool):
        raise ValueError(f"expected {name} to be a tensor of {kind}, got {mask.dtype}")
    if mask.device != words.device:
        raise ValueError(f"expected {name} on {words.device}, got it on {mask.device}")
    check_shape(name, mask, shape)


def _word_mask(mask: Any, words: Tensor) -> WordMask:
    if not isinstance(mask, WordMask):
        return WordMask._make([words.new_ones(words.shape[:2], dtype=torch.bool)] * 3)
    for name, part in mask._asdict().items():
        _check_mask(f"mask.{name}", part, words.shape[:2], words, "bool")
    # The kernels size their memory by these, so the caller must not be able to change them.
    return WordMask._make(part.clone() for part in mask)


def _cells(mask: Any, words: Tensor) -> Tensor:
    batch, size, _ = words.shape
    _check_mask("mask", mask, (batch, size, size), words, "bool or of Cell values")
    if mask.dtype == torch.bool:
        return mask.to(torch.int8) * Cell.OPEN
    wrong = ((mask < Cell.CLOSED.value) | (mask > Cell.OPEN.value)).triu()
    expected = "to hold 0 (closed), 1 (partial) or 2 (open)"
    return checked_range("mask", mask, wrong, expected, instead=0).to(torch.int8, copy=True)
