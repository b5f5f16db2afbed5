"""Word vectors from hashed features, which need no vocabulary."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from zlib import crc32

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from tensorvine.encoders.spelling import padded, shape
from tensorvine.treebank.sentences import normalised

# How often training drops the word, its prefix, its three suffixes and its shape.
_DROPOUT = (0.15, 0.1, 0.05, 0.1, 0.1, 0.0)
_PACK = struct.Struct(f"={len(_DROPOUT)}I").pack


@lru_cache(maxsize=1 << 17)
def _hashes(word: str) -> bytes:
    word = normalised(word)
    lower = word.lower()
    features = lower, lower[:3], lower[-2:], lower[-3:], lower[-4:], shape(word)
    return _PACK(*[crc32(f.encode(errors="replace"), kind) for kind, f in enumerate(features, 1)])


class HashedEmbedding(nn.Module):
    def __init__(self, buckets: int, size: int) -> None:
        super().__init__()
        # The rows start near zero, so that an unseen feature acts like a dropped one.
        weight = 0.02 * torch.randn(buckets, size)
        self.table = nn.EmbeddingBag(buckets, size, mode="sum", _weight=weight)

    def forward(self, sentences: Sequence[Sequence[str]]) -> Float[Tensor, "batch words size"]:
        hashes = np.frombuffer(b"".join(map(_hashes, chain.from_iterable(sentences))), np.uint32)
        # Row 0 is for padding, and for a feature that training drops.
        rows = hashes.reshape(-1, len(_DROPOUT)) % (self.table.num_embeddings - 1) + 1
        features = padded(rows, sentences).to(self.table.weight.device)
        if self.training:
            chance = torch.rand(features.shape, device=features.device)
            features = features * (chance >= chance.new_tensor(_DROPOUT))
        return self.table(features.flatten(0, 1)).unflatten(0, features.shape[:2])
