"""How high each arc must go to clear the others."""

from bisect import bisect_left
from collections.abc import Sequence

# Crossing arcs look this far for a free level before they take a new one, which bounds the work.
_LEVELS_TRIED = 32


def levels(spans: Sequence[tuple[int, int]]) -> list[int]:
    """From 1, for each (left, right): over the spans inside it, and apart from those it crosses."""
    found = [0] * len(spans)
    taken_until = [0]  # for each level, the right end of its latest span
    # The highest span from each left end on: left ends rise along these, and levels fall.
    lefts: list[int] = []
    heights: list[int] = []
    for index in sorted(range(len(spans)), key=lambda at: (spans[at][1], -spans[at][0])):
        left, right = spans[index]
        inside = bisect_left(lefts, left)
        lowest = 1 + (heights[inside] if inside < len(lefts) else 0)
        tried = range(lowest, min(lowest + _LEVELS_TRIED, len(taken_until)))
        level = next((free for free in tried if taken_until[free] <= left), len(taken_until))
        taken_until[level : level + 1] = [right]
        found[index] = level

        start, end = inside, inside + (lefts[inside : inside + 1] == [left])
        while start and heights[start - 1] <= level:
            start -= 1
        lefts[start:end], heights[start:end] = [left], [level]
    return found
