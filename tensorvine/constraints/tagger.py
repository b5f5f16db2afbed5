"""A small sequence model that answers several yes-or-no questions about each word."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from tensorvine.constraints import chains
from tensorvine.distributions.arguments import check_scores, check_shape, checked_lengths
from tensorvine.encoders.hashed import HashedEmbedding
from tensorvine.encoders.recurrent import BiLSTM, Vectors
from tensorvine.errors import checked_size

Words = Sequence[Sequence[str]]
EMBEDDING, _HEAD, _DROPOUT = 64, 64, 0.25


def _is_words(words: object) -> bool:
    return isinstance(words, list | tuple) and bool(words) and isinstance(words[0], str)


def check_words(sentences: Words) -> None:
    if not (isinstance(sentences, Sequence) and sentences and all(map(_is_words, sentences))):
        raise ValueError("expected a list of sentences, each a list of one or more words")


def check_word_scores(scores: Any) -> Int[Tensor, " batch"]:
    """Check a named tuple of three [batch, words] tensors and `lengths`, and return those."""
    for name, part in zip(scores._fields[:3], scores, strict=False):
        check_scores(name, part)
        if part.dim() != 2:
            raise ValueError(f"expected {name} of shape [batch, words], got {list(part.shape)}")
        check_shape(name, part, scores[0].shape)
    batch, words = scores[0].shape
    return checked_lengths(scores.lengths, batch, words, scores[0].device)


class Tagger(nn.Module):
    """One BiLSTM encoder, with a Markov chain for each question."""

    def __init__(
        self, questions: int, *, order: int, hidden: int, layers: int, buckets: int, fast: bool
    ) -> None:
        super().__init__()
        if order not in (0, 1, 2):
            raise ValueError(f"expected order to be 0, 1 or 2, got {order!r}")
        checked_size("hidden", hidden, 1)
        checked_size("layers", layers, 1)
        checked_size("buckets", buckets, 2)
        self.questions, self.order = questions, order
        self.embedding = HashedEmbedding(buckets, EMBEDDING)
        self.context = BiLSTM(EMBEDDING, hidden, layers, _DROPOUT, fast=fast)
        self.head = nn.Sequential(
            nn.Linear(2 * hidden, _HEAD), nn.ReLU(), nn.Linear(_HEAD, questions * 2 ** (order + 1))
        )

    def _encode(self, sentences: Words) -> tuple[Vectors, Int[Tensor, " batch"]]:
        check_words(sentences)
        vectors = self.embedding(sentences)
        lengths = torch.tensor([len(words) for words in sentences], device=vectors.device)
        return self.context(vectors, lengths), lengths

    def _factors(self, vectors: Vectors) -> chains.Factors:
        """Score the n-grams of tags. Row `sentence * questions + question` is one chain."""
        factors = self.head(vectors).float().unflatten(2, (self.questions, -1))
        return factors.transpose(1, 2).flatten(0, 1)

    def _loss(
        self,
        vectors: Vectors,
        lengths: Int[Tensor, " batch"],
        answers: Bool[Tensor, "batch words questions"],
    ) -> Float[Tensor, ""]:
        """Return the answers' negative log likelihood per word."""
        tags = answers.to(lengths.device).mT.flatten(0, 1)
        each = lengths.repeat_interleave(self.questions)
        return -chains.log_likelihood(self._factors(vectors), tags, each).sum() / lengths.sum()

    def _log_ratios(
        self, vectors: Vectors, lengths: Int[Tensor, " batch"]
    ) -> Float[Tensor, "batch questions words"]:
        each = lengths.repeat_interleave(self.questions)
        return chains.score_ratios(self._factors(vectors), each).unflatten(0, (-1, self.questions))
