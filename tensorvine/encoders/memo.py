"""Remembers what was worked out for each word. Unlike `lru_cache`, it can be pickled."""

from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")
_MOST_WORDS = 1 << 17


class WordMemo(dict[str, Value]):
    def __init__(self, compute: Callable[[str], Value]) -> None:
        self._compute = compute

    def __missing__(self, word: str) -> Value:
        if len(self) >= _MOST_WORDS:
            self.clear()
        value = self[word] = self._compute(word)
        return value
