"""The keys of `configs/neural.toml`."""

from typing import Annotated, Literal

from pydantic import Field

from tensorvine.parsers.constraining import TAGGER_KEYS, ConstraintKeys
from tensorvine.parsers.contracting import DecoderKeys
from tensorvine.parsers.decoding import WIDEST_ARC, check_size
from tensorvine.parsers.networks import NetworkConfig
from tensorvine.parsers.protocol import OrNone
from tensorvine.treebank import Sentence


class NeuralConfig(DecoderKeys, ConstraintKeys, NetworkConfig):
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

    boundaries: Literal["tagger", "vine", "both"] = Field(
        "both", description="tagger, vine or both"
    )
    joined: float = Field(0.25, ge=0, le=1, description="a number from 0 to 1")
    tokenizer_epochs: int = Field(12, ge=0, description="a whole number from 0")

    def bound(self, words: int) -> int:
        """The longest arc in a sentence of this length."""
        return min(self.k or words, words - 1)

    def cost(self, words: int) -> int:
        """The encoder's vectors count for most, and the band only when it is very wide."""
        return words * ((120 if self.pretrained else 50) + self.bound(words) // 8)

    def check_length(self, sentence: Sentence) -> None:
        check_size(sentence, self.bound(len(sentence)))
