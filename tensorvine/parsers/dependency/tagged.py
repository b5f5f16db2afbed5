"""What the models that parse given parts of speech share."""

import warnings
from typing import Literal

from pydantic import Field

from tensorvine.parsers.dependency.constraints import ConstraintKeys
from tensorvine.treebank import Sentence

_ENOUGH_TO_JUDGE = 20


class TaggedConfig(ConstraintKeys):
    tags: Literal["upos", "xpos"] = Field("upos", description="upos or xpos")

    def tags_of(self, sentence: Sentence) -> list[str]:
        if self.tags == "upos":
            return super().tags_of(sentence)
        return [word.xpos for word in sentence.words]

    def check_tags(self, sentence: Sentence) -> None:
        """A lone _ is one more tag, but a sentence of nothing else has not been tagged."""
        if all(tag == "_" for tag in self.tags_of(sentence)):
            column = self.tags.upper()
            raise sentence.error(f"this model parses {column} tags, and the sentence has none")

    def warn_of_unknown_tags(self, known: int, words: int) -> None:
        if words >= _ENOUGH_TO_JUDGE and 2 * known < words:
            column = self.tags.upper()
            warnings.warn(f"most {column} tags of the input are unknown to the model", stacklevel=1)
