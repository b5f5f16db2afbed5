"""The keys of `configs/greedy.toml`."""

from typing import Literal

from pydantic import Field

from tensorvine.parsers.constraining import (
    CONSTRAINT_NAMES,
    EVERY_CONSTRAINT,
    TAGGER_KEYS,
    ConstraintKeys,
    ConstraintNames,
)
from tensorvine.treebank import Sentence


class GreedyConfig(ConstraintKeys):
    fixed_by_training = ("model", "tags", "k", "smoothing", *TAGGER_KEYS)

    constraints: ConstraintNames = Field(EVERY_CONSTRAINT, description=CONSTRAINT_NAMES)
    repair: bool = Field(True, description="true or false")
    tags: Literal["upos", "xpos"] = Field("upos", description="upos or xpos")
    k: int = Field(20, ge=1, le=100, description="a whole number from 1 to 100")
    smoothing: float = Field(3.0, ge=1e-6, le=1e6, description="a number from 1e-6 to 1e6")

    @property
    def bounds_name(self) -> str:
        """Each set of constraints has length bounds of its own."""
        return f"bounds.{'+'.join(self.questions) or 'none'}"

    def tags_of(self, sentence: Sentence) -> list[str]:
        if self.tags == "xpos":
            return [word.xpos for word in sentence.words]
        return super().tags_of(sentence)

    def check_tags(self, sentence: Sentence) -> None:
        if all(tag == "_" for tag in self.tags_of(sentence)):
            raise sentence.error(
                f"this model parses {self.tags.upper()} tags, and the sentence has none"
            )
