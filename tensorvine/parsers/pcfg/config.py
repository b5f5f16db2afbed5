"""The keys of `configs/pcfg.toml`."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, FiniteFloat

from tensorvine.constraints import Policies
from tensorvine.parsers.protocol import Config, OrNone

POLICIES = tuple(field.name for field in fields(Policies))
Auto = Literal["auto"]


def _policy_names(value: str) -> str:
    if value != "none" and not set(value.split("+")) <= set(POLICIES):
        raise ValueError("not a union of policies")
    return value


class PcfgConfig(Config):
    fixed_by_training = ("model", "tagger_order", "hidden", "layers", "buckets", "epochs", "seed")

    binarisation: Literal["left", "right"] = Field("left", description="left or right")
    markov: Annotated[Annotated[int, Field(ge=0)] | None, OrNone] = Field(
        2, description="a whole number from 0, or none"
    )
    parents: bool = Field(False, description="true or false")

    constraints: Annotated[str, AfterValidator(_policy_names)] = Field(
        "ghp+unary", description=f"none, or any of {', '.join(POLICIES)} joined by +"
    )
    ghp: FiniteFloat | Auto = Field("auto", description="a number, or auto")
    hp: Annotated[float, Field(ge=0, le=1)] | Auto = Field(
        "auto", description="a number from 0 to 1, or auto"
    )
    quad: Annotated[FiniteFloat, Field(ge=0)] | Auto = Field(
        "auto", description="a number from 0, or auto"
    )
    linear: Annotated[int, Field(ge=0, le=10**9)] | Auto = Field(
        "auto", description="a whole number from 0, or auto"
    )
    unary: FiniteFloat | Auto = Field("auto", description="a number, or auto")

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

    def policies(self, tuned: Mapping[str, float]) -> Policies:
        """Those that `constraints` names, each at the value given or else the tuned one."""
        names = [name for name in POLICIES if name in self.constraints.split("+")]
        given = {name: getattr(self, name) for name in names}
        values: dict[str, Any] = {n: tuned[n] if v == "auto" else v for n, v in given.items()}
        return Policies(**values)
