"""The keys of `configs/vine.toml`."""

from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from tensorvine.parsers.protocol import Config, OrNone
from tensorvine.treebank import Sentence


class VineConfig(Config):
    fixed_by_training = ("model", "tags")

    automata: Literal["A", "B", "C"] = Field("C", description="A, B or C")
    length: Literal["auto", "none", "d", "h", "dhc"] = Field(
        "auto", description="auto, none, d, h or dhc"
    )
    k: Annotated[PositiveInt | None, OrNone] = Field(
        None, description="a whole number from 1, or none"
    )
    tags: Literal["upos", "xpos"] = Field("upos", description="upos or xpos")
    bounds: Literal["uniform"] = Field("uniform", description="uniform")
    search: Literal["chart"] = Field("chart", description="chart")
    smoothing: float = Field(1.0, ge=1e-6, le=1e6, description="a number from 1e-6 to 1e6")

    @property
    def length_factor(self) -> str:
        """A factor charges for arcs and not for roots, so under a bound it breaks up the parse."""
        if self.length == "auto":
            return "dhc" if self.k is None else "none"
        return self.length

    def tags_of(self, sentence: Sentence) -> list[str]:
        if self.tags == "upos":
            return [word.upos for word in sentence.words]
        return [word.xpos for word in sentence.words]

    def check_tags(self, sentence: Sentence) -> None:
        """A lone _ is one more tag, but a sentence of nothing else has not been tagged."""
        if all(tag == "_" for tag in self.tags_of(sentence)):
            column = self.tags.upper()
            raise sentence.error(f"this model parses {column} tags, and the sentence has none")
