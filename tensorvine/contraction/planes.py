"""Shares arcs among as few planes as can be, so that no two arcs of a plane cross."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping, Sequence

from tensorvine.errors import UserError

Span = tuple[int, int]
Crossings = Mapping[int, list[int]]

MOST_CROSSINGS = 1_000_000
# The fewest planes are hard to find past two. After this many steps, one more plane is allowed.
_SEARCH_STEPS = 20_000


def assign_planes(spans: Sequence[Span]) -> list[int]:
    """The plane of each span, from 1."""
    crossed, planes = _crossings(spans), [1] * len(spans)
    placed: set[int] = set()
    for first in sorted(crossed):
        if first not in placed:
            group = _connected(first, crossed, placed)
            for arc, plane in _fewest_planes(group, crossed).items():
                planes[arc] = plane
    return planes


def _crossings(spans: Sequence[Span]) -> Crossings:
    crossed, pairs = defaultdict(list), 0
    begun: list[tuple[int, int]] = []  # (-right end, arc), so that the next to end is last
    for arc in sorted(range(len(spans)), key=lambda arc: (spans[arc][0], -spans[arc][1])):
        left, right = spans[arc]
        del begun[bisect_left(begun, (-left, -1)) :]
        place = bisect_left(begun, (-right + 1, -1))
        pairs += len(begun) - place
        if pairs > MOST_CROSSINGS:
            raise UserError(f"more than {MOST_CROSSINGS:,} pairs of arcs cross")
        for _, other in begun[place:]:
            crossed[arc].append(other)
            crossed[other].append(arc)
        begun.insert(place, (-right, arc))
    return crossed


def _connected(first: int, crossed: Crossings, placed: set[int]) -> list[int]:
    """Breadth first, so that with two planes each arc's plane is forced."""
    group = [first]
    placed.add(first)
    for arc in group:
        fresh = [other for other in crossed[arc] if other not in placed]
        placed.update(fresh)
        group += fresh
    return group


def _fewest_planes(group: list[int], crossed: Crossings) -> dict[int, int]:
    first_fit: dict[int, int] = {}
    for arc in group:
        taken = {first_fit.get(other) for other in crossed[arc]}
        first_fit[arc] = min(set(range(1, len(taken) + 2)) - taken)
    # First fit is exact up to three planes: in this order it finds two whenever two will do.
    best = first_fit
    while max(best.values()) > 3 and (fewer := _fitted(group, crossed, max(best.values()) - 1)):
        best = fewer
    return best


def _fitted(group: list[int], crossed: Crossings, planes: int) -> dict[int, int] | None:
    """By backtracking."""
    chosen: dict[int, int] = {}
    at = steps = 0
    while 0 <= at < len(group) and steps < _SEARCH_STEPS:
        arc = group[at]
        taken = {chosen.get(other) for other in crossed[arc]}
        untried = range(chosen.pop(arc, 0) + 1, min(planes, at + 1) + 1)
        if plane := next((plane for plane in untried if plane not in taken), 0):
            chosen[arc] = plane
        at += 1 if plane else -1
        steps += 1 + len(crossed[arc]) // 16
    return chosen if at == len(group) else None
