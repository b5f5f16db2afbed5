"""The keys of `configs/greedy.toml`."""

from typing import Annotated

from pydantic import Field

from tensorvine.parsers.config import Smoothing, key
from tensorvine.parsers.dependency.config import (
    CONSTRAINTS,
    EVERY_CONSTRAINT,
    ConstraintNames,
    TaggedConfig,
)


class GreedyConfig(TaggedConfig):
    constraints: ConstraintNames = key(EVERY_CONSTRAINT, CONSTRAINTS)
    repair: bool = key(
        True,
        "make each graph one tree, by moving one word of each cycle and each extra root. `false` "
        "writes the graphs as they are, which may not be valid CoNLL-U",
    )
    k: Annotated[int, Field(ge=1, le=100)] = key(
        20, "the longest arc; the dev file tightens it for each tag", fixed=True
    )
    smoothing: Smoothing = key(3.0, "the imagined counts added to each weight", fixed=True)

    @property
    def bounds_name(self) -> str:
        """Each set of constraints has length bounds of its own."""
        return f"bounds.{'+'.join(self.questions) or 'none'}"
