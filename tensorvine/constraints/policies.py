"""Roark, Hollingshead and Bodenstab's (2012) ways to turn a tagger's scores into a mask."""

import math
from dataclasses import dataclass, fields
from functools import reduce
from numbers import Real
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.charts.grammar.masks import WordMask
from tensorvine.charts.grammar.rules import check_binarisation
from tensorvine.distributions.arguments import check_scores, check_shape, checked_lengths


class Ratios(NamedTuple):
    """log p(no) - log p(yes) for each word: the larger, the safer it is to close it."""

    begin: Float[Tensor, "batch words"]
    end: Float[Tensor, "batch words"]
    unary: Float[Tensor, "batch words"]
    lengths: Int[Tensor, " batch"]


@dataclass(frozen=True, kw_only=True)
class Policies:
    """The union of the policies that are not None.

    `ghp` and `unary` close where the ratio is above this threshold. `hp` closes the surest such
    fraction of a sentence's positive ratios. `quad` leaves at most this many cells open for each
    word. `linear` lets this many words, beside the outermost, open a row of cells.
    """

    ghp: float | None = None
    hp: float | None = None
    quad: float | None = None
    linear: int | None = None
    unary: float | None = None

    def __post_init__(self) -> None:
        ranges = {"hp": (0, 1), "quad": (0, math.inf), "linear": (0, math.inf)}
        for field in fields(self):
            value = getattr(self, field.name)
            least, most = ranges.get(field.name, (-math.inf, math.inf))
            kind = isinstance(value, Real) and (field.name != "linear" or value % 1 == 0)
            if value is not None and not (kind and least <= value <= most):
                whole = "a whole number" if field.name == "linear" else "a number"
                raise ValueError(
                    f"expected {field.name} to be {whole} from {least} to {most}, got {value!r}"
                )

    def mask(self, ratios: Ratios, binarisation: str) -> WordMask:
        """The first word may always begin a phrase, and the last end one."""
        check_binarisation(binarisation)
        ratios = Ratios(*ratios)
        edges, lengths = _with_sure_edges(ratios)
        # Where each word may begin a phrase, and where it may end one.
        kept = [edges < math.inf]
        if self.ghp is not None:
            kept.append(edges <= self.ghp)
        if self.hp is not None:
            kept.append(_sentence_precision(edges, self.hp))
        if self.quad is not None:
            kept.append(_quadratic(edges, self.quad * lengths))
        if self.linear is not None:
            # Only the side that incomplete phrases are anchored at closes cells outright.
            free = torch.tensor(
                [binarisation == "right", binarisation == "left"], device=edges.device
            )
            kept.append((_ranks(edges) <= self.linear) | free[:, None])
        begin, end = reduce(torch.logical_and, kept).unbind(1)
        inside = torch.arange(edges.shape[2], device=edges.device) < lengths[:, None]
        unary = inside if self.unary is None else inside & ~(ratios.unary > self.unary)
        return WordMask(begin, end, unary)

    def looser(self) -> "Policies":
        """For a sentence that the mask left without a parse. Bounds on work keep their order."""
        return Policies(
            ghp=None if self.ghp is None else self.ghp + max(2, self.ghp),
            hp=None if self.hp is None else self.hp * 0.75,
            quad=None if self.quad is None else 2 * self.quad + 1,
            linear=None if self.linear is None else 2 * self.linear + 1,
            unary=None if self.unary is None else self.unary + max(2, self.unary),
        )


def _with_sure_edges(
    ratios: Ratios,
) -> tuple[Float[Tensor, "batch 2 words"], Int[Tensor, " batch"]]:
    """Begin and end ratios: -inf where a word must be open, and inf where it cannot be."""
    for name, part in zip(ratios._fields[:3], ratios, strict=False):
        check_scores(name, part)
        if part.dim() != 2:
            raise ValueError(f"expected {name} of shape [batch, words], got {list(part.shape)}")
        check_shape(name, part, ratios.begin.shape)
    batch, words = ratios.begin.shape
    lengths = checked_lengths(ratios.lengths, batch, words, ratios.begin.device)
    word, last = torch.arange(words, device=lengths.device), lengths[:, None] - 1
    # A NaN closes nothing, and only the sentence's own edges are certain.
    begin, end = (part.nan_to_num(torch.finfo(part.dtype).min) for part in ratios[:2])
    begin = begin.where(word < last, math.inf).where(word != 0, -math.inf)
    end = end.where((word > 0) & (word < last), math.inf).where(word != last, -math.inf)
    return torch.stack([begin, end], 1), lengths


def _ranks(values: Float[Tensor, "*rows size"]) -> Int[Tensor, "*rows size"]:
    """0 for the word most surely open."""
    return values.argsort(dim=-1, stable=True).argsort(dim=-1)


def _sentence_precision(edges: Tensor, fraction: float) -> Bool[Tensor, "batch 2 words"]:
    possible = (edges < math.inf).sum(2, keepdim=True)
    doubted = possible - (edges <= 0).sum(2, keepdim=True)
    # To the nearest word, or a fraction of 0.95 would spare a word in every sentence.
    return _ranks(edges) < possible - (fraction * doubted + 0.5).floor()


def _quadratic(edges: Tensor, budget: Float[Tensor, " batch"]) -> Bool[Tensor, "batch 2 words"]:
    """Open words in order of certainty, while the cells that they open are within the budget."""
    ranks = _ranks(edges.flatten(1)).view_as(edges)
    # Each word adds cells, so the count of words is found a bit at a time. The edges come first.
    opened = torch.full_like(ranks[:, :1, :1], 2)
    for bit in reversed(range((2 * edges.shape[2]).bit_length())):
        begin, end = ((ranks < opened + 2**bit) & (edges < math.inf)).unbind(1)
        cells = (begin.cumsum(1)[:, :-1] * end[:, 1:]).sum(1)
        opened = opened + 2**bit * (cells <= budget)[:, None, None]
    return ranks < opened
