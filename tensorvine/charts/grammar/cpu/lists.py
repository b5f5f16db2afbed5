"""Lists of the tiles, rules and symbols that are live in a cell, for flat loops to run over.

The obvious ways are several times slower. A short inner loop for each tile is mispredicted nearly
every time. And `items[count] = x; count += is_live` makes each load wait for the last store's
address, so that nothing overlaps. So these copy whole ranges, or find 64 live items at once.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from tensorvine.charts.grammar.cpu.tables import LANES, Table, signed
from tensorvine.charts.grammar.cpu.weights import live_lanes
from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.sums import Cells
from tensorvine.kernels.cpu.vectors import lowest_lane, view

CHUNK = 64


@intrinsic
def _take_flags(_: Any, flags: Any, start: Any) -> Any:
    """Clear `CHUNK` bytes, and give a bit for each that was set."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        chunk = ir.VectorType(ir.IntType(8), CHUNK)
        data = context.make_array(flags)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), chunk.as_pointer())
        found = builder.icmp_unsigned("!=", builder.load(address, align=1), chunk(None))
        builder.store(chunk(None), address, align=1)
        return builder.bitcast(found, ir.IntType(CHUNK))

    return types.int64(flags, types.intp), emit


@inlined
def _append_bits(items: Table, count: int, first: int, bits: int) -> int:
    while bits:
        items[np.uint64(count)] = first + lowest_lane(bits)
        bits &= bits - 1
        count += 1
    return count


@inlined
def list_flagged(flags: NDArray[np.uint8], size: int, items: Table) -> int:
    """Also clears the flags. Gives the list's length."""
    count = 0
    for first in range(0, size, CHUNK):
        count = _append_bits(items, count, first, _take_flags(flags, first))
    return count


@inlined
def chunk_bit(index: int) -> int:
    """A cheap note of the chunk that an item is in. Far-apart chunks share a bit."""
    return 1 << (index // CHUNK & 63)


@inlined
def list_live(many: Cells, region: int, start: int, end: int, chunks: int, items: Table) -> int:
    """The weights that are not zero, in the noted chunks from `start`. Gives the list's length."""
    count = 0
    for first in range(start, end, CHUNK):
        if chunks & chunk_bit(first - start):
            bits = 0
            for offset in range(0, CHUNK, LANES):
                bits |= live_lanes(many, region + first + offset) << offset
            count = _append_bits(items, count, first, bits)
    return count


@inlined
def append_range(items: Table, count: int, table: Table, start: int, end: int) -> int:
    """Append `table[start:end]`, and give the new length. Both need a vector of slack."""
    target, source = view(items, count, LANES), view(table, start, LANES)
    size = signed(end) - signed(start)
    target[0] = source[0]
    for done in range(LANES, size, LANES):
        target[done] = source[done]
    return count + size
