"""The keys of `configs/pcfg.toml`."""

from typing import Annotated, Literal

from pydantic import Field

from tensorvine.parsers.masking import MaskConfig
from tensorvine.parsers.protocol import OrNone


class PcfgConfig(MaskConfig):
    fixed_by_training = ("model", "tagger_order", "hidden", "layers", "buckets", "epochs", "seed")

    binarisation: Literal["left", "right"] = Field("left", description="left or right")
    markov: Annotated[Annotated[int, Field(ge=0)] | None, OrNone] = Field(
        2, description="a whole number from 0, or none"
    )
    parents: bool = Field(False, description="true or false")

    search: Literal["chart"] = Field("chart", description="chart")
    decode: Literal["viterbi", "max-marginal"] = Field(
        "viterbi", description="viterbi or max-marginal"
    )
    max_width: Annotated[Annotated[int, Field(ge=1)] | None, OrNone] = Field(
        None, description="a whole number from 1, or none"
    )

    tagger_order: int = Field(0, ge=0, le=2, description="0, 1 or 2")
    hidden: int = Field(128, ge=1, le=4096, description="a whole number from 1 to 4096")
    layers: int = Field(2, ge=1, le=16, description="a whole number from 1 to 16")
    buckets: int = Field(1 << 16, ge=2, le=1 << 24, description="a whole number from 2 to 2**24")
    precision: Literal["auto", "float32"] = Field("auto", description="auto or float32")
    epochs: int = Field(20, ge=0, description="a whole number from 0")
    seed: int = Field(1, ge=0, lt=2**63, description="a whole number from 0")

    @property
    def training_seed(self) -> int:
        return self.seed
