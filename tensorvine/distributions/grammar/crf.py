"""`GrammarCRF`, the public face of the grammar chart."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.distributions import register_kl

from tensorvine.charts.backends import resolve_backend
from tensorvine.charts.grammar import derivations, ops, tensor
from tensorvine.charts.grammar.masks import WordMask
from tensorvine.charts.grammar.problem import GrammarScores, Nodes
from tensorvine.charts.grammar.rules import Grammar
from tensorvine.charts.tracing import untraced
from tensorvine.distributions.arguments import Lengths, as_semiring, check_count, checked_draws
from tensorvine.distributions.base import Layer, query
from tensorvine.distributions.grammar import information
from tensorvine.distributions.grammar.inputs import Inputs
from tensorvine.semirings import Count


class RuleMarginals(NamedTuple):
    """Expected counts, for each sentence."""

    words: Float[Tensor, "batch words tags"]
    binary: Float[Tensor, "batch rules"]
    unary: Float[Tensor, "batch rules"]
    root: Float[Tensor, "batch complete"]


class Derivations(NamedTuple):
    scores: Float[Tensor, "*count batch"]
    nodes: Int[Tensor, "*count batch nodes 3"]


class GrammarCRF(Layer):
    """A distribution over the derivations of each sentence in a weighted grammar.

    `words[b, i, t]` scores symbol t as word i's tag. `binary` and `unary` score the grammar's
    rules, and `root` each complete symbol as the top one; they may have a batch axis. -inf forbids.

    A derivation is its nodes, each (first word, last word, symbol), in the order of their opening
    brackets, and padded with -1.
    """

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
        self._inputs = Inputs(grammar, (words, binary, unary, root), lengths, mask, max_width)
        self._frame = self._inputs.frame
        self._backend = resolve_backend(backend, words.device, "grammar")
        event_shape = torch.Size([self._frame.most_nodes, 3])
        super().__init__(batch_shape=words.shape[:1], event_shape=event_shape, validate_args=False)

    def __repr__(self) -> str:
        return (
            f"GrammarCRF({self._frame.grammar}, batch={self.batch_shape[0]}, "
            f"words={self._frame.words}, max_width={self._frame.k}, backend={self._backend!r})"
        )

    def _totals(self) -> Float[Tensor, " batch"]:
        return ops.log_partition(self._inputs.scores(), self._frame, self._backend)

    @property
    @query
    def log_partition(self) -> Float[Tensor, " batch"]:
        """The log of the summed weight of all derivations; -inf for a sentence that has none."""
        return self._totals().to(self._inputs.dtype)

    @property
    @query
    def marginals(self) -> RuleMarginals:
        _, found = ops.marginals(self._inputs.scores(), self._frame, self._backend)
        return RuleMarginals(*found.present())

    def _scores_with_nodes(self) -> GrammarScores:
        frame, scores = self._frame, self._inputs.scores()
        shape = (*scores.words.shape[:2], frame.slots, frame.levels, frame.grammar.complete)
        return scores._replace(nodes=scores.words.new_zeros(shape))

    def _marginals_with_nodes(self) -> GrammarScores:
        return ops.marginals(self._scores_with_nodes(), self._frame, self._backend)[1]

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

    @property
    @query
    def _best(self) -> Derivations:
        with torch.no_grad():
            return Derivations(*ops.best(self._inputs.scores(), self._frame, self._backend))

    @property
    def mode(self) -> Nodes:
        """The Viterbi derivation."""
        return self._best.nodes

    @property
    @query
    def max(self) -> Float[Tensor, " batch"]:
        """The score of the mode."""
        return self._differentiable(*self._best).scores

    def _differentiable(self, totals: Float[Tensor, "*count batch"], nodes: Nodes) -> Derivations:
        own = derivations.score(self._inputs.scores(), self._frame, nodes)
        return Derivations(own.where(totals.isfinite(), totals).to(self._inputs.dtype), nodes)

    def max_marginal(self, threshold: float = 0.5) -> Nodes:
        """The derivation whose complete nodes have the greatest sum of probability less threshold.

        A lower threshold gives more nodes: better recall, and worse precision.
        """
        if not isinstance(threshold, Real) or not 0 <= float(threshold) <= 1:
            raise ValueError(f"expected threshold to be a number from 0 to 1, got {threshold!r}")
        with torch.no_grad():
            # In place, as this is by far the largest tensor.
            gains = self._marginals_with_nodes().present()[-1].nan_to_num_(0).sub_(threshold)
            allowed = information.support(self._inputs.scores())
            return ops.best(allowed._replace(nodes=gains), self._frame, self._backend)[1]

    @property
    @query
    def mbr(self) -> Nodes:
        """The derivation with the fewest wrong and missing complete nodes in expectation."""
        return self.max_marginal()

    @property
    @query
    @untraced
    def count(self) -> Float[Tensor, " batch"]:
        """The number of allowed derivations, in float64: exact up to 2 ** 53."""
        with torch.no_grad():
            return tensor.total(self._inputs.scores(), self._frame, Count())

    def log_prob(self, nodes: Nodes) -> Float[Tensor, "*draws batch"]:
        """-inf for nodes that are no allowed derivation."""
        nodes, totals = self._inputs.checked_nodes(nodes), self._totals()
        own = derivations.score(self._inputs.scores(), self._frame, nodes)
        result = (own - totals).masked_fill((own == -math.inf) & ~totals.isnan(), -math.inf)
        return result.to(self._inputs.dtype)

    def entropy(self) -> Float[Tensor, " batch"]:
        """In nats; 0 for a sentence with no derivation."""
        return information.entropy(self._inputs, self._backend).to(self._inputs.dtype)

    @untraced
    def sample(self, sample_shape: Sequence[int] = ()) -> Nodes:
        """Exact samples, which follow torch's random seed."""
        draws = checked_draws(sample_shape)
        with torch.no_grad():
            nodes = ops.sample(self._inputs.scores(), self._frame, self._backend, draws)
        return nodes.view(*sample_shape, *nodes.shape[1:])

    @untraced
    def topk(self, count: int) -> Derivations:
        """The best derivations in order, padded with -inf and -1."""
        check_count(count)
        return self._differentiable(*tensor.k_best(self._inputs.scores(), self._frame, count))

    @untraced
    def total(self, semiring: Any, other: "GrammarCRF | None" = None) -> Float[Tensor, "... batch"]:
        """The sum over derivations in any semiring, ours or torch-struct's, on the tensor path.

        `other` is the second distribution, for a semiring that compares two.
        """
        second = None
        if other is not None:
            if not isinstance(other, GrammarCRF):
                raise ValueError(f"expected other to be a GrammarCRF, got {type(other).__name__}")
            information.check_comparable(self._inputs, other._inputs)
            second = other._inputs.scores()
        totals = tensor.total(self._inputs.scores(), self._frame, as_semiring(semiring), second)
        return totals.to(self._inputs.dtype)


@register_kl(GrammarCRF, GrammarCRF)
def _divergence(p: GrammarCRF, q: GrammarCRF) -> Float[Tensor, " batch"]:
    dtype = torch.promote_types(p._inputs.dtype, q._inputs.dtype)
    return information.divergence(p._inputs, q._inputs, p._backend).to(dtype)
