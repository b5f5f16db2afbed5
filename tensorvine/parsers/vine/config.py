"""The keys of `configs/vine.toml`."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from tensorvine.parsers.config import Auto, Limit, Share, Smoothing, called, key
from tensorvine.parsers.dependency.config import TaggedConfig

_USUAL_TIGHTENING = 0.1


class VineConfig(TaggedConfig):
    automata: Literal["A", "B", "C"] = key(
        "C",
        "`A`: a head's children are independent. `B`: stopping depends on having a child yet. "
        "`C`: so does the child's tag",
    )
    length: Literal["auto", "none", "d", "h", "dhc"] = key(
        "auto",
        "a factor for each arc's length, given `d`, the direction; `h`, the head's tag; or `dhc`, "
        "the direction and both tags. `auto` is `dhc` with no bound and `none` with one",
    )
    k: Limit = key(
        None, "the longest arc. `none` gives one tree; with a bound, fragments each hang from 0"
    )
    bounds: Literal["uniform", "typed"] = key(
        "uniform", "`typed` learns a bound for each head tag, child tag and direction, up to `k`"
    )
    tightening: Annotated[Share, called("a share from 0 to 1")] | Auto = key(
        "auto", "the share of the training arcs that typed bounds may break; `auto` is 0.1"
    )
    search: Literal["chart", "agenda"] = key(
        "chart", "`agenda` is the paper's uniform-cost search: the same best score, more slowly"
    )
    smoothing: Smoothing = key(1.0, "the imagined counts added to each distribution")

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
