"""What the dependency models share to parse under ROOT, LEFT and RIGHT constraints."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Literal

import torch
from pydantic import AfterValidator, Field
from torch import Tensor

from tensorvine.charts.vine import ops
from tensorvine.charts.vine.band import at_heads, open_slots, open_words, slot_arcs
from tensorvine.charts.vine.problem import VineScores
from tensorvine.constraints import Decisions, HeadTagger, Thresholds
from tensorvine.constraints.decisions import FREE, QUESTIONS
from tensorvine.constraints.tagger import Words
from tensorvine.encoders.int8 import speed_up
from tensorvine.errors import UserError
from tensorvine.parsers.base import Auto, Config, Request
from tensorvine.parsers.dependency import decoding
from tensorvine.parsers.network.weights import rebuilt
from tensorvine.treebank import Sentence

EVERY_CONSTRAINT = "+".join(QUESTIONS)
TAGGER, TUNED = "tagger.", "tuned."  # how the names of their weights begin
# For a model's `fixed_by_training`.
TAGGER_KEYS = (
    *("tagger_epochs", "tagger_order", "tagger_hidden", "tagger_layers", "tagger_buckets"),
    "seed",
)

Threshold = Annotated[float, Field(ge=0, le=1)] | Auto
_THRESHOLD = "a probability from 0 to 1, or auto"


def _questions(value: str) -> str:
    if value != "none" and not set(value.split("+")) <= set(QUESTIONS):
        raise ValueError("not a union of constraints")
    return value


ConstraintNames = Annotated[str, AfterValidator(_questions)]
CONSTRAINT_NAMES = "none, or any of root, left and right joined by +"


class ConstraintKeys(Config):
    constraints: ConstraintNames = Field("none", description=CONSTRAINT_NAMES)
    root: Threshold = Field("auto", description=_THRESHOLD)
    left: Threshold = Field("auto", description=_THRESHOLD)
    right: Threshold = Field("auto", description=_THRESHOLD)

    tagger_epochs: Annotated[int, Field(ge=1)] | Auto = Field(
        "auto", description="a whole number from 1, or auto"
    )
    tagger_order: int = Field(0, ge=0, le=2, description="0, 1 or 2")
    tagger_hidden: int = Field(64, ge=1, le=4096, description="a whole number from 1 to 4096")
    tagger_layers: int = Field(2, ge=1, le=16, description="a whole number from 1 to 16")
    tagger_buckets: int = Field(
        1 << 15, ge=2, le=1 << 24, description="a whole number from 2 to 2**24"
    )
    precision: Literal["auto", "float32"] = Field("auto", description="auto or float32")
    seed: int = Field(1, ge=0, lt=2**63, description="a whole number from 0")

    @property
    def training_seed(self) -> int:
        return self.seed

    @property
    def questions(self) -> list[str]:
        return [name for name in QUESTIONS if name in self.constraints.split("+")]

    def tags_of(self, sentence: Sentence) -> list[str]:
        """The parts of speech that the tagger reads."""
        return [word.upos for word in sentence.words]

    def thresholds(self, weights: Mapping[str, Tensor]) -> Thresholds:
        """Those that `constraints` names, each at the value given or else the tuned one."""
        given = {name: getattr(self, name) for name in self.questions}
        tuned = {name: weights[TUNED + name].item() for name in given if given[name] == "auto"}
        return Thresholds(**given | tuned)

    def new_tagger(self) -> HeadTagger:
        return HeadTagger(
            order=self.tagger_order,
            hidden=self.tagger_hidden,
            layers=self.tagger_layers,
            buckets=self.tagger_buckets,
            fast=self.precision == "auto",
        )

    def check_needs_no_tagger(self) -> None:
        for key in ("constraints", *QUESTIONS, *TAGGER_KEYS[:-1]):
            value = getattr(self, key)
            if value != ConstraintKeys.model_fields[key].default:
                raise UserError(
                    f"{key}={value} needs a ROOT/LEFT/RIGHT tagger, which a model has only if "
                    f"it is trained with constraints, as by --set constraints={EVERY_CONSTRAINT}"
                )


def saved_tagger(
    config: ConstraintKeys, weights: Mapping[str, Tensor], device: torch.device
) -> HeadTagger:
    tagger = rebuilt(TAGGER, weights, config.new_tagger).to(device).requires_grad_(False)
    if config.precision == "auto" and device.type == "cpu":
        speed_up(tagger)
    return tagger


class Constraints:
    """A model's tagger and thresholds. It counts the sentences whose decisions were `relaxed`."""

    def __init__(
        self,
        config: ConstraintKeys,
        weights: Mapping[str, Tensor],
        device: torch.device,
        counts: Counter[str],
    ) -> None:
        if not any(name.startswith(TAGGER) for name in weights):
            config.check_needs_no_tagger()
        self._config, self._counts = config, counts
        self._thresholds = config.thresholds(weights)
        self._tagger = saved_tagger(config, weights, device) if config.questions else None
        if self._tagger:
            counts["relaxed"] = 0

    def decide(self, sentences: list[Sentence], tags: Words | None = None) -> Decisions | None:
        """On the CPU, and not yet relaxed. `tags` stand in for the sentences' own."""
        if self._tagger is None:
            return None
        tags = tags or list(map(self._config.tags_of, sentences))
        scores = self._tagger([sentence.forms for sentence in sentences], tags)
        return Decisions._make(part.cpu() for part in self._thresholds.decide(scores))

    def count_relaxed(self, decided: Decisions, kept: Decisions) -> None:
        self._counts["relaxed"] += int((decided.heads != kept.heads).any(1).sum())

    def narrowed(
        self,
        chart: decoding.Chart,
        sentences: list[Sentence],
        request: Request,
        tags: Words | None = None,
    ) -> decoding.Chart:
        """The chart under the tagger's decisions. A sentence that had a parse still has one."""
        decided = self.decide(sentences, tags)
        if decided is None:
            return chart
        allowed = chart.on_cpu()
        if request.keep_heads:
            decided = without_given(decided, sentences)
            allowed = decoding.held_to_given(allowed, sentences)
        kept = relaxed_in(allowed, decided)
        self.count_relaxed(decided, kept)
        arcs, root = kept.mask(chart.arcs, chart.root, dense=chart.dense)
        return chart._replace(arcs=arcs, root=root)


def without_given(decided: Decisions, sentences: list[Sentence]) -> Decisions:
    """A head that the user gives outranks the tagger's."""
    return decided.only(decoding.padded([own.heads for own in sentences], decided.heads) == FREE)


def relaxed_in(chart: decoding.Chart, decided: Decisions) -> Decisions:
    """As `Decisions.relaxed`, in a chart where given heads or typed bounds may forbid arcs."""
    frame, heads = chart.frame, decided.heads
    scores = at_heads(chart.arcs, heads, frame).where(heads > 0, chart.root)
    kept = decided.only(~scores.isneginf()).relaxed(frame.k, single_root=chart.single_root)
    return _surest_in(chart, kept) if _may_leave_no_parse(chart) else kept


def _may_leave_no_parse(chart: decoding.Chart) -> bool:
    """Forbidden arcs alone do no harm where every free word can be a root."""
    frame, words = chart.frame, chart.root.shape[1]
    if (chart.root.isneginf() & open_words(frame, words)).any():
        return True
    return chart.single_root and bool((chart.arcs.isneginf() & open_slots(frame, words)).any())


def _surest_in(chart: decoding.Chart, decided: Decisions) -> Decisions:
    """Those of the parse that keeps the most confidence."""
    frame = chart.frame
    head, dependent = slot_arcs(frame, chart.root.shape[1])
    heads, confidence = decided
    arcs = confidence[:, dependent] * (heads[:, dependent] == head + 1)
    arcs = arcs.masked_fill(chart.arcs.isneginf(), -math.inf)
    root = (confidence * (heads == 0)).masked_fill(chart.root.isneginf(), -math.inf)
    return decided.only(heads == ops.best(VineScores(arcs, root[..., None]), frame, "cpu")[1])
