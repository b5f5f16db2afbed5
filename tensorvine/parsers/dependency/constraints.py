"""Narrows a dependency model's arc scores by a tagger's ROOT, LEFT and RIGHT decisions."""

import math
from collections import Counter
from collections.abc import Mapping

import torch
from torch import Tensor

from tensorvine.charts.vine import ops
from tensorvine.charts.vine.problem import VineScores, at_heads, open_slots, open_words, slot_arcs
from tensorvine.constraints import Decisions, HeadTagger
from tensorvine.constraints.decisions import FREE
from tensorvine.constraints.tagger import Words
from tensorvine.encoders.int8 import speed_up
from tensorvine.parsers.base import Request
from tensorvine.parsers.dependency.base import ArcScores, padded
from tensorvine.parsers.dependency.config import DependencyConfig
from tensorvine.parsers.dependency.given_heads import held_to_given
from tensorvine.parsers.network.weights import restored, under
from tensorvine.treebank import Sentence


def tagging_cost(words: int) -> int:
    return 30 * words


def saved_tagger(
    config: DependencyConfig, weights: Mapping[str, Tensor], device: torch.device
) -> HeadTagger:
    tagger = restored("tagger", weights, config.new_tagger, device).requires_grad_(False)
    if config.precision == "auto" and device.type == "cpu":
        speed_up(tagger)
    return tagger


class Constraints:
    """A model's tagger and thresholds. It counts the sentences whose decisions were `relaxed`."""

    def __init__(
        self,
        config: DependencyConfig,
        weights: Mapping[str, Tensor],
        device: torch.device,
        counts: Counter[str],
    ) -> None:
        if not under("tagger.", weights):
            config.check_needs_no_tagger()
        self._config, self._counts = config, counts
        self._thresholds = config.thresholds(weights)
        self._tagger = saved_tagger(config, weights, device) if config.questions else None
        if self._tagger:
            counts["relaxed"] = 0

    def decide(
        self, sentences: list[Sentence], request: Request, tags: Words | None = None
    ) -> Decisions | None:
        """Run the tagger, on these `tags` or the sentences' own. Its decisions may conflict."""
        if self._tagger is None:
            return None
        tags = tags or list(map(self._config.tags_of, sentences))
        scores = self._tagger([sentence.forms for sentence in sentences], tags)
        decided = Decisions._make(part.cpu() for part in self._thresholds.decide(scores))
        if not request.keep_heads:
            return decided
        # A head that the user gives outranks the tagger's.
        return decided.only(padded([own.heads for own in sentences], decided.heads) == FREE)

    def count_relaxed(self, decided: Decisions, kept: Decisions) -> None:
        self._counts["relaxed"] += int((decided.heads != kept.heads).any(1).sum())

    def narrowed(
        self,
        scores: ArcScores,
        sentences: list[Sentence],
        request: Request,
        tags: Words | None = None,
    ) -> ArcScores:
        """Mask the scores by the tagger's decisions. A sentence that had a parse still has one."""
        decided = self.decide(sentences, request, tags)
        if decided is None:
            return scores
        allowed = scores.on_cpu()
        kept = relaxed_in(
            held_to_given(allowed, sentences) if request.keep_heads else allowed, decided
        )
        self.count_relaxed(decided, kept)
        arcs, root = kept.mask(scores.arcs, scores.root, dense=scores.dense)
        return scores._replace(arcs=arcs, root=root)


def relaxed_in(scores: ArcScores, decided: Decisions) -> Decisions:
    """Do as `Decisions.relaxed`, where given heads or typed bounds may already forbid arcs."""
    frame, heads = scores.frame, decided.heads
    own = at_heads(scores.arcs, heads, frame).where(heads > 0, scores.root)
    kept = decided.only(~own.isneginf()).relaxed(frame.k, single_root=scores.single_root)
    return _surest_in(scores, kept) if _may_leave_no_parse(scores) else kept


def _may_leave_no_parse(scores: ArcScores) -> bool:
    """Forbidden arcs alone do no harm where every free word can be a root."""
    frame, words = scores.frame, scores.root.shape[1]
    if (scores.root.isneginf() & open_words(frame, words)).any():
        return True
    return scores.single_root and bool((scores.arcs.isneginf() & open_slots(frame, words)).any())


def _surest_in(scores: ArcScores, decided: Decisions) -> Decisions:
    """Keep the decisions of the allowed parse that has the most summed confidence."""
    frame = scores.frame
    head, dependent = slot_arcs(frame, scores.root.shape[1])
    heads, confidence = decided
    arcs = confidence[:, dependent] * (heads[:, dependent] == head + 1)
    arcs = arcs.masked_fill(scores.arcs.isneginf(), -math.inf)
    root = (confidence * (heads == 0)).masked_fill(scores.root.isneginf(), -math.inf)
    return decided.only(heads == ops.best(VineScores(arcs, root[..., None]), frame, "cpu")[1])
