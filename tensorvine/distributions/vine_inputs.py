"""A `VineCRF`'s arguments: checking them, and turning them into the chart's scores."""

import math
import operator
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.gradients import as_dtype
from tensorvine.charts.vine.problem import VineFrame, VineScores, open_words, slot_arcs, to_band
from tensorvine.distributions.arguments import (
    Lengths,
    as_integers,
    check_scores,
    check_shape,
    checked_lengths,
    checked_range,
    result_dtype,
)
from tensorvine.errors import is_size


class Valence(NamedTuple):
    """Scores that depend on whether a head has a dependent yet, on each side.

    This is the valence of Klein and Manning's (2004) dependency model.

    Args:
        stop: `stop[b, h, side, has]` is added once for each word and side. Side 0 is left, and
            `has` is 1 if the word has a dependent there.
        first: Added to an arc whose dependent is its head's nearest on that side. It is laid out
            like the arcs, but without labels.
    """

    stop: Float[Tensor, "batch words 2 2"]
    first: Float[Tensor, "batch words slots"] | None = None


class RootBigram(NamedTuple):
    """Scores for the sequence of roots, as in Eisner and Smith's (2005) vine grammar.

    Args:
        tags: Each word's tag, from 0 to T-1.
        transitions: `transitions[s, t]` is added where a root tagged t is the next after one
            tagged s. Index T is the sentence's edge: row T scores the first root, and column T the
            last. It may have a batch axis.
    """

    tags: Int[Tensor, "batch words"]
    transitions: Float[Tensor, "*batch tags+1 tags+1"]


class VineInputs:
    def __init__(
        self,
        arcs: Tensor,
        root: Tensor,
        lengths: Lengths,
        dense: bool,
        k: int | None,
        single_root: bool,
        valence: Valence | None,
        root_bigram: RootBigram | None,
    ) -> None:
        k = _checked_bound(arcs, dense, k)
        batch, self.words = arcs.shape[:2]
        self.labels = _label_count(arcs, root)
        if single_root not in (True, False):
            raise ValueError(f"expected single_root to be True or False, got {single_root!r}")
        self.arcs, self.root, self.given_dense = arcs, root, dense
        lengths = checked_lengths(lengths, batch, self.words, arcs.device)
        # A narrow band is cut out first, so that nothing else is as large as the matrix.
        # The branch turns a symbolic comparison into a plain bool.
        as_matrix = True if dense and 8 * k > self.words else False  # noqa: SIM210
        self.frame = VineFrame(lengths, k, bool(single_root), as_matrix)
        self.valence = None if valence is None else self._checked_valence(valence)
        self.transitions: Tensor | None = None
        if root_bigram is not None:
            self._take_root_bigram(root_bigram)
        self.dtype = result_dtype(arcs, root, self.transitions, *(self.valence or ()))

    def _checked_valence(self, valence: Valence) -> Valence:
        _check_kind("valence", valence, Valence)
        check_scores("valence.stop", valence.stop, self.arcs.device)
        check_shape("valence.stop", valence.stop, (*self.arcs.shape[:2], 2, 2))
        if valence.first is not None:
            check_scores("valence.first", valence.first, self.arcs.device)
            check_shape("valence.first", valence.first, self.arcs.shape[:3])
        return valence

    def _take_root_bigram(self, bigram: RootBigram) -> None:
        _check_kind("root_bigram", bigram, RootBigram)
        name, transitions = "root_bigram.transitions", bigram.transitions
        check_scores(name, transitions, self.arcs.device)
        states = max([2, *transitions.shape[-1:]])
        check_shape(name, transitions, (states, states), (len(self.arcs), states, states))
        tags = as_integers("root_bigram.tags", bigram.tags, self.arcs.device)
        check_shape("root_bigram.tags", tags, self.arcs.shape[:2])
        tags = tags.where(open_words(self.frame, self.words), 0)
        wrong = (tags < 0) | (tags > states - 2)
        tags = checked_range("root_bigram.tags", tags, wrong, "from 0 to {}", states - 2, instead=0)
        self.transitions, self.frame = transitions, self.frame._replace(root_states=tags)

    def scores(self, dtype: torch.dtype | None = None, *, root_model: bool = True) -> VineScores:
        """Make the chart's scores. If arcs or root has a label axis, both are given one."""
        dtype = dtype or self.dtype
        arcs, root = as_dtype(self._laid_out(self.arcs), dtype), as_dtype(self.root, dtype)
        root = root.unsqueeze(2)
        if self.labels is not None:
            arcs, root = _with_labels(arcs, self.labels), _with_labels(root, self.labels)
        first = childless = final = None
        if self.valence is not None:
            stop = self.valence.stop.to(dtype)
            # A side with dependents has exactly one nearest, whose arc can carry its stop score.
            head, dependent = slot_arcs(self.frame, self.words)
            side = (dependent > head).long()
            first, childless = stop[:, head.clamp(0, self.words - 1), side, 1], stop[..., 0]
            if self.valence.first is not None:
                first = first + self._laid_out(self.valence.first).to(dtype)
        if self.transitions is not None and self.frame.root_states is not None and root_model:
            transitions = self.transitions.to(dtype).expand(len(arcs), -1, -1)
            sentence = torch.arange(len(arcs), device=arcs.device)[:, None]
            # Autograd cannot save the tags themselves if the layer was made in inference mode.
            tags = self.frame.root_states.clone()
            entering, final = transitions[sentence, :, tags], transitions[..., -1]
            root = root + (entering if self.labels is None else entering[..., None])
        return VineScores(arcs, root, first, childless, final)

    def _laid_out(self, arcs: Tensor) -> Tensor:
        if self.given_dense and not self.frame.dense:
            return to_band(arcs, self.frame._replace(dense=True), self.frame.k)
        return arcs

    def checked_heads(self, heads: Any) -> Int[Tensor, "*draws batch words"]:
        """Check a query's heads, and put -1 on padding, whatever it held."""
        heads = as_integers("heads", heads, self.arcs.device)
        check_shape("heads", heads, (*heads.shape[:-2], *self.arcs.shape[:2]))
        heads = heads.where(open_words(self.frame, self.words), -1)
        wrong = (heads < -1) | (heads > self.frame.lengths[:, None])
        expected = "from -1 (unknown) to the sentence's length"
        return checked_range("heads", heads, wrong, expected, instead=-1)

    def checked_labels(self, labels: Any, heads: Tensor) -> Int[Tensor, "*draws batch words"]:
        last = self.required_labels() - 1
        labels = as_integers("labels", labels, heads.device)
        check_shape("labels", labels, heads.shape)
        labels = labels.where(open_words(self.frame, self.words), -1)
        wrong = (labels < -1) | (labels > last)
        return checked_range("labels", labels, wrong, "from -1 (unknown) to {}", last, instead=-1)

    def required_labels(self) -> int:
        """Return the number of labels, for a query that needs some."""
        if self.labels is None:
            raise ValueError("expected arcs or root with a label axis, for a query about labels")
        return self.labels


def _check_kind(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        got = type(value).__name__
        raise ValueError(f"expected {name} to be a tensorvine.{kind.__name__}, got {got}")


def _with_labels(part: Tensor, labels: int) -> Tensor:
    """Add a label axis to a part that has none. It then always takes label 0."""
    if part.dim() == 4:
        return part
    return torch.nn.functional.pad(part[..., None], (0, labels - 1), value=-math.inf)


def _checked_bound(arcs: Tensor, dense: bool, k: int | None) -> int:
    name, axes = ("scores", "batch, words, words") if dense else ("arcs", "batch, words, 2k+1")
    check_scores(name, arcs)
    shape = arcs.shape
    fits = len(shape) in (3, 4) and (shape[1] == shape[2] if dense else shape[2] % 2 == 1)
    if not fits or 0 in shape[1:]:
        raise ValueError(
            f"expected {name} of shape [{axes}] or [{axes}, labels] with at least one word, "
            f"got {list(shape)}"
        )
    if not dense:
        return shape[2] // 2
    if k is None:
        return shape[1] - 1
    if not is_size(k, 0):
        raise ValueError(f"expected k to be None or an integer of at least 0, got {k!r}")
    return min(operator.index(k), shape[1] - 1)


def _label_count(arcs: Tensor, root: Tensor) -> int | None:
    check_scores("root", root, arcs.device)
    labels = arcs.shape[3] if arcs.dim() == 4 else root.shape[2] if root.dim() == 3 else None
    plain = arcs.shape[:2]
    check_shape("root", root, plain, *([(*plain, labels)] if labels else []))
    return labels
