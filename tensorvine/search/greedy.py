"""Finds each word's best head and the cycles that those make, and repairs them, in O(n k).

Here words count from 0, and a head is a word, `ROOT`, or for a word that is yet to choose, `FREE`.
A head's *firmness* says how sure it is: repair moves the least firm heads first.
"""

import numpy as np
from jaxtyping import Float, Int

from tensorvine.kernels.cpu.compiling import inlined, kernel, routine

ROOT, FREE = -1, -2

Words = Int[np.ndarray, " words"]
Firmness = Float[np.ndarray, " words"]
Arcs = Float[np.ndarray, "dependents heads slots"]
Roots = Float[np.ndarray, " tags"]
Bounds = Int[np.ndarray, "tags roles sides"]


@kernel
def parse(
    tags: Words,
    starts: Int[np.ndarray, " batch+1"],
    forced: Words,
    firmness: Firmness,
    arcs: Arcs,
    roots: Roots,
    bounds: Bounds,
    repair: bool,
    heads: Words,
    cycles: Int[np.ndarray, " batch"],
    scratch: Int[np.ndarray, "2 longest"],
) -> None:
    """Parse sentences laid end to end. `forced` and `heads` are as in CoNLL-U, or -1 if free."""
    for sentence in range(len(cycles)):
        first, end = starts[sentence], starts[sentence + 1]
        own_tags, own, groups, tops = tags[first:end], heads[first:end], scratch[0], scratch[1]
        for word in range(end - first):
            head = forced[first + word] - 1
            own[word] = _best_head(own_tags, word, arcs, roots, bounds) if head == FREE else head
        count = _find_groups(own, groups, tops)
        cycles[sentence] = 0
        for group in range(count):
            cycles[sentence] += own[tops[group]] != ROOT
        if repair:
            _join(own_tags, firmness[first:end], arcs, roots, own, groups, tops[:count])
        for word in range(end - first):
            own[word] += 1


@inlined
def _best_head(tags: Words, word: int, arcs: Arcs, roots: Roots, bounds: Bounds) -> int:
    """Return a word's best head within the bounds. The leftmost wins a tie.

    Role 0 bounds a tag's arcs as a dependent, and role 1 as a head.
    """
    tag, k = tags[word], arcs.shape[2] // 2
    best, weight = ROOT, roots[tag]
    for head in range(max(0, word - bounds[tag, 0, 0]), word):
        own = arcs[tag, tags[head], k + head - word]
        if own > weight and word - head <= bounds[tags[head], 1, 0]:
            best, weight = head, own
    for head in range(word + 1, min(len(tags), word + bounds[tag, 0, 1] + 1)):
        own = arcs[tag, tags[head], k + head - word]
        if own > weight and head - word <= bounds[tags[head], 1, 1]:
            best, weight = head, own
    return best


@routine
def _find_groups(heads: Words, groups: Words, tops: Words) -> int:
    """List a top for each connected part: its root, or a word of its cycle. Return the count.

    `groups` becomes a union-find forest, in which each word leads to its top.
    """
    count = 0
    for word in range(len(heads)):
        groups[word] = word
    for word in range(len(heads)):
        top = word if heads[word] == ROOT else _top(groups, heads[word])
        groups[word] = top
        if top == word:
            tops[count] = word
            count += 1
    return count


@inlined
def _top(groups: Words, word: int) -> int:
    while groups[word] != word:
        groups[word] = groups[groups[word]]
        word = groups[word]
    return word


@routine
def _join(
    tags: Words,
    firmness: Firmness,
    arcs: Arcs,
    roots: Roots,
    heads: Words,
    groups: Words,
    tops: Words,
) -> None:
    """Make one tree, by moving one word of each other part: its root, or a word of its cycle."""
    k = arcs.shape[2] // 2
    root = _choose_root(tags, firmness, roots, heads, tops)
    heads[root] = ROOT
    for top in tops:
        if _top(groups, root) == top:
            continue
        # Of the least firm words, the one that loses least moves; with no head near, to the root.
        moved, target, least, gain, word = top, root, np.inf, -np.inf, top
        while True:
            if firmness[word] < least:
                moved, target, least, gain = word, root, firmness[word], -np.inf
            if firmness[word] == least:
                tag, offset = tags[word], heads[word] - word
                attached = heads[word] != ROOT and abs(offset) <= k
                had = arcs[tag, tags[heads[word]], k + offset] if attached else 0.0
                for head in range(max(0, word - k), min(len(tags), word + k + 1)):
                    own = arcs[tag, tags[head], k + head - word] - had
                    if own > gain and _top(groups, head) != top:
                        moved, target, gain = word, head, own
            word = heads[word]
            if word in (ROOT, top):
                break
        heads[moved], groups[top] = target, _top(groups, target)


@routine
def _choose_root(tags: Words, firmness: Firmness, roots: Roots, heads: Words, tops: Words) -> int:
    """Return the firmest root, or the likeliest of the roots and least firm words on cycles."""
    best, rank, weight = tops[0], -np.inf, -np.inf
    for top in tops:
        word = top
        while True:
            own = firmness[word] if heads[word] == ROOT else -firmness[word]
            if own > rank or (own == rank and roots[tags[word]] > weight):
                best, rank, weight = word, own, roots[tags[word]]
            word = heads[word]
            if word in (ROOT, top):
                break
    return best
