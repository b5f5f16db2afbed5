"""The base class of the dependency parsers, and the arc scores that they decode."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.utils._pytree import tree_map_only

from tensorvine.charts.vine.problem import VineFrame
from tensorvine.distributions import RootBigram, Valence, VineCRF
from tensorvine.parsers.base import BEST_TREE, Parser, Request
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.formats import Format
from tensorvine.treebank.transforms import find_cycle

# Time is cubic in the widest arc that the chart allows. This one takes a few seconds.
WIDEST_ARC = 2000
# The most scores that one sentence may have. A million words with UPOS tags fit under k=20.
MOST_SCORES = 100_000_000

Heads = Int[Tensor, "batch words"]


class DependencyParser(Parser):
    trees = Format.CONLLU
    single_root: bool

    def check(self, sentence: Sentence, request: Request = BEST_TREE) -> None:
        if request.keep_heads:
            check_given_heads(sentence, single_root=self.single_root)

    @staticmethod
    def check_gold(sentence: Sentence) -> None:
        sentence.known_heads()

    def without_answers(self, gold: Sentence) -> Sentence:
        """Keep only the forms and the tags, which a model that has no tagger needs."""
        return gold.with_words([Word(w.form, upos=w.upos, xpos=w.xpos) for w in gold.words])


class ArcScores(NamedTuple):
    """A batch's scores, as the arguments of a `VineCRF`."""

    arcs: Float[Tensor, "batch words slots"]
    root: Float[Tensor, "batch words"]
    lengths: list[int]
    single_root: bool
    dense: bool = False
    valence: Valence | None = None
    root_bigram: RootBigram | None = None

    @property
    def frame(self) -> VineFrame:
        k = self.arcs.shape[2] - 1 if self.dense else self.arcs.shape[2] // 2
        lengths = torch.tensor(self.lengths, device=self.arcs.device)
        return VineFrame(lengths, k, self.single_root, self.dense)

    def on_cpu(self) -> "ArcScores":
        return tree_map_only(Tensor, Tensor.cpu, self)

    def distribution(self) -> VineCRF:
        build = VineCRF.from_dense if self.dense else VineCRF
        return build(
            self.arcs,
            self.root,
            self.lengths,
            single_root=self.single_root,
            valence=self.valence,
            root_bigram=self.root_bigram,
        )


def padded(rows: Sequence[Sequence[int | None]], like: Tensor) -> Heads:
    """Stack lists of heads to the width of a batch. Unknown heads and padding are -1."""
    words = like.shape[1]
    table = [[-1 if h is None else h for h in row] + [-1] * (words - len(row)) for row in rows]
    return torch.tensor(table, device=like.device)


def check_size(sentence: Sentence, k: int, root_states: int = 0) -> None:
    words = len(sentence)
    if k > WIDEST_ARC or words * (2 * k + 1 + root_states) > MOST_SCORES:
        raise sentence.error(
            f"a sentence of {words} words needs a tighter bound on arc length; try --set k=10"
        )


def check_given_heads(sentence: Sentence, *, single_root: bool) -> None:
    heads = sentence.heads
    for at, head in enumerate(heads):
        if head is not None and not (type(head) is int and 0 <= head <= len(heads)):
            raise sentence.error(f"expected HEAD to be from 0 to {len(heads)}, found {head!r}", at)
    if cycle := find_cycle([head or 0 for head in heads]):
        raise sentence.error("the heads form a cycle", cycle[0] - 1)
    roots = [at for at, head in enumerate(heads) if head == 0]
    if single_root and len(roots) > 1:
        raise sentence.error("a second root is given, but this model's trees have one", roots[1])
