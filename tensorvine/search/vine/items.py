"""Numbers the items of one sentence, which are those of the paper's Figure 2.

    HALF        a triangle: a head with its nearest phrases on one side, over `width` more words
    ARC         a trapezoid: the same, up to a dependent `width` words away, without its far side
    CLIMBING    whole fragments, and then a left spine up to this word
    DESCENDING  whole fragments, and then a root's right spine down to this word
    COVERED     whole fragments, which end just before this word

A span has the state of its head's automaton, or is sealed: that automaton has stopped. An item on
the vine has the state of the root automaton.
"""

from typing import NamedTuple

from tensorvine.kernels.cpu.compiling import inlined

HALF, ARC = range(2)
CLIMBING, DESCENDING, COVERED = range(3)
LEFT, RIGHT = range(2)


class ItemSpace(NamedTuple):
    words: int
    k: int
    sealed: int  # the number of a head automaton's states, and so the state after them
    root_states: int


@inlined
def span(shape: ItemSpace, kind: int, side: int, head: int, width: int, state: int) -> int:
    row = ((2 * kind + side) * (shape.sealed + 1) + state) * shape.words + head
    return row * (shape.k + 1) + width


@inlined
def read_span(shape: ItemSpace, item: int) -> tuple[int, int, int, int, int]:
    row, width = divmod(item, shape.k + 1)
    plane, head = divmod(row, shape.words)
    sort, state = divmod(plane, shape.sealed + 1)
    return sort >> 1, sort & 1, head, width, state


@inlined
def spans(shape: ItemSpace) -> int:
    """Return the number of span items. The items of the vine are numbered after them."""
    return 4 * (shape.sealed + 1) * shape.words * (shape.k + 1)


@inlined
def vine(shape: ItemSpace, kind: int, word: int, state: int) -> int:
    return spans(shape) + (3 * word + kind) * shape.root_states + state


@inlined
def read_vine(shape: ItemSpace, item: int) -> tuple[int, int, int]:
    row, state = divmod(item - spans(shape), shape.root_states)
    return row % 3, row // 3, state


@inlined
def goal(shape: ItemSpace) -> int:
    """Return the item of the whole parse, which is the last one."""
    return vine(shape, CLIMBING, shape.words + 1, 0)
