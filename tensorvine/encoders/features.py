"""Word vectors from the features that training saw, each of which has a row of its own.

A feature is known by its hash, so a model holds no text. An unknown feature takes the UNK row of
its kind, which training learns by dropping rare features.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from zlib import crc32

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from tensorvine.encoders.kin import Kin
from tensorvine.encoders.spelling import WordMemo, padded, shape
from tensorvine.treebank.sentences import normalised

KINDS = 12
# How often training drops each kind of feature, however common the feature is.
_DROPOUT = (0.1, 0.1, 0.05, 0.1, 0.1, 0.1, 0.05, 0.05, 0.1, 0.1, 0.1, 0.02)
# A feature seen this many times is also dropped half of the time for being rare.
_RARE = 1.0
_PLAIN = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")


def _hashes(word: str) -> list[int]:
    """Hash a word's features. Saved models depend on these, so they must not change."""
    word = normalised(word if word.isascii() else word.translate(_PLAIN))
    lower = word.lower()
    features = (
        *(lower, word if word != lower else ""),
        *(word[:1], lower[:2], lower[:3], lower[:4]),
        *(lower[-1:], lower[-2:], lower[-3:], lower[-4:], lower[-5:]),
        f"{shape(word)}{min(len(word), 5)}",
    )
    return [crc32(f.encode(errors="replace"), kind) for kind, f in enumerate(features, 1)]


def _rows(row_of: Mapping[int, int], kin: Kin, word: str) -> bytes:
    hashes = _hashes(kin.word(word))
    return np.fromiter(map(row_of.get, hashes, range(KINDS)), np.int32).tobytes()


def _knows_mark(row_of: Mapping[int, int], mark: str) -> bool:
    """A mark is its own shape, and a shape has a row only if it was seen more than once."""
    return _hashes(mark)[-1] in row_of


def commonest_features(words: Mapping[str, int], most: int) -> dict[int, int]:
    """Count the features by hash. Of those seen once, keep only whole words."""
    counts: Counter[int] = Counter()
    whole = set()
    for word, count in words.items():
        hashes = _hashes(word)
        whole.add(hashes[0])
        for feature in hashes:
            counts[feature] += count
    kept = [(key, count) for key, count in counts.most_common() if count > 1 or key in whole]
    return dict(kept[:most])


class FeatureEmbedding(nn.Module):
    features: Int[Tensor, " features"]
    rarity: Float[Tensor, " rows"]

    def __init__(self, counts: Mapping[int, int], table: Float[Tensor, "rows size"]) -> None:
        """The table has `KINDS` UNK rows, and then one for each of the counted features."""
        super().__init__()
        self.table = nn.EmbeddingBag(len(table), table.shape[1], mode="sum", _weight=table)
        self.register_buffer("features", torch.from_numpy(np.fromiter(counts, np.int64)))
        seen = torch.from_numpy(np.fromiter(chain([1] * KINDS, counts.values()), np.float32))
        self.register_buffer("rarity", _RARE / (_RARE + seen), persistent=False)
        row_of = dict(zip(counts, range(KINDS, len(table)), strict=True))
        self.knows_mark = partial(_knows_mark, row_of)
        self._kin = Kin(self.knows_mark)
        self._rows = WordMemo(partial(_rows, row_of, self._kin))

    def rows(self, words: Iterable[str]) -> Int[np.ndarray, "words kinds"]:
        packed = b"".join(map(self._rows.__getitem__, words))
        return np.frombuffer(packed, np.int32).reshape(-1, KINDS)

    def forward(self, sentences: Sequence[Sequence[str]]) -> Float[Tensor, "batch words size"]:
        words = chain.from_iterable(map(self._kin.sentence, sentences))
        batch = padded(self.rows(words), sentences)
        rows = batch.to(self.rarity.device).flatten(0, 1)
        if self.training:
            # A word has one draw, so its rarest features go first, as in an unseen word.
            hidden = torch.rand_like(self.rarity[rows[:, :1]]) < self.rarity[rows]
            hidden |= torch.rand(rows.shape, device=rows.device) < self.rarity.new_tensor(_DROPOUT)
            rows = rows.where(~hidden, torch.arange(KINDS, dtype=rows.dtype, device=rows.device))
        return self.table(rows).unflatten(0, batch.shape[:2])
