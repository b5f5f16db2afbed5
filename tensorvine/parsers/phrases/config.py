"""The keys of `configs/phrases.toml`."""

from typing import Annotated, Literal

from pydantic import Field

from tensorvine.parsers.config import SEED, Auto, Config, OrNone, Positive, Seed, Size, called, key
from tensorvine.treebank.heads import ENGLISH

_Name = Annotated[str, Field(min_length=1)]
_File = Annotated[Annotated[_Name, called("a file")] | None, OrNone]
_SmallSize = Annotated[int, Field(ge=1, le=1024)]


class PhrasesConfig(Config):
    heads: _File = key(
        None,
        "a CoNLL-U file parallel to GOLD or the first `--train`; without one, head rules decide",
        saved=False,
    )
    dev_heads: _File = key(
        None, "the same for `--dev`; with `heads`, the `.conllu` beside it by default", saved=False
    )
    head_rules: Annotated[_Name, called("english, or a file")] = key(
        ENGLISH, "the rules that find each phrase's head child", fixed=True
    )
    rehead: bool = key(
        True, "a model of head rules moves the heads of UD input to where it expects them"
    )

    pruning: Literal["none", "tags", "sides", "tags+sides"] = key(
        "tags+sides",
        "`tags` keeps the rules seen with the head's tag; `sides` fixes which dependent comes next",
    )
    side_threshold: Annotated[float, Field(ge=0.5, le=1)] = key(
        0.98,
        "a side is taken if its probability, given the tags of the head and of the two next "
        "dependents, is above this",
    )

    embedding: _SmallSize = key(24, "the size of a word's vector in the scorer", fixed=True)
    hidden: Size = key(128, "the size of its hidden layer", fixed=True)
    rank: _SmallSize = key(48, "the size of the vectors of cells and rules", fixed=True)
    epochs: Positive | Auto = key(
        "auto", "`auto` is 8, or up to 60 for a small treebank", fixed=True
    )
    seed: Seed = SEED
