"""`VineCRF`, the public face of the vine chart."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.distributions import register_kl

from tensorvine.charts.backends import resolve_backend
from tensorvine.charts.tracing import untraced
from tensorvine.charts.vine import ops, parses, tensor
from tensorvine.charts.vine.band import to_dense
from tensorvine.charts.vine.problem import VineScores
from tensorvine.distributions.arguments import Lengths, as_semiring, check_count, checked_draws
from tensorvine.distributions.base import Layer, query
from tensorvine.distributions.vine import information, labelled, likelihood
from tensorvine.distributions.vine.inputs import Inputs, RootBigram, Valence
from tensorvine.semirings import Count, Log, Max, Sample, Semiring


class Marginals(NamedTuple):
    arcs: Float[Tensor, "batch words slots *labels"]
    root: Float[Tensor, "batch words *labels"]


class Parses(NamedTuple):
    scores: Float[Tensor, "*count batch"]
    heads: Int[Tensor, "*count batch words"]


class LabelledParses(NamedTuple):
    scores: Float[Tensor, "count batch"]
    heads: Int[Tensor, "count batch words"]
    labels: Int[Tensor, "count batch words"]


class VineCRF(Layer):
    """A distribution over the projective dependency parses whose arcs are no longer than k.

    `arcs[b, d, k + h - d]` scores head h for dependent d, and `root[b, d]` scores d as a root.
    Either may carry a last label axis. -inf forbids. Padding, the band's centre and slots outside
    the sentence are ignored whatever they hold.

    Parses are heads as in CoNLL-U: from 1, with 0 for a root and -1 on padding.
    """

    def __init__(
        self,
        arcs: Float[Tensor, "batch words slots *labels"],
        root: Float[Tensor, "batch words *labels"],
        lengths: Lengths = None,
        *,
        single_root: bool,
        backend: str = "auto",
        valence: Valence | None = None,
        root_bigram: RootBigram | None = None,
    ) -> None:
        self._adopt(
            Inputs(arcs, root, lengths, False, None, single_root, valence, root_bigram), backend
        )

    @classmethod
    def from_dense(
        cls,
        scores: Float[Tensor, "batch heads dependents *labels"],
        root: Float[Tensor, "batch words *labels"],
        lengths: Lengths = None,
        *,
        k: int | None = None,
        single_root: bool,
        backend: str = "auto",
        valence: Valence | None = None,
        root_bigram: RootBigram | None = None,
    ) -> Self:
        """From `scores[b, h, d]`, of which arcs longer than k are ignored. None sets no bound."""
        vine = cls.__new__(cls)
        vine._adopt(
            Inputs(scores, root, lengths, True, k, single_root, valence, root_bigram), backend
        )
        return vine

    def _adopt(self, inputs: Inputs, backend: str) -> None:
        self._inputs = inputs
        self._frame = inputs.frame
        self._backend = resolve_backend(backend, inputs.arcs.device, "vine")
        shape = inputs.arcs.shape
        super().__init__(batch_shape=shape[:1], event_shape=shape[1:2], validate_args=False)

    def __repr__(self) -> str:
        return (
            f"VineCRF(batch={self.batch_shape[0]}, words={self.event_shape[0]}, k={self._frame.k}, "
            f"single_root={self._frame.single_root}, backend={self._backend!r})"
        )

    def _scores(self, over_labels: Semiring | None = None) -> VineScores:
        scores = self._inputs.scores(self._inputs.dtype)
        if over_labels is None:
            return scores
        return labelled.without_labels(scores, self._frame, over_labels)

    @property
    @query
    def log_partition(self) -> Float[Tensor, " batch"]:
        """The log of the summed weight of all parses; -inf for a sentence that has none."""
        return self._log_partition(self._inputs.dtype)

    def _log_partition(self, dtype: torch.dtype) -> Float[Tensor, " batch"]:
        return ops.log_partition(self._scores(Log()), self._frame, self._backend, dtype)

    @property
    @query
    def marginals(self) -> Marginals:
        """The probability of each arc and root, shaped like the input."""
        inputs = self._inputs
        _, found = labelled.marginals(self._scores(), self._frame, self._backend)
        arcs, root = found.arcs, found.root.sum(2)
        if inputs.labels is not None:
            arcs = arcs if inputs.arcs.dim() == 4 else arcs[..., 0]
            root = root if inputs.root.dim() == 3 else root[..., 0]
        if inputs.given_dense and not self._frame.dense:
            arcs = to_dense(arcs, self._frame)
        return Marginals(arcs, root)

    @property
    @query
    def _best(self) -> Parses:
        with torch.no_grad():
            return Parses(*ops.best(self._scores(Max()), self._frame, self._backend))

    @property
    def mode(self) -> Int[Tensor, "batch words"]:
        """The heads of the best parse; with labels, of the best labelled parse."""
        return self._best.heads

    @property
    @query
    def mode_labels(self) -> Int[Tensor, "batch words"]:
        """The labels that go with `mode`."""
        heads = self.mode
        return likelihood.label_scores(self._inputs, heads).argmax(-1).where(heads >= 0, -1)

    @property
    @query
    def max(self) -> Float[Tensor, " batch"]:
        """The score of the mode."""
        totals, heads = self._best
        own = parses.score(self._scores(Max()), self._frame, heads)
        return own.where(totals.isfinite(), totals).to(self._inputs.dtype)

    @property
    @query
    def mbr(self) -> Int[Tensor, "batch words"]:
        """The allowed parse with the most correct heads in expectation."""
        with torch.no_grad():
            scores = self._scores(Log())
            _, found = ops.marginals(scores, self._frame, self._backend)
            gains = labelled.support(scores)
            root = gains.root + found.root.sum(2, keepdim=True)
            gains = gains._replace(arcs=gains.arcs + found.arcs, root=root)
            return ops.best(gains, self._frame, self._backend)[1]

    @property
    @query
    @untraced
    def count(self) -> Float[Tensor, " batch"]:
        """The number of allowed parses, labels included, in float64: exact up to 2 ** 53."""
        with torch.no_grad():
            return tensor.total(self._scores(), self._frame, Count())

    def log_prob(
        self,
        heads: Int[Tensor, "*draws batch words"],
        labels: Int[Tensor, "*draws batch words"] | None = None,
    ) -> Float[Tensor, "*draws batch"]:
        """A head or label of -1 is unknown and summed over. An impossible parse gives -inf."""
        heads = likelihood.checked_heads(self._inputs, heads)
        if labels is not None:
            labels = likelihood.checked_labels(self._inputs, labels, heads)
        return likelihood.log_prob(self._inputs, self._backend, heads, labels).to(
            self._inputs.dtype
        )

    def entropy(self) -> Float[Tensor, " batch"]:
        """In nats, over labelled parses if there are labels; 0 for a sentence with no parse."""
        return information.entropy(self._inputs, self._backend).to(self._inputs.dtype)

    @untraced
    def sample(self, sample_shape: Sequence[int] = ()) -> Int[Tensor, "*draws batch words"]:
        """Exact samples, which follow torch's random seed."""
        draws = checked_draws(sample_shape)
        with torch.no_grad():
            heads = ops.sample(self._scores(Log()), self._frame, self._backend, draws)
        return heads.view(*sample_shape, *heads.shape[1:])

    def sample_labels(
        self, heads: Int[Tensor, "*draws batch words"]
    ) -> Int[Tensor, "*draws batch words"]:
        """Labels drawn given the heads. With those of `sample`, a sample of labelled parses."""
        heads = likelihood.checked_heads(self._inputs, heads)
        with torch.no_grad():
            scores = likelihood.label_scores(self._inputs, heads)
            return Sample.draw(scores).where(scores.amax(-1).isfinite(), -1)

    @untraced
    def topk(self, count: int) -> Parses:
        """The best parses in order, padded with -inf and -1. Labelled parses can share heads."""
        if self._inputs.labels is not None:
            return Parses(*self.topk_with_labels(count)[:2])
        check_count(count)
        totals, heads = ops.k_best(self._scores(), self._frame, self._backend, int(count))
        return Parses(totals.to(self._inputs.dtype), heads)

    @untraced
    def topk_with_labels(self, count: int) -> LabelledParses:
        likelihood.label_count(self._inputs)
        check_count(count)
        totals, heads, labels = tensor.k_best(self._scores(), self._frame, count)
        return LabelledParses(totals.to(self._inputs.dtype), heads, labels)

    @untraced
    def total(self, semiring: Any, other: "VineCRF | None" = None) -> Float[Tensor, "... batch"]:
        """The sum over parses in any semiring, ours or torch-struct's, on the tensor path.

        `other` is the second distribution, for a semiring that compares two.
        """
        semiring = as_semiring(semiring)
        if other is None:
            return tensor.total(self._scores(), self._frame, semiring).to(self._inputs.dtype)
        if other._frame.single_root != self._frame.single_root:
            raise ValueError("expected two distributions with the same single_root")
        scores, other_scores, frame = information.aligned(self._inputs, other._inputs)
        return tensor.total(scores, frame, semiring, other_scores).to(self._inputs.dtype)


@register_kl(VineCRF, VineCRF)
def _divergence(p: VineCRF, q: VineCRF) -> Float[Tensor, " batch"]:
    dtype = torch.promote_types(p._inputs.dtype, q._inputs.dtype)
    return information.divergence(p._inputs, q._inputs, p._backend).to(dtype)
