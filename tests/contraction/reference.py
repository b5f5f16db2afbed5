"""Trees by enumeration, with nothing of the package in it."""

from functools import cache
from itertools import combinations, product

from tests.enumeration import is_projective_forest


def spans(heads):
    return [tuple(sorted((word, head))) for word, head in enumerate(heads, start=1) if head]


def crosses(one, other):
    return one[0] < other[0] < one[1] < other[1] or other[0] < one[0] < other[1] < one[1]


def depth(arcs):
    return max((sum(a <= left < b for a, b in arcs) for left, _ in arcs), default=0)


def fits(heads, planes, levels=None):
    """Whether the arcs can be shared among the planes."""
    arcs = spans(heads)

    def is_plane(own):
        flat = not any(crosses(*pair) for pair in combinations(own, 2))
        return flat and (levels is None or depth(own) <= levels)

    return any(
        all(
            is_plane([a for a, p in zip(arcs, choice, strict=True) if p == own])
            for own in set(choice)
        )
        for choice in product(range(planes), repeat=len(arcs))
    )


def is_forest(heads):
    for word in range(1, len(heads) + 1):
        for _ in heads:
            word = word and heads[word - 1]
        if word:
            return False
    return True


@cache
def forests(n):
    return list(filter(is_forest, product(range(n + 1), repeat=n)))


def best_trees(k, scores, root, *, single_root, planes=1, levels=None, admits=lambda heads: True):
    """With their scores. `scores[h, d]` is as for `VineCRF.from_dense`."""
    scores, root = scores.tolist(), root.tolist()
    scored = [
        (sum(scores[h - 1][d] if h else root[d] for d, h in enumerate(heads)), heads)
        for heads in forests(len(root))
        if heads.count(0) == 1 or not single_root
    ]
    found = []
    for score, heads in sorted(scored, reverse=True):
        if len(found) == k or score == float("-inf"):
            break
        shaped = (planes > 1 or is_projective_forest(heads)) and fits(heads, planes, levels)
        if shaped and admits(heads):
            found.append((score, list(heads)))
    return found
