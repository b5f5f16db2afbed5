"""The definition of the grammar chart: plain torch, on any device and in any semiring.

Values may have leading axes before the ones that are named here.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.backends import readable
from tensorvine.charts.grammar.indexes import rule_index
from tensorvine.charts.grammar.problem import Cell, GrammarFrame, GrammarScores
from tensorvine.semirings import Semiring

Symbols = Float[Tensor, "... cells symbols"]
Children = Float[Tensor, "... cells midpoints symbols"]


class CellSpans(NamedTuple):
    sentence: Int[Tensor, " cells"]
    first: Int[Tensor, " cells"]
    last: Int[Tensor, " cells"]


class LevelWeights(NamedTuple):
    """The weights of the nodes at one level of some cells. Their gradient marks derivations."""

    spans: CellSpans
    level: int
    weights: Symbols


class Recurrence:
    """The chart has a row for each cell that is not closed, and row 0 for all the closed ones."""

    def __init__(
        self,
        weights: GrammarScores,
        zero: Float[Tensor, "... 1 1"],
        frame: GrammarFrame,
        semiring: Semiring,
    ) -> None:
        self.weights, self.zero, self.frame, self.semiring = weights, zero, frame, semiring
        self.rules = frame.grammar._index(rule_index, zero.device)
        self.steps: list[LevelWeights] = []
        self.sentences = torch.arange(len(frame.lengths), device=zero.device)
        self.chart = self._zeros(1, frame.grammar.symbols)
        self.rows = self.sentences.new_zeros(len(self.sentences), frame.words, frame.k)

    def total(self) -> Float[Tensor, "... batch"]:
        frame = self.frame
        for width in range(1, frame.k + 1):
            self._fill_band(width)
        edge = torch.stack([cell[..., : frame.grammar.complete] for cell in self._spine()], -2)
        return self.semiring.dot(edge[..., self.sentences, frame.lengths - 1, :], self.weights.root)

    def _fill_band(self, width: int) -> None:
        spans = self._open_spans(width)
        if width == 1:
            tags = self.weights.words[..., spans.sentence, spans.first, :]
            rest = self._zeros(len(spans.first), self.frame.grammar.symbols - tags.shape[-1])
            bottom = torch.cat([tags, rest], -1)
        else:
            sentence, first, last = (part[:, None] for part in spans)
            midpoint = first + torch.arange(width - 1, device=first.device)
            left = self._at(sentence, first, midpoint)
            right = self._at(sentence, midpoint + 1, last)
            bottom = self._binary(left, right, spans.sentence)
        rows = self.chart.shape[-2] + torch.arange(len(spans.first), device=self.rows.device)
        self.rows = self.rows.index_put((spans.sentence, *self.frame.place(*spans[1:])), rows)
        self.chart = torch.cat([self.chart, self._with_unaries(bottom, spans)], -2)

    def _spine(self) -> list[Symbols]:
        """Return the cells that reach the sentence's edge, by width, for the whole batch."""
        frame, sentence = self.frame, self.sentences[:, None]
        reach = torch.arange(frame.words, device=sentence.device)
        end = frame.lengths[:, None] - 1
        first, last = torch.broadcast_tensors(
            *((0 * end, reach) if frame.left else (end - reach, end))
        )
        k = frame.k
        spine = list(self._at(sentence, first[:, :k], last[:, :k]).unbind(-2))
        # A wider span is a shorter one of the spine, and a sibling from the band.
        extent = (k - 1) - reach[:k]
        free = (last if frame.left else first)[:, k:, None]
        ends = (free - extent, free) if frame.left else (free, free + extent)
        siblings = self._at(sentence[..., None], *ends).unbind(-3)
        for width, sibling in enumerate(siblings, start=k):
            children = torch.stack(spine[-k:], -2), sibling
            left, right = children if frame.left else children[::-1]
            spans = CellSpans(self.sentences, first[:, width], last[:, width])
            spine.append(self._with_unaries(self._binary(left, right, self.sentences), spans))
        return spine

    def _binary(self, left: Children, right: Children, sentence: Int[Tensor, " cells"]) -> Symbols:
        """A(i, j) = sum over rules of rule(A -> B C) * sum over m of B(i, m) * C(m + 1, j)."""
        rules, semiring = self.rules, self.semiring
        pairs = semiring.dot(left.mT[..., rules.pair_left, :], right.mT[..., rules.pair_right, :])
        terms = semiring.times(pairs[..., rules.pair], self.weights.binary[..., sentence, :])
        return rules.binary_parents.sum(terms, self.zero, semiring)

    def _with_unaries(self, bottom: Symbols, spans: CellSpans) -> Symbols:
        """Apply the mask, and stack up to `unary_depth` unary rules on the complete symbols."""
        frame, rules, semiring = self.frame, self.rules, self.semiring
        complete, state = frame.grammar.complete, frame.states(*spans)[:, None]
        symbol = torch.arange(frame.grammar.symbols, device=state.device)
        partly_open = (symbol >= complete) | (spans.first == spans.last)[:, None]
        bottom = bottom.where(state + partly_open >= Cell.OPEN, self.zero)
        self.steps.append(LevelWeights(spans, 0, bottom))
        levels = [self._scored(bottom[..., :complete], spans, 0)]
        unary = self.weights.unary[..., spans.sentence, :]
        for level in range(1, frame.levels):
            terms = semiring.times(levels[-1][..., rules.unary_child], unary)
            above = rules.unary_parents.sum(terms, self.zero, semiring)
            self.steps.append(
                LevelWeights(spans, level, above.where(state == Cell.OPEN, self.zero))
            )
            levels.append(self._scored(self.steps[-1].weights, spans, level))
        return torch.cat([semiring.sum(torch.stack(levels, -1)), bottom[..., complete:]], -1)

    def _scored(self, nodes: Symbols, spans: CellSpans, level: int) -> Symbols:
        if self.weights.nodes is None:
            return nodes
        word, slot = self.frame.place(spans.first, spans.last)
        return self.semiring.times(
            nodes, self.weights.nodes[..., spans.sentence, word, slot, level, :]
        )

    def _open_spans(self, width: int) -> CellSpans:
        starts = torch.arange(self.frame.words - width + 1, device=self.sentences.device)
        sentence, first = (
            x.flatten() for x in torch.meshgrid(self.sentences, starts, indexing="ij")
        )
        if readable(first):
            is_open = self.frame.states(sentence, first, first + width - 1) != Cell.CLOSED
            sentence, first = sentence[is_open], first[is_open]
        return CellSpans(sentence, first, first + width - 1)

    def _at(self, sentence: Tensor, first: Tensor, last: Tensor) -> Float[Tensor, "... symbols"]:
        """Return cells of the band. Those outside their sentence are zero."""
        rows = self.rows[sentence, first.clamp(0, self.frame.words - 1), last - first]
        return self.chart[..., rows.where(first >= 0, 0), :]

    def _zeros(self, cells: int, symbols: int) -> Symbols:
        return self.zero.expand(*self.zero.shape[:-2], cells, symbols)
