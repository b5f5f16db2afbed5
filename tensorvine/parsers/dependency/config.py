"""The config keys that the dependency models share."""

import warnings
from collections.abc import Mapping
from typing import Annotated, Literal

from torch import Tensor

from tensorvine.constraints import HeadTagger, Thresholds
from tensorvine.constraints.decisions import QUESTIONS
from tensorvine.errors import UserError
from tensorvine.parsers.config import (
    PRECISION,
    SEED,
    TAGGER_ORDER,
    Auto,
    Buckets,
    ChainOrder,
    Config,
    Depth,
    Positive,
    Precision,
    Seed,
    Share,
    Size,
    called,
    joined_by_plus,
    key,
)
from tensorvine.treebank import Sentence

EVERY_CONSTRAINT = "+".join(QUESTIONS)
TAGGER_KEYS = ("tagger_epochs", "tagger_order", "tagger_hidden", "tagger_layers", "tagger_buckets")
_ENOUGH_TO_JUDGE = 20

Probability = Annotated[Share, called("a probability from 0 to 1")]
ConstraintNames = Annotated[
    str, joined_by_plus(QUESTIONS), called("none, or any of root, left and right joined by +")
]
CONSTRAINTS = "which of a tagger's ROOT, LEFT and RIGHT decisions the parse must follow"
_THRESHOLD = "the probability that a {} decision must pass; `auto` is tuned on the dev file"


class DependencyConfig(Config):
    constraints: ConstraintNames = key("none", CONSTRAINTS)
    root: Probability | Auto = key("auto", _THRESHOLD.format("ROOT"))
    left: Probability | Auto = key("auto", _THRESHOLD.format("LEFT"))
    right: Probability | Auto = key("auto", _THRESHOLD.format("RIGHT"))

    tagger_epochs: Positive | Auto = key(
        "auto", "`auto` is from 5 to 30, more for a small treebank", fixed=True
    )
    tagger_order: ChainOrder = TAGGER_ORDER
    tagger_hidden: Size = key(64, "the size of the tagger's LSTM", fixed=True)
    tagger_layers: Depth = key(2, "the number of its layers", fixed=True)
    tagger_buckets: Buckets = key(1 << 15, "the rows of its table of hashed features", fixed=True)
    precision: Precision = PRECISION
    seed: Seed = SEED

    @property
    def questions(self) -> list[str]:
        return [name for name in QUESTIONS if name in self.constraints.split("+")]

    def tags_of(self, sentence: Sentence) -> list[str]:
        """Return the parts of speech that the model reads."""
        return [word.upos for word in sentence.words]

    def thresholds(self, weights: Mapping[str, Tensor]) -> Thresholds:
        """Return the threshold of each named constraint: the given one, or else the tuned one."""
        given = {name: getattr(self, name) for name in self.questions}
        tuned = {name: weights[f"tuned.{name}"].item() for name in given if given[name] == "auto"}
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
        for name in ("constraints", *QUESTIONS, *TAGGER_KEYS):
            if (value := getattr(self, name)) != DependencyConfig.model_fields[name].default:
                raise UserError(
                    f"{name}={value} needs a ROOT/LEFT/RIGHT tagger, which a model has only if "
                    f"it is trained with constraints, as by --set constraints={EVERY_CONSTRAINT}"
                )


class TaggedConfig(DependencyConfig):
    """The keys of a model that parses given parts of speech."""

    tags: Literal["upos", "xpos"] = key("upos", "the column of tags to read", fixed=True)

    def tags_of(self, sentence: Sentence) -> list[str]:
        if self.tags == "upos":
            return super().tags_of(sentence)
        return [word.xpos for word in sentence.words]

    def check_tags(self, sentence: Sentence) -> None:
        """A lone _ is one more tag, but a sentence of nothing else has not been tagged."""
        if all(tag == "_" for tag in self.tags_of(sentence)):
            column = self.tags.upper()
            raise sentence.error(f"this model parses {column} tags, and the sentence has none")

    def warn_of_unknown_tags(self, known: int, words: int) -> None:
        if words >= _ENOUGH_TO_JUDGE and 2 * known < words:
            column = self.tags.upper()
            warnings.warn(f"most {column} tags of the input are unknown to the model", stacklevel=1)
