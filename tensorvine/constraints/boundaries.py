"""Closes chart cells after Roark, Hollingshead and Bodenstab (2012).

A tagger scores each word as a phrase boundary, and policies turn the scores into a mask.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import reduce
from numbers import Real
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tensorvine.charts.grammar.problem import WordMask
from tensorvine.charts.grammar.rules import check_binarisation
from tensorvine.constraints.tagger import Tagger, Words, check_word_scores
from tensorvine.treebank import Sentence
from tensorvine.treebank.phrases import boundaries


class Ratios(NamedTuple):
    """Each word's log p(no) - log p(yes). The larger it is, the safer the word is to close.

    Args:
        begin: The ratio for "the word begins a phrase of several words".
        end: The ratio for "the word ends such a phrase".
        unary: The ratio for "the word is a phrase by itself".
        lengths: The number of words in each sentence.
    """

    begin: Float[Tensor, "batch words"]
    end: Float[Tensor, "batch words"]
    unary: Float[Tensor, "batch words"]
    lengths: Int[Tensor, " batch"]


@dataclass(frozen=True, kw_only=True)
class Policies:
    """Rules that turn ratios into a mask. A word is closed if any given policy closes it.

    Args:
        ghp: Global high precision: close begins and ends whose ratio is above this.
        hp: High precision: close this fraction of a sentence's positive ratios, the surest first.
        quad: Leave at most this many cells open per word, so that parsing is quadratic.
        linear: Let this many inner words open a row of cells, so that parsing is linear.
        unary: Forbid one-word phrases whose ratio is above this.

    Example:
        >>> scores = torch.tensor([[0.0, 5.0, -1.0, 0.0]])
        >>> Policies(ghp=2).mask(Ratios(scores, scores, scores, [4]), "left").begin
        tensor([[ True, False,  True, False]])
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
        """Return the mask. The first word may always begin a phrase, and the last end one.

        Args:
            ratios: The scores of a `BoundaryTagger`, or of any other model.
            binarisation: The grammar's binarisation, "left" or "right".
        """
        check_binarisation(binarisation)
        ratios = Ratios(*ratios)
        lengths = check_word_scores(ratios)
        edges = _edge_ratios(ratios, lengths)
        # Each policy says whether each word may begin a phrase, and whether it may end one.
        kept = [edges < math.inf]
        if self.ghp is not None:
            kept.append(edges <= self.ghp)
        if self.hp is not None:
            kept.append(_sentence_precision(edges, self.hp))
        if self.quad is not None:
            kept.append(_quadratic(edges, self.quad * lengths))
        if self.linear is not None:
            # Incomplete phrases share one end with their phrase, so only that end closes cells.
            free = torch.arange(2, device=edges.device) == int(binarisation == "left")
            kept.append((_ranks(edges) <= self.linear) | free[:, None])
        begin, end = reduce(torch.logical_and, kept).unbind(1)
        inside = torch.arange(edges.shape[2], device=edges.device) < lengths[:, None]
        unary = inside if self.unary is None else inside & ~(ratios.unary > self.unary)
        return WordMask(begin, end, unary)

    def looser(self) -> "Policies":
        """Return policies that close less, to retry a sentence that was left with no parse."""
        return Policies(
            ghp=None if self.ghp is None else self.ghp + max(2, self.ghp),
            hp=None if self.hp is None else self.hp * 0.75,
            quad=None if self.quad is None else 2 * self.quad + 1,
            linear=None if self.linear is None else 2 * self.linear + 1,
            unary=None if self.unary is None else self.unary + max(2, self.unary),
        )


def _edge_ratios(ratios: Ratios, lengths: Int[Tensor, " batch"]) -> Float[Tensor, "batch 2 words"]:
    """Stack begin and end ratios, with -inf where a word must be open and inf where it cannot."""
    word, last = torch.arange(ratios.begin.shape[1], device=lengths.device), lengths[:, None] - 1
    # A NaN closes nothing, and only the sentence's own edges are certain.
    begin, end = (part.nan_to_num(torch.finfo(part.dtype).min) for part in ratios[:2])
    begin = begin.where(word < last, math.inf).where(word != 0, -math.inf)
    end = end.where((word > 0) & (word < last), math.inf).where(word != last, -math.inf)
    return torch.stack([begin, end], 1)


def _ranks(values: Float[Tensor, "*rows size"]) -> Int[Tensor, "*rows size"]:
    """Rank the words from 0, for the one that is most surely open."""
    return values.argsort(dim=-1, stable=True).argsort(dim=-1)


def _sentence_precision(edges: Tensor, fraction: float) -> Bool[Tensor, "batch 2 words"]:
    possible = (edges < math.inf).sum(2, keepdim=True)
    doubted = possible - (edges <= 0).sum(2, keepdim=True)
    # Rounding down would make a fraction of 0.95 spare a word in every sentence.
    return _ranks(edges) < possible - (fraction * doubted + 0.5).floor()


def _quadratic(edges: Tensor, budget: Float[Tensor, " batch"]) -> Bool[Tensor, "batch 2 words"]:
    """Open words, the surest first, while the cells that they open fit the budget."""
    ranks = _ranks(edges.flatten(1)).view_as(edges)
    # Each word only adds cells, so binary search finds how many fit. The outermost two always do.
    opened = torch.full_like(ranks[:, :1, :1], 2)
    for bit in reversed(range((2 * edges.shape[2]).bit_length())):
        begin, end = ((ranks < opened + 2**bit) & (edges < math.inf)).unbind(1)
        cells = (begin.cumsum(1)[:, :-1] * end[:, 1:]).sum(1)
        opened = opened + 2**bit * (cells <= budget)[:, None, None]
    return ranks < opened


class BoundaryTagger(Tagger):
    """Tags whether each word begins a phrase of several words, ends one, or is one by itself.

    Args:
        order: The order of each question's Markov chain: 0, 1 or 2.
        hidden: The size of each direction of the BiLSTM.
        layers: The BiLSTM's number of layers.
        buckets: The number of vectors for hashed word features.
        fast: Whether to run the BiLSTM in bfloat16 on a CPU that has it.

    Example:
        >>> BoundaryTagger(hidden=8).eval()([["Grapes", "ripen", "."]]).begin.shape
        torch.Size([1, 3])
    """

    def __init__(
        self,
        *,
        order: int = 0,
        hidden: int = 128,
        layers: int = 2,
        buckets: int = 1 << 16,
        fast: bool = True,
    ) -> None:
        super().__init__(3, order=order, hidden=hidden, layers=layers, buckets=buckets, fast=fast)

    def forward(self, sentences: Words) -> Ratios:
        """Return the ratios for `Policies`. They have no gradient.

        Args:
            sentences: Lists of words.
        """
        with torch.no_grad():
            vectors, lengths = self._encode(sentences)
            ratios = self._log_ratios(vectors, lengths)
        return Ratios(ratios[:, 0], ratios[:, 1], ratios[:, 2], lengths)

    def loss(self, trees: Iterable[Sentence]) -> Float[Tensor, ""]:
        """Return the negative log likelihood of the trees' boundaries, per word.

        Args:
            trees: Sentences with phrases, as `read_brackets` gives them.
        """
        trees = _listed(trees)
        return self._loss(*self._encode([tree.forms for tree in trees]), gold_answers(trees))

    def accuracy(self, trees: Iterable[Sentence]) -> dict[str, float]:
        """Return the percentage of right answers to `begin`, `end` and `unary`.

        Args:
            trees: Sentences with phrases. Their first and last words count only for `unary`.
        """
        right, asked = torch.zeros(2, 3)
        by_length = sorted(_listed(trees), key=len)
        for start in range(0, len(by_length), 128):
            batch = by_length[start : start + 128]
            *ratios, lengths = (part.cpu() for part in self([tree.forms for tree in batch]))
            word, last = torch.arange(len(batch[-1]))[:, None], lengths[:, None, None] - 1
            counted = (word <= last) & ((word > 0) & (word < last) | (torch.arange(3) == 2))
            right += (((torch.stack(ratios, 2) <= 0) == gold_answers(batch)) & counted).sum((0, 1))
            asked += counted.sum((0, 1))
        return dict(zip(WordMask._fields, (100 * right / asked.clamp_min(1)).tolist(), strict=True))


def _listed(trees: Iterable[Sentence]) -> list[Sentence]:
    listed = list(trees)
    if not all(isinstance(tree, Sentence) for tree in listed):
        raise ValueError("expected sentences with phrase trees, as `read_brackets` gives them")
    return listed


def gold_answers(trees: Sequence[Sentence]) -> Bool[Tensor, "batch words 3"]:
    return pad_sequence([torch.tensor(boundaries(tree)) for tree in trees], batch_first=True)


class Masker(NamedTuple):
    """A trained tagger with its policies, which together turn sentences into masks.

    Args:
        tagger: The tagger, in evaluation mode.
        policies: The policies for its ratios.
        binarisation: The grammar's binarisation, "left" or "right".
    """

    tagger: BoundaryTagger
    policies: Policies
    binarisation: str

    def __call__(self, sentences: Words) -> WordMask:
        """Tag the sentences, and return their mask.

        Args:
            sentences: Lists of words.
        """
        return self.policies.mask(self.tagger(sentences), self.binarisation)
