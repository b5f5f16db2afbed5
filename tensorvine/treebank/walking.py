"""Walks a dependency tree from the top. Words count from 0 here, and a root's head is -1."""

from collections.abc import Iterable, Sequence


def top_down(heads: Sequence[int], tops: Iterable[int]) -> list[int]:
    """Return these words and all under them, each after its head."""
    children: list[list[int]] = [[] for _ in heads]
    order = list(tops)
    skipped = set(order)  # so that a cycle in a handmade tree ends
    for word, head in enumerate(heads):
        if head >= 0 and word not in skipped:
            children[head].append(word)
    for word in order:
        order.extend(children[word])
    return order


def depths_of(heads: Sequence[int]) -> dict[int, int]:
    """Map each word to its distance from its root, with the nearest first."""
    depths: dict[int, int] = {}
    for word in top_down(heads, [word for word, head in enumerate(heads) if head < 0]):
        depths[word] = depths.get(heads[word], -1) + 1
    return depths
