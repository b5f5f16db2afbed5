"""The scores and the frame that every back end of the vine chart is given."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.gradients import need_gradient


class VineScores(NamedTuple):
    """A score for each part that a parse can use. Marginals come in the same form.

    A parse scores the sum of its parts. Side 0 is left and side 1 is right.
    """

    # Slot k + h - d of word d is its arc from head h. A dense chart has [batch, head, dependent].
    arcs: Float[Tensor, "batch words slots"]
    # The word is the next root, for each state of the root model, which starts in its last state.
    root: Float[Tensor, "batch words states"]
    # With valence: the arc is its head's nearest on that side; the word has none on that side.
    first: Float[Tensor, "batch words slots"] | None = None
    childless: Float[Tensor, "batch words 2"] | None = None
    # With a root model: the sentence ends in each state.
    final: Float[Tensor, "batch states"] | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "VineScores":
        """Apply a function to each part that is present."""
        return VineScores._make(None if part is None else function(part) for part in self)

    def present(self) -> list[Tensor]:
        return [part for part in self if part is not None]

    def need_gradient(self) -> bool:
        return need_gradient(self)

    def refill(self, parts: Iterable[Tensor]) -> "VineScores":
        """Replace the parts that are present, in order. This is the inverse of `present`."""
        remaining = iter(parts)
        return self.map(lambda _: next(remaining))


class VineFrame(NamedTuple):
    """The lengths, bound and root mode, which decide what parses there are."""

    lengths: Int[Tensor, " batch"]
    k: int
    single_root: bool
    dense: bool = False
    # With a root model: the state that each word leads to when it is a root.
    root_states: Int[Tensor, "batch words"] | None = None
