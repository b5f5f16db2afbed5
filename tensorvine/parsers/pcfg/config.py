"""The keys of `configs/pcfg.toml`."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from tensorvine.parsers.base import Auto, OrNone
from tensorvine.parsers.phrase.masking import MaskConfig
from tensorvine.search.grammar.settings import Beam, BestFirst, CoarseToFine, Pruning

# Each pruned search's keys, in the order of its settings, and what auto stands for.
_SEARCHES: dict[str, tuple[type[Pruning], dict[str, float]]] = {
    "beam": (Beam, {"beam_width": 20, "beam_margin": 8}),
    "coarse-to-fine": (CoarseToFine, {"coarse_threshold": 3e-4}),
    "agenda": (BestFirst, {"overparse": 8, "agenda_margin": 8}),
}
_Width = Annotated[Annotated[int, Field(ge=1, le=10**9)] | Auto | None, OrNone]
_Margin = Annotated[Annotated[FiniteFloat, Field(gt=0)] | Auto | None, OrNone]
_Posterior = Annotated[Annotated[float, Field(ge=0, lt=1)] | Auto | None, OrNone]
_Factor = Annotated[Annotated[FiniteFloat, Field(ge=1)] | Auto | None, OrNone]


class PcfgConfig(MaskConfig):
    fixed_by_training = ("model", "tagger_order", "hidden", "layers", "buckets", "epochs", "seed")

    binarisation: Literal["left", "right"] = Field("left", description="left or right")
    markov: Annotated[Annotated[int, Field(ge=0)] | None, OrNone] = Field(
        2, description="a whole number from 0, or none"
    )
    parents: bool = Field(False, description="true or false")

    search: Literal["chart", "beam", "coarse-to-fine", "agenda"] = Field(
        "chart", description="chart, beam, coarse-to-fine or agenda"
    )
    beam_width: _Width = Field("auto", description="a whole number from 1, none or auto")
    beam_margin: _Margin = Field("auto", description="a number above 0, none or auto")
    coarse_threshold: _Posterior = Field(
        "auto", description="a number from 0 to below 1, none or auto"
    )
    overparse: _Factor = Field("auto", description="a number from 1, none or auto")
    agenda_margin: _Margin = Field("auto", description="a number above 0, none or auto")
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
    precision: Literal["auto", "int8", "float32"] = Field(
        "auto", description="auto, int8 or float32"
    )
    epochs: int = Field(20, ge=0, description="a whole number from 0")
    seed: int = Field(1, ge=0, lt=2**63, description="a whole number from 0")

    @model_validator(mode="after")
    def _check_keys_apply(self) -> Self:
        for search, (_, keys) in _SEARCHES.items():
            for key in keys:
                if search != self.search and getattr(self, key) != "auto":
                    raise ValueError(
                        f"{key} is for search={search}; with search={self.search}, leave it at auto"
                    )
        return self

    def pruning(self) -> Pruning | None:
        """None for the exhaustive chart."""
        if self.search == "chart":
            return None
        kind, defaults = _SEARCHES[self.search]
        no_limit = 0.0 if kind is CoarseToFine else math.inf
        given = [(getattr(self, key), default) for key, default in defaults.items()]
        return kind._make({"auto": auto, None: no_limit}.get(own, own) for own, auto in given)

    def superseded(self) -> tuple[str, ...]:
        """A run from before the pruned searches has none of their keys."""
        earlier = {"parents": False, "search": "chart", "precision": "auto"}
        if "beam_width" in self.model_fields_set:
            return ()
        return tuple(key for key, value in earlier.items() if getattr(self, key) == value)

    @property
    def training_seed(self) -> int:
        return self.seed
