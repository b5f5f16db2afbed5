"""How one network is to be trained."""

from collections.abc import Mapping
from typing import NamedTuple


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
    """A small treebank needs more passes."""
    return min(max(round(to_read / words), fewest), most)
