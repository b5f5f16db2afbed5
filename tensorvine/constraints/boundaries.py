"""The tagger of phrase boundaries, and the masks that it gives."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tensorvine.charts.grammar.masks import WordMask
from tensorvine.constraints.policies import Policies, Ratios
from tensorvine.constraints.tagger import Tagger, Words
from tensorvine.treebank import Sentence
from tensorvine.treebank.phrases import boundaries


class BoundaryTagger(Tagger):
    """Whether each word begins a phrase of several words, ends one, and is a phrase by itself."""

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
        """Scores for the policies, from lists of words. They have no gradient."""
        ratios, lengths = self._ratios(sentences)
        return Ratios(ratios[:, 0], ratios[:, 1], ratios[:, 2], lengths)

    def loss(self, trees: Iterable[Sentence]) -> Float[Tensor, ""]:
        """The negative log likelihood of the trees' boundaries, for each word."""
        trees = _listed(trees)
        return self._loss(*self._encode([tree.forms for tree in trees]), gold_answers(trees))

    def accuracy(self, trees: Iterable[Sentence]) -> dict[str, float]:
        """In percent. `begin` and `end` leave out the first and last word, which are known."""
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
    """A trained tagger with its policies. Call it on lists of words."""

    tagger: BoundaryTagger
    policies: Policies
    binarisation: str

    def __call__(self, sentences: Words) -> WordMask:
        return self.policies.mask(self.tagger(sentences), self.binarisation)
