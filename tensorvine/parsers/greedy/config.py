"""The keys of `configs/greedy.toml`."""

from pydantic import Field

from tensorvine.parsers.dependency.constraints import (
    CONSTRAINT_NAMES,
    EVERY_CONSTRAINT,
    TAGGER_KEYS,
    ConstraintNames,
)
from tensorvine.parsers.dependency.tagged import TaggedConfig


class GreedyConfig(TaggedConfig):
    fixed_by_training = ("model", "tags", "k", "smoothing", *TAGGER_KEYS)

    constraints: ConstraintNames = Field(EVERY_CONSTRAINT, description=CONSTRAINT_NAMES)
    repair: bool = Field(True, description="true or false")
    k: int = Field(20, ge=1, le=100, description="a whole number from 1 to 100")
    smoothing: float = Field(3.0, ge=1e-6, le=1e6, description="a number from 1e-6 to 1e6")

    @property
    def bounds_name(self) -> str:
        """Each set of constraints has length bounds of its own."""
        return f"bounds.{'+'.join(self.questions) or 'none'}"
