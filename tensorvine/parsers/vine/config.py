"""The keys of `configs/vine.toml`."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from tensorvine.parsers.base import Auto, OrNone
from tensorvine.parsers.dependency.constraints import TAGGER_KEYS
from tensorvine.parsers.dependency.tagged import TaggedConfig

_USUAL_TIGHTENING = 0.1


class VineConfig(TaggedConfig):
    fixed_by_training = ("model", "tags", *TAGGER_KEYS)

    automata: Literal["A", "B", "C"] = Field("C", description="A, B or C")
    length: Literal["auto", "none", "d", "h", "dhc"] = Field(
        "auto", description="auto, none, d, h or dhc"
    )
    k: Annotated[PositiveInt | None, OrNone] = Field(
        None, description="a whole number from 1, or none"
    )
    bounds: Literal["uniform", "typed"] = Field("uniform", description="uniform or typed")
    tightening: Annotated[float, Field(ge=0, le=1)] | Auto = Field(
        "auto", description="a share from 0 to 1, or auto"
    )
    search: Literal["chart", "agenda"] = Field("chart", description="chart or agenda")
    smoothing: float = Field(1.0, ge=1e-6, le=1e6, description="a number from 1e-6 to 1e6")

    @model_validator(mode="after")
    def _tightening_applies(self) -> Self:
        if self.bounds == "uniform" and self.tightening != "auto":
            raise ValueError(
                f"tightening={self.tightening} needs bounds=typed; "
                "with bounds=uniform, set tightening=auto"
            )
        return self

    @property
    def bounded(self) -> bool:
        """Whether a parse is a vine of fragments, and not one tree."""
        return self.k is not None or self.bounds == "typed"

    @property
    def broken_share(self) -> float:
        """How many of the training arcs typed bounds may break."""
        return _USUAL_TIGHTENING if self.tightening == "auto" else self.tightening

    @property
    def length_factor(self) -> str:
        """A factor charges for arcs and not for roots, so under a bound it breaks up the parse."""
        if self.length == "auto":
            return "none" if self.bounded else "dhc"
        return self.length
