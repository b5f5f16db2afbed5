"""Checks `GrammarCRF`'s arguments, and puts them in the chart's form."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from tensorvine.charts.grammar.masks import Cell, WordMask
from tensorvine.charts.grammar.problem import GrammarFrame, GrammarScores, Nodes
from tensorvine.charts.grammar.rules import Grammar
from tensorvine.distributions.arguments import (
    Lengths,
    as_integers,
    check_scores,
    check_shape,
    checked_lengths,
)
from tensorvine.distributions.values import checked_range
from tensorvine.errors import is_size


class Inputs:
    def __init__(
        self,
        grammar: Grammar,
        given: tuple[Tensor, Tensor, Tensor | None, Tensor],
        lengths: Lengths,
        mask: Tensor | WordMask | None,
        max_width: int | None,
    ) -> None:
        if not isinstance(grammar, Grammar):
            raise ValueError(f"expected grammar to be a Grammar, got {type(grammar).__name__}")
        words, binary, unary, root = given
        check_scores("words", words)
        if words.dim() != 3 or not words.shape[1] or not 1 <= words.shape[2] <= grammar.complete:
            raise ValueError(
                "expected words of shape [batch, words, tags], with at least one word and from 1 "
                f"to {grammar.complete} tags, got {list(words.shape)}"
            )
        counts = {"binary": grammar._rule_counts[0], "unary": grammar._rule_counts[1]}
        if unary is None:
            if counts["unary"]:
                raise ValueError(f"expected scores for the {counts['unary']} unary rules")
            unary = words.new_empty(0)
        self.given = GrammarScores(words, binary, unary, root)
        batch, size, _ = words.shape
        for name, count in {**counts, "root": grammar.complete}.items():
            check_scores(name, getattr(self.given, name), words.device)
            check_shape(name, getattr(self.given, name), (count,), (batch, count))
        if max_width is not None and not is_size(max_width, 1):
            raise ValueError(f"expected max_width to be None or at least 1, got {max_width!r}")
        dtypes = (part.dtype for part in self.given.present())
        self.dtype = reduce(torch.promote_types, dtypes, torch.float32)
        self.frame = GrammarFrame(
            grammar,
            checked_lengths(lengths, batch, size, words.device),
            size,
            min(int(max_width or size), size),
            _word_mask(mask, words),
            None if mask is None or isinstance(mask, WordMask) else _cells(mask, words),
        )

    def scores(self, dtype: torch.dtype | None = None) -> GrammarScores:
        """Made for each query, in that query's grad mode."""
        words, *rules = (part.to(dtype or self.dtype) for part in self.given.present())
        return GrammarScores(words, *(part.expand(len(words), -1) for part in rules))

    def checked_nodes(self, nodes: Any) -> Nodes:
        nodes = as_integers("nodes", nodes, self.frame.lengths.device)
        batch, symbols = len(self.frame.lengths), self.frame.grammar.symbols
        if nodes.dim() < 3 or nodes.shape[-3::2] != (batch, 3) or not nodes.shape[-2]:
            raise ValueError(
                f"expected nodes of shape [..., {batch}, nodes, 3], got {list(nodes.shape)}"
            )
        lengths = self.frame.lengths[:, None]
        limits = torch.stack([lengths, lengths, torch.full_like(lengths, symbols)], -1)
        wrong = ((nodes < 0) | (nodes >= limits)) & (nodes[..., 2:] != -1)
        expected = "with words inside their sentence and symbols below {}, or -1 as padding"
        nodes = checked_range("nodes", nodes, wrong, expected, symbols, instead=0)
        return nodes.where(nodes[..., 2:] != -1, -1)


def _check_mask(name: str, mask: Any, shape: tuple[int, ...], words: Tensor, kind: str) -> None:
    """`kind` is what it may hold."""
    if not isinstance(mask, Tensor):
        raise ValueError(f"expected {name} to be a tensor of {kind}, got {type(mask).__name__}")
    inexact = mask.is_floating_point() or mask.is_complex()
    if inexact or (kind == "bool" and mask.dtype != torch.bool):
        raise ValueError(f"expected {name} to be a tensor of {kind}, got {mask.dtype}")
    if mask.device != words.device:
        raise ValueError(f"expected {name} on {words.device}, got it on {mask.device}")
    check_shape(name, mask, shape)


def _word_mask(mask: Any, words: Tensor) -> WordMask:
    if not isinstance(mask, WordMask):
        return WordMask._make([words.new_ones(words.shape[:2], dtype=torch.bool)] * 3)
    for name, part in mask._asdict().items():
        _check_mask(f"mask.{name}", part, words.shape[:2], words, "bool")
    # The kernels size their memory by these, so the caller must not be able to change them.
    return WordMask._make(part.clone() for part in mask)


def _cells(mask: Any, words: Tensor) -> Tensor:
    batch, size, _ = words.shape
    _check_mask("mask", mask, (batch, size, size), words, "bool or of Cell values")
    if mask.dtype == torch.bool:
        return mask.to(torch.int8) * Cell.OPEN
    wrong = ((mask < Cell.CLOSED.value) | (mask > Cell.OPEN.value)).triu()
    expected = "to hold 0 (closed), 1 (partial) or 2 (open)"
    return checked_range("mask", mask, wrong, expected, instead=0).to(torch.int8, copy=True)
