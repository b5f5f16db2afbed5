"""Typed bounds: a longest arc for each head tag, child tag and side (the paper's section 4.7).

Tightening takes away the longest arcs of one type at a time. Its path is a table with a row for
each step: head tag, child tag, side, length, and how many arcs go. Arcs of length 1 come last.
They stay whatever the bounds, and are there so that the last column adds up to all the arcs.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Int
from torch import Tensor

ArcType = tuple[int, int, int]  # head tag, child tag, side
Path = Int[Tensor, "steps 5"]
Bounds = Int[Tensor, "heads children sides"]

_NO_ARC = -1


class TaggedTree(NamedTuple):
    """A projective parse. Word 1 has the first tag and the first head."""

    tags: Sequence[int]
    heads: Sequence[int]

    def arc_type(self, word: int) -> ArcType:
        head = self.heads[word - 1]
        return self.tags[head - 1], self.tags[word - 1], int(word > head)


class _CountedArc(NamedTuple):
    type: ArcType
    length: int
    copies: int
    cover: int  # the place in the list of the shortest arc over this one


def _covers(heads: Sequence[int]) -> dict[int, int]:
    """Map each arc to the shortest arc over it, or 0, by dependent. Outer arcs come first."""
    arcs = [(min(word, head), -max(word, head), word) for word, head in enumerate(heads, 1) if head]
    covers, above = {}, [(len(heads) + 1, 0)]
    for left, minus_right, word in sorted(arcs):
        while above[-1][0] <= left:
            above.pop()
        covers[word] = above[-1][1]
        above.append((-minus_right, word))
    return covers


def grafted(tree: TaggedTree, bound: Callable[[ArcType], int]) -> list[int]:
    """Hang from 0 the dependent of each arc that is too long, and of each arc over such a one."""
    heads = list(tree.heads)
    for word, cover in reversed(_covers(tree.heads).items()):
        if not heads[word - 1] or abs(heads[word - 1] - word) > bound(tree.arc_type(word)):
            heads[word - 1] = 0
            if cover:
                heads[cover - 1] = 0
    return heads


def path_from_trees(trees: Iterable[TaggedTree]) -> Path:
    arcs: list[_CountedArc] = []
    for tree in trees:
        places = {0: _NO_ARC}
        for word, cover in _covers(tree.heads).items():
            places[word], length = len(arcs), abs(tree.heads[word - 1] - word)
            arcs.append(_CountedArc(tree.arc_type(word), length, 1, places[cover]))
    return _tighten(arcs)


def path_from_counts(table: Int[Tensor, "events 6"]) -> Path:
    """Tighten by a model's counts of arcs, which do not say which arc lies over which."""
    rows = table.tolist()
    return _tighten(
        [_CountedArc((h, c, side), n, copies, _NO_ARC) for h, c, side, _, n, copies in rows]
    )


def _tighten(arcs: list[_CountedArc]) -> Path:
    """Each step lowers the bound that breaks the fewest arcs; among equals, the longest.

    The arcs over those break too, but do not count in the choice (the paper's footnote 25).
    """
    places: dict[ArcType, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    unbroken: Counter[tuple[ArcType, int]] = Counter()
    for place, arc in enumerate(arcs):
        places[arc.type][arc.length].append(place)
        unbroken[arc.type, arc.length] += arc.copies
    lengths = {kind: sorted({1, *own}) for kind, own in places.items()}
    broken, steps = [False] * len(arcs), []
    choices: list[tuple[int, int, ArcType]] = []

    def offer(kind: ArcType) -> None:
        if (longest := lengths[kind][-1]) > 1:
            heapq.heappush(choices, (unbroken[kind, longest], -longest, kind))

    for kind in lengths:
        offer(kind)
    while choices:
        _, minus_length, kind = heapq.heappop(choices)
        # A price only falls, so an older offer comes up after its step has been taken.
        if lengths[kind][-1] != -minus_length:
            continue
        length, gone, changed = lengths[kind].pop(), 0, {kind}
        for place in places[kind][length]:
            while place != _NO_ARC and not broken[place]:
                arc, broken[place] = arcs[place], True
                unbroken[arc.type, arc.length] -= arc.copies
                if arc.length == lengths[arc.type][-1]:
                    changed.add(arc.type)
                gone, place = gone + arc.copies, arc.cover
        steps.append((*kind, length, gone))
        for other in changed:
            offer(other)
    steps += [(*kind, 1, unbroken[kind, 1]) for kind in sorted(lengths)]
    return torch.tensor(steps, dtype=torch.int64).view(-1, 5)


def bounds_on(path: Path, share: float, tags: int) -> Bounds:
    """Return the tightest bounds that break at most this share of arcs. An unseen type has 1."""
    gone = path[:, -1].cumsum(0).double()
    head, child, side, length, _ = path[gone > share * int(path[:, -1].sum())].unbind(1)
    bounds = torch.ones(tags * tags * 2, dtype=torch.int64)
    bounds.scatter_reduce_(0, (head * tags + child) * 2 + side, length, "amax")
    return bounds.view(tags, tags, 2)
