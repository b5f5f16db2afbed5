"""Word vectors from hashed features, which need no vocabulary."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from zlib import crc32

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from tensorvine.encoders.spelling import shape
from tensorvine.treebank.sentences import normalised

# How often training hides the word, its prefix, its three suffixes and its shape.
_DROPOUT = (0.15, 0.1, 0.05, 0.1, 0.1, 0.0)
FEATURES = len(_DROPOUT)
_PACK = struct.Struct(f"={FEATURES}I").pack


@lru_cache(maxsize=1 << 17)
def _hashes(word: str) -> bytes:
    word = normalised(word)
    lower = word.lower()
    features = lower, lower[:3], lower[-2:], lower[-3:], lower[-4:], shape(word)
    return _PACK(*[crc32(f.encode(errors="replace"), kind) for kind, f in enumerate(features, 1)])


def word_features(
    sentences: Sequence[Sequence[str]], buckets: int
) -> Int[Tensor, "batch words features"]:
    """On the CPU, with 0 on padding."""
    lengths = np.array([len(words) for words in sentences])
    hashes = np.frombuffer(b"".join(map(_hashes, chain.from_iterable(sentences))), np.uint32)
    features = np.zeros((len(lengths), lengths.max(), FEATURES), np.int32)
    inside = np.arange(lengths.max()) < lengths[:, None]
    features[inside] = hashes.reshape(-1, FEATURES) % (buckets - 1) + 1
    return torch.from_numpy(features)


class HashedEmbedding(nn.Module):
    def __init__(self, buckets: int, size: int) -> None:
        super().__init__()
        # Near zero, so that a feature that training never saw is like one that it dropped.
        weight = 0.02 * torch.randn(buckets, size)
        self.table = nn.EmbeddingBag(buckets, size, mode="sum", _weight=weight)

    def forward(self, sentences: Sequence[Sequence[str]]) -> Float[Tensor, "batch words size"]:
        features = word_features(sentences, self.table.num_embeddings).to(self.table.weight.device)
        if self.training:
            chance = torch.rand(features.shape, device=features.device)
            features = features * (chance >= chance.new_tensor(_DROPOUT))
        return self.table(features.flatten(0, 1)).unflatten(0, features.shape[:2])
