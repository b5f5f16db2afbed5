"""What a search has built: symbols over spans, each with its score and its children."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.search.grammar.sentence import OPEN, PARTIAL
from tensorvine.search.grammar.tables import Floats, Integers, Rules, Table, signed

# Item 0 stands for none: for a missing child, and for the top of a sentence with no derivation.
NONE = 0
FULL = -1  # in place of a top, if the items did not fit


class Items(NamedTuple):
    symbol: Table
    score: Floats
    children: Integers  # see `both`
    span: Integers


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return bits(bits), lambda _, builder, __, args: builder.ctpop(args[0])


@inlined
def both(first: int, second: int) -> int:
    """Two numbers in one, so that a kernel can choose them without a branch."""
    return signed(first) << 32 | signed(second)


@inlined
def apart(number: int) -> tuple[int, int]:
    return number >> 32, number & 0xFFFFFFFF


@inlined
def put(items: Items, item: int, symbol: int, score: float, children: int, span: int) -> None:
    at = np.uint64(item)
    items.symbol[at], items.score[at] = symbol, score
    items.children[at], items.span[at] = children, span


@inlined
def _words(rules: Rules, length: int, span: int) -> tuple[int, int]:
    start, stop = apart(span)
    return (length - 1 - stop, length - 1 - start) if rules.mirrored else (start, stop)


@routine
def write_nodes(rules: Rules, items: Items, length: int, top: int, nodes: Integers) -> bool:
    """Gives whether they fit. The items still to be written wait in the last rows."""
    written, waiting = 0, len(nodes)
    item = top
    while item != NONE:
        if written + 1 >= waiting:
            nodes[:] = -1
            return False
        nodes[written, 0], nodes[written, 1] = _words(rules, length, items.span[item])
        nodes[written, 2] = items.symbol[item]
        written += 1
        item, later = apart(items.children[item])
        if later != NONE:
            item, later = (later, item) if rules.mirrored else (item, later)
            waiting -= 1
            nodes[waiting, 0] = later
        elif item == NONE and waiting < len(nodes):
            item, nodes[waiting, 0] = nodes[waiting, 0], -1
            waiting += 1
    return True


@routine
def mark_cells(
    rules: Rules, items: Items, length: int, count: int, cells: NDArray[np.int8]
) -> None:
    """Open each cell as far as its items need."""
    for item in range(1, count):
        first, last = _words(rules, length, items.span[item])
        is_phrase = rules.tags <= items.symbol[item] < rules.complete
        cells[first, last] = max(cells[first, last], OPEN if is_phrase else PARTIAL)
