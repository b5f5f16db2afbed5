"""The keys of `configs/phrases.toml`."""

from typing import Literal

from pydantic import Field, PositiveInt

from tensorvine.parsers.base import Auto, ConverterConfig
from tensorvine.treebank.heads import ENGLISH


class PhrasesConfig(ConverterConfig):
    fixed_by_training = ("model", "head_rules", "embedding", "hidden", "rank", "epochs", "seed")

    head_rules: str = Field(ENGLISH, min_length=1, description="english, or a file")
    rehead: bool = Field(True, description="true or false")

    pruning: Literal["none", "tags", "sides", "tags+sides"] = Field(
        "tags+sides", description="none, tags, sides or tags+sides"
    )
    side_threshold: float = Field(0.98, ge=0.5, le=1, description="a number from 0.5 to 1")

    embedding: int = Field(24, ge=1, le=1024, description="a whole number from 1 to 1024")
    hidden: int = Field(128, ge=1, le=4096, description="a whole number from 1 to 4096")
    rank: int = Field(48, ge=1, le=1024, description="a whole number from 1 to 1024")
    epochs: PositiveInt | Auto = Field("auto", description="a whole number from 1, or auto")
    seed: int = Field(1, ge=0, lt=2**63, description="a whole number from 0")

    @property
    def training_seed(self) -> int:
        return self.seed
