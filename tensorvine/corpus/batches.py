"""Cuts a stream of sentences into batches, with bounded memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import TypeVar

from tensorvine.treebank import Sentence

Item = TypeVar("Item", bound=Sized)
Result = TypeVar("Result")

WINDOW_WORDS = 30_000
_BATCH_COST = 250_000


def windows(sentences: Iterable[Sentence], words: int = WINDOW_WORDS) -> Iterator[list[Sentence]]:
    """Yield lists of consecutive sentences, of about this many words each."""
    window: list[Sentence] = []
    size = 0
    for sentence in sentences:
        window.append(sentence)
        size += len(sentence)
        if size >= words:
            yield window
            window, size = [], 0
    if window:
        yield window


def by_length(window: Sequence[Sized], cost: Callable[[int], int]) -> Iterator[list[int]]:
    """Yield the indices of sentences of like length, so that little of a batch is padding."""
    order = sorted(range(len(window)), key=lambda index: -len(window[index]))
    start = 0
    while start < len(order):
        size = max(1, _BATCH_COST // cost(len(window[order[start]])))
        yield order[start : start + size]
        start += size


def in_batches(
    function: Callable[[list[Item]], Iterable[Result]],
    window: Sequence[Item],
    cost: Callable[[int], int],
) -> list[Result]:
    """Apply a function to batches of like length, and return its results in the window's order."""
    results: dict[int, Result] = {}
    for batch in by_length(window, cost):
        results.update(zip(batch, function([window[index] for index in batch]), strict=True))
    return [results[index] for index in range(len(window))]
