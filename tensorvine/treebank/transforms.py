"""Transforms of dependency trees, given as heads: from 1, with 0 for a root."""

from collections.abc import Sequence

# Each lift takes a pass over the words. Past this many in all, `lift` turns to `lift_at_once`.
_MOST_WORDS_PASSED = 500_000


def find_cycle(heads: Sequence[int]) -> list[int]:
    """Return the words of one cycle, or an empty list."""
    reached_from = [0] * (len(heads) + 1)
    for start in range(1, len(heads) + 1):
        word = start
        while word and not reached_from[word]:
            reached_from[word] = start
            word = heads[word - 1]
        if word and reached_from[word] == start:
            cycle = [word]
            while heads[cycle[-1] - 1] != word:
                cycle.append(heads[cycle[-1] - 1])
            return cycle
    return []


def rooted_words(heads: Sequence[int]) -> list[int]:
    """Return the words that reach a root, and so are neither on a cycle nor under one."""
    return sorted(depth_first(heads))


def depth_first(heads: Sequence[int]) -> list[int]:
    """Return the words that reach a root, each before its dependents."""
    dependents: list[list[int]] = [[] for _ in range(len(heads) + 1)]
    for word, head in enumerate(heads, start=1):
        dependents[head].append(word)
    order, stack = [], dependents[0]
    while stack:
        order.append(stack.pop())
        stack += dependents[order[-1]]
    return order


def lift(heads: Sequence[int]) -> list[int]:
    """Make a tree projective, by moving the shortest crossing arc up a level until none is left.

    An arc crosses if it passes over a word that does not descend from its head.
    """
    if cycle := find_cycle(heads):
        raise ValueError(f"expected a tree, got a cycle through word {cycle[0]}")
    lifted = list(heads)
    for _ in range(_MOST_WORDS_PASSED // (len(heads) + 1)):
        if not (word := _shortest_crossing(lifted)):
            return lifted
        lifted[word - 1] = lifted[lifted[word - 1] - 1]
    return lift_at_once(lifted)


def lift_at_once(heads: Sequence[int]) -> list[int]:
    """Make a tree projective in linear time. Arcs that do not cross stay.

    A word hangs from its lowest ancestor from which all the words between the two descend.
    """
    rank, size = _preorder(heads)
    lifted, words = [0] * len(heads), range(1, len(heads) + 1)
    for direction in (words, reversed(words)):
        unclaimed: list[int] = []
        for word in direction:
            while unclaimed and rank[word] < rank[unclaimed[-1]] < rank[word] + size[word]:
                claimed = unclaimed.pop() - 1
                lifted[claimed] = max(lifted[claimed], word, key=rank.__getitem__)
            unclaimed.append(word)
    return lifted


def graft(heads: Sequence[int], k: int | None) -> list[int]:
    """Fit a projective tree to the bound k, by hanging the dependents of longer arcs from 0.

    The result is projective too: an arc over a broken one is longer, and so is broken as well.
    """
    if k is None:
        return list(heads)
    return [head if abs(head - word) <= k else 0 for word, head in enumerate(heads, start=1)]


def _shortest_crossing(heads: list[int]) -> int:
    """Return the dependent of the shortest crossing arc, or 0."""
    rank, size = _preorder(heads)
    arcs = sorted((abs(head - word), word, head) for word, head in enumerate(heads, 1) if head)
    for length, word, head in arcs:
        under = rank[min(word, head) + 1 : max(word, head)]
        if length > 1 and not rank[head] < min(under) <= max(under) < rank[head] + size[head]:
            return word
    return 0


def _preorder(heads: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return each word's preorder rank and subtree size. A subtree's ranks are consecutive."""
    order = [0, *depth_first(heads)]
    rank, size = [0] * len(order), [1] * len(order)
    for position in range(len(order) - 1, 0, -1):
        word = order[position]
        rank[word] = position
        size[heads[word - 1]] += size[word]
    return rank, size
