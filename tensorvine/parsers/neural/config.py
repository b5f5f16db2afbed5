"""The keys of `configs/neural.toml`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tensorvine.contraction.cascade import MOST_PLANES
from tensorvine.contraction.openfst import MOST_ARCS
from tensorvine.contraction.patterns import read_pattern
from tensorvine.parsers.base import OrNone
from tensorvine.parsers.dependency.constraints import TAGGER_KEYS, ConstraintKeys
from tensorvine.parsers.dependency.decoding import WIDEST_ARC, check_size
from tensorvine.parsers.network.encoder import NetworkConfig
from tensorvine.treebank import Sentence

_CASCADE_KEYS = ("levels", "planes", "arc_threshold", "most_arcs", "require", "forbid")
_PATTERN = "a regular expression over brackets, or none"


class NeuralConfig(ConstraintKeys, NetworkConfig):
    fixed_by_training = (
        *NetworkConfig.fixed_by_training,
        *TAGGER_KEYS,
        *("crossing", "joined", "tokenizer_epochs"),
    )

    k: Annotated[Annotated[int, Field(ge=1, le=WIDEST_ARC)] | None, OrNone] = Field(
        64, description=f"a whole number from 1 to {WIDEST_ARC}, or none"
    )
    single_root: bool = Field(True, description="true or false")
    crossing: bool = Field(False, description="true or false")

    decoder: Literal["chart", "contraction"] = Field("chart", description="chart or contraction")
    levels: Annotated[Annotated[int, Field(ge=1)] | None, OrNone] = Field(
        None, description="a whole number from 1, or none"
    )
    planes: int = Field(
        1, ge=1, le=MOST_PLANES, description=f"a whole number from 1 to {MOST_PLANES}"
    )
    arc_threshold: float = Field(0.01, ge=0, le=1, description="a probability from 0 to 1")
    most_arcs: int = Field(MOST_ARCS, ge=1, description="a whole number from 1")
    require: Annotated[str | None, OrNone] = Field(None, description=_PATTERN)
    forbid: Annotated[str | None, OrNone] = Field(None, description=_PATTERN)

    boundaries: Literal["tagger", "vine", "both"] = Field(
        "both", description="tagger, vine or both"
    )
    joined: float = Field(0.25, ge=0, le=1, description="a number from 0 to 1")
    tokenizer_epochs: int = Field(12, ge=0, description="a whole number from 0")

    @model_validator(mode="after")
    def _check_cascade_keys(self) -> Self:
        for key in _CASCADE_KEYS:
            value = getattr(self, key)
            if self.decoder == "chart" and value != NeuralConfig.model_fields[key].default:
                raise ValueError(f"{key}={value} needs decoder=contraction")
            if isinstance(value, str):
                read_pattern(value, key)
        return self

    def bound(self, words: int) -> int:
        """The longest arc in a sentence of this length."""
        return min(self.k or words, words - 1)

    def cost(self, words: int) -> int:
        """The encoder's vectors count for most, and the band only when it is very wide."""
        return words * ((120 if self.pretrained else 50) + self.bound(words) // 8)

    def check_length(self, sentence: Sentence) -> None:
        check_size(sentence, self.bound(len(sentence)))
