"""What the embeddings share: a word's shape, a cache of its features, and their padding."""

import re
from collections.abc import Callable, Sequence, Sized
from typing import TypeVar

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

_REPEATS = re.compile(r"(.)\1+", re.DOTALL)
_MOST_WORDS = 1 << 17
Value = TypeVar("Value")


def shape(word: str) -> str:
    """Return a word's shape, such as Aa0 for Bmp12. Saved models depend on it staying the same."""
    if word.isalpha() and word.islower():
        return "a"
    kinds = (
        "A" if c.isupper() else "a" if c.isalpha() else "0" if c.isdigit() else c for c in word
    )
    return _REPEATS.sub(r"\1", "".join(kinds))[:6]


class WordMemo(dict[str, Value]):
    """Caches a function of a word. Unlike `lru_cache`, it can be pickled."""

    def __init__(self, compute: Callable[[str], Value]) -> None:
        self._compute = compute

    def __missing__(self, word: str) -> Value:
        if len(self) >= _MOST_WORDS:
            self.clear()
        value = self[word] = self._compute(word)
        return value


def padded(
    rows: Int[np.ndarray, "all_words features"], sentences: Sequence[Sized]
) -> Int[Tensor, "batch words features"]:
    """Lay out the rows of all the sentences' words as a batch on the CPU, with 0 on padding."""
    lengths = np.array([len(words) for words in sentences])
    batch = np.zeros((len(lengths), lengths.max(), rows.shape[1]), np.int32)
    batch[np.arange(lengths.max()) < lengths[:, None]] = rows
    return torch.from_numpy(batch)
