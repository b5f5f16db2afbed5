"""What the training loop, the model folder and the commands ask of every kind of model."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from pydantic import BaseModel, ConfigDict
from torch import Tensor

from tensorvine.treebank import Sentence


class Config(BaseModel):
    """A kind's settings. A field's description says what it takes, for error messages."""

    model_config = ConfigDict(extra="forbid", frozen=True)
    # Keys that the weights depend on so much that a trained model cannot change them.
    fixed_by_training: ClassVar[tuple[str, ...]] = ("model",)

    model: str


class State(NamedTuple):
    """All that a model has learned."""

    weights: dict[str, Tensor]
    vocabularies: dict[str, list[str]]


class Learner(Protocol):
    def check(self, sentence: Sentence) -> None:
        """Raise `UserError` if the sentence cannot be learned from."""

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        """Take a batch. The counts that this gives are added up for the log."""

    def state(self) -> State: ...


class Parser(Protocol):
    config_class: ClassVar[type[Config]]

    def __init__(self, config: Any, state: State, device: torch.device) -> None: ...

    @staticmethod
    def learner(config: Any, device: torch.device) -> Learner: ...

    def check(self, sentence: Sentence) -> None:
        """Raise `UserError` if the sentence cannot be parsed."""

    def cost(self, words: int) -> int:
        """Roughly how many scores a sentence of this length needs, for sizing batches."""

    def predict(self, sentences: list[Sentence]) -> list[Sentence]:
        """Copies of a batch of checked sentences, with what the model predicts filled in."""

    def oracle(self, gold: Sentence) -> Sentence:
        """The parse nearest to the gold one that the search could give."""
