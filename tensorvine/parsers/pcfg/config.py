"""The keys of `configs/pcfg.toml`."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tensorvine.constraints import BoundaryTagger
from tensorvine.errors import UserError
from tensorvine.parsers.config import (
    SEED,
    TAGGER_ORDER,
    Auto,
    Buckets,
    ChainOrder,
    Depth,
    Limit,
    Natural,
    Number,
    OrNone,
    Seed,
    Size,
    called,
    key,
)
from tensorvine.parsers.phrase.masking import MaskConfig
from tensorvine.search.grammar import Beam, BestFirst, CoarseToFine, Pruning

# Each pruned search's keys, in the order of its settings, and what auto stands for.
_SEARCHES: dict[str, tuple[type[Pruning], dict[str, float]]] = {
    "beam": (Beam, {"beam_width": 20, "beam_margin": 8}),
    "coarse-to-fine": (CoarseToFine, {"coarse_threshold": 3e-4}),
    "agenda": (BestFirst, {"overparse": 8, "agenda_margin": 8}),
}
_Width = Annotated[
    Annotated[int, Field(ge=1, le=10**9), called("a whole number from 1")] | Auto | None, OrNone
]
_Margin = Annotated[Annotated[Number, Field(gt=0)] | Auto | None, OrNone]
_Posterior = Annotated[Annotated[float, Field(ge=0, lt=1)] | Auto | None, OrNone]
_Factor = Annotated[Annotated[Number, Field(ge=1)] | Auto | None, OrNone]


class PcfgConfig(MaskConfig):
    binarisation: Literal["left", "right"] = key("left", "the side that long rules branch to")
    markov: Annotated[Natural | None, OrNone] = key(
        2, "how many of its newest children an incomplete symbol remembers; `none` for all"
    )
    parents: bool = key(
        False, "annotate each phrase with its parent's label: more accurate, and a larger grammar"
    )

    search: Literal["chart", "beam", "coarse-to-fine", "agenda"] = key(
        "chart", "`chart` is exhaustive CYK. The others prune, by the next five keys"
    )
    beam_width: _Width = key("auto", "`beam`: the items that a cell keeps; `auto` is 20")
    beam_margin: _Margin = key(
        "auto", "`beam`: how far below the cell's best they may be; `auto` is 8"
    )
    coarse_threshold: _Posterior = key(
        "auto", "`coarse-to-fine`: the coarse posterior that an item needs; `auto` is 0.0003"
    )
    overparse: _Factor = key(
        "auto", "`agenda`: go on to this many times the items of the first parse; `auto` is 8"
    )
    agenda_margin: _Margin = key(
        "auto", "`agenda`: how far below its cell's best an item may be; `auto` is 8"
    )
    decode: Literal["viterbi", "max-marginal"] = key(
        "viterbi",
        "`max-marginal` keeps the brackets above a probability of 0.35: more accurate, and much "
        "slower. A pruned search then only chooses the cells",
    )
    max_width: Limit = key(None, "the widest span off the spine, for long sentences")

    tagger_order: ChainOrder = TAGGER_ORDER
    hidden: Size = key(128, "the size of the tagger's LSTM", fixed=True)
    layers: Depth = key(2, "the number of its layers", fixed=True)
    buckets: Buckets = key(1 << 16, "the rows of its table of hashed features", fixed=True)
    precision: Literal["auto", "int8", "float32"] = key(
        "auto",
        "the tagger's: `int8` on a CPU with AVX2 or AVX-512 VNNI; `auto` is bfloat16 on a CPU that "
        "has it. With `float32`, near-ties are less likely to differ between machines",
    )
    epochs: Natural = key(20, "0 trains no tagger, and needs `constraints=none`", fixed=True)
    seed: Seed = SEED

    @model_validator(mode="after")
    def _check_keys_apply(self) -> Self:
        for search, (_, names) in _SEARCHES.items():
            for name in names:
                if search != self.search and not self.is_default(name):
                    advice = f"with search={self.search}, leave it at auto"
                    raise ValueError(f"{name} is for search={search}; {advice}")
        return self

    def pruning(self) -> Pruning | None:
        """Return the limits of the pruned search, or None for the exhaustive chart."""
        if self.search == "chart":
            return None
        kind, defaults = _SEARCHES[self.search]
        no_limit = 0.0 if kind is CoarseToFine else math.inf
        given = [(getattr(self, name), default) for name, default in defaults.items()]
        return kind._make({"auto": auto, None: no_limit}.get(own, own) for own, auto in given)

    def new_tagger(self) -> BoundaryTagger:
        return BoundaryTagger(
            order=self.tagger_order,
            hidden=self.hidden,
            layers=self.layers,
            buckets=self.buckets,
            fast=self.precision != "float32",
        )

    def check_has_tagger(self) -> None:
        if self.constraints != "none" and not self.epochs:
            raise UserError("with epochs=0 there is no tagger, so constraints must be none")
