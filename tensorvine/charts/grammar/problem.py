"""The masks, the scores and the frame that every back end of the grammar chart is given."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.grammar.rules import Grammar, check_binarisation, find_grammar

# A derivation's nodes, as (first word, last word, symbol) in the order of their opening brackets.
# Rows of -1 follow them.
Nodes = Int[Tensor, "*draws batch nodes 3"]

# A frame as the arguments of a custom op.
FRAME_SCHEMA = (
    "str grammar, Tensor lengths, SymInt words, SymInt k, "
    "Tensor may_begin, Tensor may_end, Tensor may_stack, Tensor? cells"
)


class Cell(IntEnum):
    """What a span of a grammar's chart may hold. `GrammarCRF` takes a tensor of these as `mask`.

    Attributes:
        CLOSED: Nothing. A sentence in which a single word is closed has no derivation.
        PARTIAL: Incomplete symbols only; or over one word, its tags with no unary rule.
        OPEN: Every symbol.
    """

    CLOSED = 0
    PARTIAL = 1
    OPEN = 2


class WordMask(NamedTuple):
    """Closes a chart's cells by what each word may do, in memory that is linear in the words.

    A span is open if its first word may begin a phrase and its last may end one. It is partial if
    only the end that an incomplete phrase grows from is allowed. `a & b` allows what both allow.

    Args:
        begin: Whether each word may begin a phrase of several words.
        end: Whether each word may end a phrase of several words.
        unary: Whether each word may be a phrase by itself, through a unary rule.

    Example:
        >>> mask = WordMask(*torch.ones(3, 1, 3, dtype=torch.bool))
        >>> mask.begin[0, 1] = False
        >>> Cell(mask.cells("right")[0, 1, 2].item()).name
        'PARTIAL'
    """

    begin: Bool[Tensor, "batch words"]
    end: Bool[Tensor, "batch words"]
    unary: Bool[Tensor, "batch words"]

    def __and__(self, other: "WordMask") -> "WordMask":
        """Return the mask that is open only where both are."""
        return WordMask._make(ours & theirs for ours, theirs in zip(self, other, strict=True))

    def to(self, device: torch.device | str) -> "WordMask":
        """Return the mask on another device.

        Args:
            device: The device to copy the three tensors to.
        """
        return WordMask._make(part.to(device) for part in self)

    def cells(self, binarisation: str) -> Int[Tensor, "batch first last"]:
        """Return the `Cell` of each span, as int8.

        Args:
            binarisation: "left" or "right": the side on which an incomplete child stands.
        """
        check_binarisation(binarisation)
        if any(p.dtype != torch.bool or p.dim() != 2 or p.shape != self.begin.shape for p in self):
            raise ValueError("expected a WordMask of three bool tensors of shape [batch, words]")
        batch, words = (torch.arange(size, device=self.begin.device) for size in self.begin.shape)
        states = self._states(batch[:, None, None], words[:, None], words, binarisation)
        return states.triu().to(torch.int8)

    def spans(self, binarisation: str) -> Bool[Tensor, "batch first last"]:
        """Return a mask for `SpanCRF`, which leaves room for the trees binarised on one side.

        Args:
            binarisation: "left" or "right": the side on which an incomplete child stands.
        """
        return self.cells(binarisation) != Cell.CLOSED

    def _states(self, sentence: Tensor, first: Tensor, last: Tensor, binarisation: str) -> Tensor:
        begins, ends = self.begin[sentence, first], self.end[sentence, last]
        # An incomplete phrase grows at one end, and already has the other.
        fixed, growing = (begins, ends) if binarisation == "left" else (ends, begins)
        return torch.where(first == last, 1 + self.unary[sentence, first], fixed * (1 + growing))


class GrammarScores(NamedTuple):
    """Log-weights, or their marginals. Rules that a batch shares are expanded, not copied."""

    words: Float[Tensor, "batch words tags"]
    binary: Float[Tensor, "batch rules"]
    unary: Float[Tensor, "batch rules"]
    root: Float[Tensor, "batch complete"]
    # For each node with a complete symbol. A node's level is the number of unary rules under it.
    nodes: Float[Tensor, "batch words slots levels complete"] | None = None

    def present(self) -> list[Tensor]:
        return [part for part in self if part is not None]

    def map(self, function: Callable[[Tensor], Tensor]) -> "GrammarScores":
        return GrammarScores(*map(function, self.present()))


class GrammarFrame(NamedTuple):
    """The shape of the chart. Spans wider than k words exist only on the spine.

    The spine's spans reach the first word under left binarisation, and the last under right.
    """

    grammar: Grammar
    lengths: Int[Tensor, " batch"]
    words: int
    k: int
    word_mask: WordMask
    cells: Int[Tensor, "batch first last"] | None

    def fields(self) -> tuple[Any, ...]:
        """Return the frame as the arguments in `FRAME_SCHEMA`."""
        return self.grammar._digest, self.lengths, self.words, self.k, *self.word_mask, self.cells

    @staticmethod
    def from_fields(
        digest: str, lengths: Tensor, words: int, k: int, *masks: Any
    ) -> "GrammarFrame":
        return GrammarFrame(find_grammar(digest), lengths, words, k, WordMask(*masks[:3]), masks[3])

    @property
    def left(self) -> bool:
        return self.grammar.binarisation == "left"

    @property
    def slots(self) -> int:
        return min(self.k + 1, self.words)

    @property
    def levels(self) -> int:
        return self.grammar.unary_depth + 1

    @property
    def most_nodes(self) -> int:
        return (2 * self.words - 1) * self.levels

    def states(self, sentence: Tensor, first: Tensor, last: Tensor) -> Int[Tensor, "..."]:
        """Return the `Cell` of each span, with broadcasting. Outside its sentence it is closed."""
        length = self.lengths[sentence]
        on_spine = first == 0 if self.left else last == length - 1
        exists = (first >= 0) & (first <= last) & (last < length)
        exists = exists & (on_spine | (last - first < self.k))
        first, last = first.clamp(0, self.words - 1), last.clamp(0, self.words - 1)
        states = self.word_mask._states(sentence, first, last, self.grammar.binarisation)
        if self.cells is not None:
            states = torch.minimum(states, self.cells[sentence, first, last])
        return states.where(exists, Cell.CLOSED)

    def place(self, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """Return where a span is stored: (first word, width - 1), or on the spine (free end, k)."""
        free = last if self.left else first
        word = first.where(last - first < self.k, free).clamp(0, self.words - 1)
        return word, (last - first).clamp(0, self.slots - 1)

    def spans(self) -> tuple[Int[Tensor, "batch words slots"], Int[Tensor, "batch words slots"]]:
        """Return the first and last word stored at each place. The last is -1 if it is unused."""
        word = torch.arange(self.words, device=self.lengths.device)[:, None]
        slot = torch.arange(self.slots, device=word.device)
        end = self.lengths[:, None, None] - 1
        first, last = (0 * word, word) if self.left else (word, end)
        spine = (slot == self.k) & (last - first >= self.k)
        first, last = word.where(~spine, first), (word + slot).where(~spine, last)
        last = last.where((last <= end) & (spine | (slot < self.k)), -1)
        return first.expand_as(last), last

    def inside_sentence(self) -> Tensor:
        return torch.arange(self.words, device=self.lengths.device) < self.lengths[:, None]
