"""A small sequence model that answers several yes-or-no questions about each word."""

from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from tensorvine.constraints import chains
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


class Tagger(nn.Module):
    """Each question has a Markov chain of its own, over one encoder."""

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
        """A sentence's chains are neighbours."""
        factors = self.head(vectors).float().unflatten(2, (self.questions, -1))
        return factors.transpose(1, 2).flatten(0, 1)

    def _loss(
        self,
        vectors: Vectors,
        lengths: Int[Tensor, " batch"],
        answers: Bool[Tensor, "batch words questions"],
    ) -> Float[Tensor, ""]:
        """The negative log likelihood, for each word."""
        tags = answers.to(lengths.device).mT.flatten(0, 1)
        each = lengths.repeat_interleave(self.questions)
        return -chains.log_likelihood(self._factors(vectors), tags, each).sum() / lengths.sum()

    def _ratios(self, sentences: Words) -> tuple[Float[Tensor, "batch questions words"], Tensor]:
        with torch.no_grad():
            vectors, lengths = self._encode(sentences)
            return self._ratios_of(vectors, lengths), lengths

    def _ratios_of(
        self, vectors: Vectors, lengths: Int[Tensor, " batch"]
    ) -> Float[Tensor, "batch questions words"]:
        each = lengths.repeat_interleave(self.questions)
        return chains.score_ratios(self._factors(vectors), each).unflatten(0, (-1, self.questions))
