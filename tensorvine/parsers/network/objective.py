"""What gradient descent needs of a network: its loss, its examples and its schedule."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor, nn

from tensorvine.treebank import Sentence


class Schedule(NamedTuple):
    """The rate rises over the `warmup` share of the steps, and falls in a line to 0 at the end."""

    epochs: int
    learning_rate: float
    batch_size: int = 1000  # in the unit of the examples' sizes, padding included
    weight_decay: float = 0.1
    warmup: float = 0.0
    largest_gradient: float | None = None
    muon: bool = False  # for the matrices of LSTMs, in place of Adam
    fast: bool = True  # False keeps all the work in float32
    patience: int | None = None  # how many epochs may pass without a better dev score
    # Rates for the parameters whose names begin so, in place of `learning_rate`.
    own_rates: Mapping[str, float] = {}

    def share_of_rate(self, done: float) -> float:
        return (1 - done) * (min(1, 0.01 + done / self.warmup) if self.warmup else 1)


def enough_epochs(words: int, *, to_read: int, fewest: int, most: int) -> int:
    """Choose how often to pass over a treebank, since a small one needs more passes."""
    return min(max(round(to_read / words), fewest), most)


class Objective(nn.Module, ABC):
    """A network with its training examples. Checkpoints depend on the names of its modules."""

    schedule: Schedule
    headline: str | None = None  # the figure of `validate` by which the best epoch is kept
    scored_on = "gold tokens"  # what `validate` gives the network of the dev set

    @abstractmethod
    def draw_epoch(self) -> list[int]:
        """Choose the next epoch's examples, by torch's generator alone, and return their sizes."""

    @abstractmethod
    def forward(self, batch: list[int]) -> Float[Tensor, ""]:
        """Return the summed loss of the examples with these indices, over their summed size.

        In that form, several ranks can share a batch.
        """

    @abstractmethod
    def validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        """Score the network on dev trees, for the log."""
