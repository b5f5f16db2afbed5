"""The keys of `configs/neural.toml`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tensorvine.contraction.cascade import MOST_PLANES
from tensorvine.contraction.openfst import MOST_ARCS
from tensorvine.contraction.patterns import read_pattern
from tensorvine.parsers.config import Limit, Natural, OrNone, Positive, Share, called, key
from tensorvine.parsers.dependency.base import WIDEST_ARC, check_size
from tensorvine.parsers.dependency.config import DependencyConfig, Probability
from tensorvine.parsers.network.encoder import NetworkConfig
from tensorvine.treebank import Sentence

_CASCADE_KEYS = ("levels", "planes", "arc_threshold", "most_arcs", "require", "forbid")
_Pattern = Annotated[Annotated[str, called("a regular expression over brackets")] | None, OrNone]


class NeuralConfig(DependencyConfig, NetworkConfig):
    k: Annotated[Annotated[int, Field(ge=1, le=WIDEST_ARC)] | None, OrNone] = key(
        64, "the longest arc. Only arcs inside the bound are scored, so time is linear"
    )
    single_root: bool = key(True, "`false` lets a sentence fall into fragments, each with a root")
    crossing: bool = key(
        False,
        "train each word to choose its head alone, on trees that are not lifted, so that crossing "
        "arcs can score well",
        fixed=True,
    )

    morphology: bool = key(True, "learn LEMMA and FEATS, if the treebank has them", fixed=True)
    valid: bool = key(
        True,
        "close the combinations of tags and relations that the treebank all but never has, such "
        "as two subjects of one verb",
    )

    decoder: Literal["chart", "contraction"] = key(
        "chart", "`contraction` allows crossing arcs and your own constraints, by the next six keys"
    )
    levels: Limit = key(None, "the most arcs of one plane that may pass over one gap")
    planes: Annotated[int, Field(ge=1, le=MOST_PLANES)] = key(
        1, "1 gives projective trees. More allow crossing arcs, and need `crossing=true` to do well"
    )
    arc_threshold: Probability = key(
        0.01,
        "a word is offered its 12 likeliest heads that reach this probability, and its head in "
        "the chart's best tree. 0 prunes nothing",
    )
    most_arcs: Positive = key(MOST_ARCS, "the limit on the arcs of one sentence's automata")
    require: _Pattern = key(None, "a pattern that each tree's brackets must match")
    forbid: _Pattern = key(None, "a pattern that they must not match")

    boundaries: Literal["tagger", "vine", "both"] = key(
        "both",
        "what ends sentences in raw text: the tokenizer's `tagger`, which is the fastest; a `vine` "
        "over the paragraph; or `both`, with the vine deciding where the tagger is unsure",
    )
    joined: Share = key(
        0.25,
        "the share of paragraphs that each epoch gives whole, which teaches the vine to end "
        "sentences. With 0, the tagger decides alone",
        fixed=True,
    )
    tokenizer_epochs: Natural = key(
        12, "0 trains no tokenizer, and the model then refuses raw text", fixed=True
    )

    @model_validator(mode="after")
    def _check_cascade_keys(self) -> Self:
        for name in _CASCADE_KEYS:
            value = getattr(self, name)
            if self.decoder == "chart" and not self.is_default(name):
                raise ValueError(f"{name}={value} needs decoder=contraction")
            if isinstance(value, str):
                read_pattern(value, name)
        return self

    def bound(self, words: int) -> int:
        """Return the longest arc in a sentence of this length."""
        return min(self.k or words, words - 1)

    def cost(self, words: int) -> int:
        """The encoder's vectors count for most, and the band only when it is very wide."""
        return words * ((120 if self.pretrained else 50) + self.bound(words) // 8)

    def check_length(self, sentence: Sentence) -> None:
        check_size(sentence, self.bound(len(sentence)))
