"""Søgaard and Kuhn's (2009) tagger of roots, and of words whose head is next to them."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from hashlib import blake2b
from itertools import chain

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from tensorvine.constraints.decisions import HeadScores, tagged_heads
from tensorvine.constraints.tagger import EMBEDDING, Tagger, Words, check_words
from tensorvine.encoders.recurrent import LSTM_WINDOW, Vectors, windowed
from tensorvine.encoders.spelling import padded
from tensorvine.treebank import Sentence

# A part of speech is the sum of two rows, so that two tags almost never share a vector.
_TAG_HASHES, _TAG_ROWS = 2, 256
# Training drops some tags, as they may be predicted or unknown later on.
_TAG_DROPOUT = 0.1


class HeadTagger(Tagger):
    """Tags whether each word is a root, or has its left or its right neighbour as its head.

    Args:
        order: The order of each question's Markov chain: 0, 1 or 2.
        hidden: The size of each direction of the BiLSTM.
        layers: The BiLSTM's number of layers.
        buckets: The number of vectors for hashed word features.
        fast: Whether to run the BiLSTM in bfloat16 on a CPU that has it.

    Example:
        >>> HeadTagger(hidden=8).eval()([["Grapes", "ripen"]], [["NOUN", "VERB"]]).root.shape
        torch.Size([1, 2])
    """

    def __init__(
        self,
        *,
        order: int = 0,
        hidden: int = 64,
        layers: int = 2,
        buckets: int = 1 << 15,
        fast: bool = True,
    ) -> None:
        super().__init__(3, order=order, hidden=hidden, layers=layers, buckets=buckets, fast=fast)
        self.context.residual = True
        weight = 0.02 * torch.randn(_TAG_ROWS, EMBEDDING)
        self.tags = nn.EmbeddingBag(_TAG_ROWS, EMBEDDING, mode="sum", _weight=weight)

    def forward(self, sentences: Words, tags: Words) -> HeadScores:
        """Return the probabilities for `Thresholds`. They have no gradient.

        Args:
            sentences: Lists of words.
            tags: The part of speech of each word.
        """
        with torch.no_grad():
            vectors, lengths = self._encode_tagged(sentences, tags)
            root, left, right = (-self._log_ratios(vectors, lengths)).sigmoid().unbind(1)
        return HeadScores(root, left, right, lengths)

    def loss(self, trees: Iterable[Sentence], tags: Words | None = None) -> Float[Tensor, ""]:
        """Return the negative log likelihood of the trees' answers, per word.

        Args:
            trees: Sentences with heads, as `read_conllu` gives them.
            tags: The part of speech of each word. The default is the trees' UPOS.
        """
        trees = list(trees)
        if not all(isinstance(tree, Sentence) for tree in trees):
            raise ValueError("expected sentences with heads, as `read_conllu` gives them")
        tags = [[word.upos for word in tree.words] for tree in trees] if tags is None else tags
        vectors, lengths = self._encode_tagged([tree.forms for tree in trees], tags)
        return self._loss(vectors, lengths, gold_answers([tree.known_heads() for tree in trees]))

    def _encode_tagged(
        self, sentences: Words, tags: Words
    ) -> tuple[Vectors, Int[Tensor, " batch"]]:
        check_words(sentences)
        lengths = list(map(len, sentences))
        if not (isinstance(tags, Sequence) and list(map(len, tags)) == lengths):
            raise ValueError("expected a list of tags for each sentence, with one for each word")
        pairs = [list(zip(*own, strict=True)) for own in zip(sentences, tags, strict=True)]
        vectors = windowed(self._encode_window, pairs, LSTM_WINDOW)
        return vectors, torch.tensor(lengths, device=vectors.device)

    def _encode_window(self, pairs: Sequence[Sequence[tuple[str, str]]]) -> Vectors:
        sentences, tags = zip(*(zip(*own, strict=True) for own in pairs), strict=True)
        lengths, device = list(map(len, pairs)), self.tags.weight.device
        hashes = np.frombuffer(b"".join(map(_hashes, chain.from_iterable(tags))), np.uint8)
        # Row 0 is for padding, and for a tag that training drops.
        rows = padded(hashes.reshape(-1, _TAG_HASHES) % (_TAG_ROWS - 1) + 1, tags).to(device)
        if self.training:
            rows = rows * (torch.rand(*rows.shape[:2], 1, device=device) >= _TAG_DROPOUT)
        vectors = self.tags(rows.flatten(0, 1)).unflatten(0, rows.shape[:2])
        vectors = nn.functional.layer_norm(vectors + self.embedding(sentences), [EMBEDDING])
        return self.context(vectors, torch.tensor(lengths, device=device))


@lru_cache(maxsize=1 << 12)
def _hashes(tag: str) -> bytes:
    return blake2b(tag.encode(errors="replace"), digest_size=_TAG_HASHES).digest()


def gold_answers(trees: Sequence[Sequence[int]]) -> Bool[Tensor, "batch words 3"]:
    """Return the right answers to ROOT, LEFT and RIGHT, given each sentence's heads."""
    heads = pad_sequence([torch.tensor(own) for own in trees], batch_first=True, padding_value=-1)
    answers = heads[..., None] == tagged_heads(heads.shape[1], heads.device)
    answers[:, 0, 1] = False  # a head of 0 is the root, and not the first word's left neighbour
    return answers
