"""`VineCRF`, the public face of the vine chart."""

import math
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.chart import label_log_probs
from tensorvine.charts.tracing import on_host, untraced
from tensorvine.charts.vine import ops, parses, tensor
from tensorvine.charts.vine.ops import Heads, without_labels
from tensorvine.charts.vine.problem import (
    VineScores,
    at_heads,
    banded,
    keep,
    open_slots,
    open_words,
    to_dense,
)
from tensorvine.distributions.arguments import Lengths, check_same
from tensorvine.distributions.base import Layer, Problem, query, repeated, support
from tensorvine.distributions.vine_inputs import RootBigram, Valence, VineInputs
from tensorvine.errors import checked_size
from tensorvine.semirings import Log, Sample, Semiring

Labels = Int[Tensor, "*draws batch words"]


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


class VineCRF(Layer[Parses]):
    """A distribution over the projective dependency parses whose arcs are no longer than k.

    This is Eisner's (1996) algorithm with the length bound of Eisner and Smith (2005), and takes
    O(n k^2) time. A parse is its heads, as in CoNLL-U: from 1, with 0 for a root and -1 on padding.
    A score of -inf forbids. Padding, the band's centre and slots outside the sentence are ignored
    whatever they hold.

    Args:
        arcs: `arcs[b, d, k + h - d]` scores head h for dependent d. It may have a last label axis.
        root: `root[b, d]` scores d as a root. It may have a last label axis.
        lengths: The number of words in each sentence. If left out, there is no padding.
        single_root: True for one tree, and False for a sequence of trees that each hang from 0.
        backend: "cpu", "triton", "tensor" (plain torch), or "auto" for the device's kernels.
        valence: Scores for a head's nearest dependents, and for having none.
        root_bigram: Scores for each pair of neighbouring roots.

    Example:
        >>> arcs = torch.zeros(1, 3, 3)
        >>> vine = VineCRF(arcs, torch.tensor([[0.0, 1.0, 0.0]]), single_root=True)
        >>> vine.mode, int(vine.count)
        (tensor([[2, 0, 2]]), 3)
    """

    _chart, _ranked = ops.CHART, Parses
    _inputs: VineInputs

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
        inputs = VineInputs(arcs, root, lengths, False, None, single_root, valence, root_bigram)
        super().__init__(inputs, backend, [inputs.words])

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
        """Make the distribution from a matrix of arc scores.

        Args:
            scores: `scores[b, h, d]` scores head h for dependent d. It may have a last label axis.
            root: As for the constructor.
            lengths: As for the constructor.
            k: The longest arc. Longer ones are ignored, and None sets no bound.
            single_root: As for the constructor.
            backend: As for the constructor.
            valence: As for the constructor, with `first` laid out like `scores`.
            root_bigram: As for the constructor.
        """
        inputs = VineInputs(scores, root, lengths, True, k, single_root, valence, root_bigram)
        vine = cls.__new__(cls)
        Layer.__init__(vine, inputs, backend, [inputs.words])
        return vine

    def __repr__(self) -> str:
        return (
            f"VineCRF(batch={self.batch_shape[0]}, words={self.event_shape[0]}, k={self._frame.k}, "
            f"single_root={self._frame.single_root}, backend={self._backend!r})"
        )

    @property
    @query
    def marginals(self) -> Marginals:
        """The probability of each arc and root, shaped like the input."""
        inputs = self._inputs
        _, found = self._chart.marginals(*self._problem())
        arcs = found.arcs
        root = found.root.squeeze(2) if inputs.transitions is None else found.root.sum(2)
        if inputs.labels is not None:
            arcs = arcs if inputs.arcs.dim() == 4 else arcs[..., 0]
            root = root if inputs.root.dim() == 3 else root[..., 0]
        if inputs.given_dense and not self._frame.dense:
            arcs = to_dense(arcs, self._frame)
        return Marginals(arcs, root)

    @property
    @query
    def mbr(self) -> Heads:
        """The allowed parse with the most correct heads in expectation."""
        with torch.no_grad():
            scores = without_labels(self._inputs.scores(), self._frame, Log())
            _, found = self._chart.marginals(scores, self._frame, self._backend)
            gains = scores.map(support)
            root = gains.root + found.root.sum(2, keepdim=True)
            gains = gains._replace(arcs=gains.arcs + found.arcs, root=root)
            return self._chart.best(gains, self._frame, self._backend)[1]

    def log_prob(self, heads: Heads, labels: Labels | None = None) -> Float[Tensor, "*draws batch"]:
        """Return the log probability of each parse, or -inf if it is not allowed.

        Args:
            heads: Heads as in CoNLL-U. A head of -1 in a sentence is unknown, and is summed over.
            labels: Each word's label. Labels that are -1 or left out are summed over.

        Example:
            >>> vine = VineCRF(torch.zeros(1, 2, 3), torch.zeros(1, 2), single_root=True)
            >>> vine.log_prob(torch.tensor([[0, 1]])).exp()
            tensor([0.5000])
        """
        heads = self._inputs.checked_heads(heads)
        labels = None if labels is None else self._inputs.checked_labels(labels, heads)
        scores, frame, backend = self._problem()
        plain = without_labels(scores, frame, Log())
        totals = self._chart.log_partition(plain, frame, backend, self._wide)
        rows, draws = heads.flatten(0, -2), math.prod(heads.shape[:-2])
        frame = repeated(frame, draws)

        can_tell = backend == "cpu" and on_host(heads)
        if can_tell and not ((heads < 0) & open_words(self._frame, self._inputs.words)).any():
            # Whole parses need no chart of their own.
            own = parses.score(repeated(plain, draws), frame, rows)
            own = own.where(self._chart.module(backend).admitted(rows, frame), -math.inf)
            if labels is not None:
                chosen = self._label_log_probs(heads).gather(-1, labels.clamp_min(0)[..., None])
                chosen = chosen.squeeze(-1).where(labels >= 0, 0)
                own = own + chosen.sum(-1, dtype=self._wide).flatten()
        else:
            scores = repeated(plain if labels is None else scores, draws)
            label_rows = None if labels is None else labels.flatten(0, -2)
            scores = parses.constrained(scores, frame, rows, label_rows)
            own = self._chart.log_partition(scores, frame, backend, self._wide)
        return self._normalised(own.view(heads.shape[:-1]), totals)

    @property
    @query
    def mode_labels(self) -> Labels:
        """The labels that go with `mode`."""
        heads = self.mode
        return self._label_log_probs(heads).argmax(-1).where(heads >= 0, -1)

    def sample_labels(self, heads: Heads) -> Labels:
        """Draw each word's label, given its head.

        Args:
            heads: Any parses. With those of `sample`, the result is a sample of labelled parses.
        """
        heads = self._inputs.checked_heads(heads)
        with torch.no_grad():
            scores = self._label_log_probs(heads)
            return Sample.draw(scores).where(scores.amax(-1).isfinite(), -1)

    @untraced
    def topk_with_labels(self, count: int) -> LabelledParses:
        """Return what `topk` does, and the labels. Two labelled parses can share their heads.

        Args:
            count: How many parses to list.
        """
        self._inputs.required_labels()
        count = checked_size("count", count, 1)
        totals, heads, labels = tensor.k_best(self._inputs.scores(), self._frame, count)
        return LabelledParses(totals.to(self._inputs.dtype), heads, labels)

    def _label_log_probs(self, heads: Heads) -> Float[Tensor, "*draws batch words labels"]:
        """Return each label's log probability given the word's head, or -inf if it has no head."""
        self._inputs.required_labels()
        scores = self._inputs.scores(root_model=False)
        reach = (heads - torch.arange(1, self._inputs.words + 1, device=heads.device)).abs()
        attached = (heads > 0) & (reach > 0) & (reach <= self._frame.k)
        root = scores.root[:, :, 0].where(heads[..., None] == 0, -math.inf)
        arcs = at_heads(scores.arcs, heads, self._frame)
        return label_log_probs(arcs.where(attached[..., None], root))

    def _aligned(self, other: Self) -> tuple[Problem, VineScores]:
        """Widen both to one band. They may differ in bound, layout, valence and root model."""
        p, q = self._inputs, other._inputs
        if p.arcs.shape[:2] != q.arcs.shape[:2] or p.labels != q.labels:
            raise ValueError(
                "expected two distributions with the same batch, words and labels, got "
                f"{[*p.arcs.shape[:2], p.labels]} and {[*q.arcs.shape[:2], q.labels]}"
            )
        check_same(p.frame.lengths, q.frame.lengths, "two distributions with the same lengths")
        k = max(p.frame.k, q.frame.k)
        ours, theirs = self._band(k), other._band(k)
        p_tags, q_tags = p.frame.root_states, q.frame.root_states
        if p_tags is not None and q_tags is not None:
            wanted = "two root bigram models over the same tags"
            if ours.root.shape != theirs.root.shape:
                raise ValueError(f"expected {wanted}")
            check_same(p_tags, q_tags, wanted)
        frame = p.frame._replace(k=k, dense=False, root_states=q_tags if p_tags is None else p_tags)
        return (self._chart, _like(ours, theirs), frame), _like(theirs, ours)

    def _band(self, k: int) -> VineScores:
        """Return the scores as a band of bound k, with -inf past this layer's own bound."""
        scores, frame = banded(self._inputs.scores(self._wide), self._frame, k)
        offsets = torch.arange(-k, k + 1, device=scores.arcs.device)
        within = open_slots(frame, self._inputs.words) & (offsets.abs() <= self._frame.k)
        first = None if scores.first is None else keep(scores.first, within)
        return scores._replace(arcs=keep(scores.arcs, within), first=first)

    def _exceeds_support(
        self, other: Self, problem: Problem, q: VineScores
    ) -> Bool[Tensor, " batch"]:
        found = super()._exceeds_support(other, problem, q)
        if self._frame.single_root or not other._frame.single_root:
            return found
        # The other layer also forbids a second root, so search for the parse with the most roots.
        chart, p, frame = problem
        roots = p.map(support)
        return found | (
            chart.best(roots._replace(root=roots.root + 1), frame, self._backend)[0] > 1
        )

    def _paired_total(self, semiring: Semiring, other: Self) -> Float[Tensor, "... batch"]:
        if other._frame.single_root != self._frame.single_root:
            raise ValueError("expected two distributions with the same single_root")
        return super()._paired_total(semiring, other)


def _like(scores: VineScores, other: VineScores) -> VineScores:
    """Add, with a score of 0, the parts that only the other has."""
    filled = VineScores._make(
        torch.zeros_like(theirs) if ours is None and theirs is not None else ours
        for ours, theirs in zip(scores, other, strict=True)
    )
    return filled._replace(root=torch.broadcast_tensors(scores.root, other.root)[0])
