"""The two steps that numba cannot write: floats to bytes, and a tile of byte products."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

# A tile's sums fill 24 of the 32 vector registers.
ROWS, COLUMNS, LANES = 6, 64, 16
# The instruction multiplies unsigned bytes by signed ones, so an input of 0 is stored as this.
ZERO = 128

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_SUMS, _FLOATS = ir.VectorType(_INT32, LANES), ir.VectorType(ir.FloatType(), LANES)
_BYTES = ir.VectorType(ir.IntType(8), LANES)
_VECTORS = COLUMNS // LANES


def _pointer(context: Any, builder: ir.IRBuilder, kind: Any, array: Any, start: Any) -> ir.Value:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [start])


@intrinsic
def store_bytes(_: Any, array: Any, start: Any, whole_numbers: Any) -> Any:
    """Each lane, from -127 to 127, as an unsigned byte around `ZERO`."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        shifted = builder.add(builder.fptosi(args[2], _SUMS), _SUMS([ZERO] * LANES))
        place = builder.bitcast(_pointer(context, builder, array, *args[:2]), _BYTES.as_pointer())
        builder.store(builder.trunc(shifted, _BYTES), place, align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, whole_numbers), emit


@intrinsic
def multiply_tile(
    _: Any, rows: Any, row_start: Any, weights: Any, weight_start: Any, depth: Any, tile: Any
) -> Any:
    """tile[ROWS, COLUMNS] = rows[ROWS, depth] times weights[depth / 4, COLUMNS, 4], as floats."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        def pointer(kind: Any, array: Any, start: Any, item: ir.Type) -> ir.Value:
            return builder.bitcast(
                _pointer(context, builder, kind, array, start), item.as_pointer()
            )

        def load(base: ir.Value, major: ir.Value, step: int, minor: ir.Value) -> ir.Value:
            index = builder.add(builder.mul(major, _INT64(step)), minor)
            return builder.load(builder.gep(base, [index]), align=4)

        left = pointer(rows, args[0], args[1], _INT32)
        right = pointer(weights, args[2], args[3], _SUMS)
        signature = ir.FunctionType(_SUMS, [_SUMS] * 3)
        dot = cgutils.get_or_insert_function(
            builder.module, signature, "llvm.x86.avx512.vpdpbusd.512"
        )
        sums = [cgutils.alloca_once_value(builder, _SUMS(None)) for _ in range(ROWS * _VECTORS)]
        fours = builder.lshr(args[4], _INT64(2))
        with cgutils.for_range(builder, fours) as loop:
            columns = [load(right, loop.index, _VECTORS, _INT64(at)) for at in range(_VECTORS)]
            for row in range(ROWS):
                four = load(left, fours, row, loop.index)
                first = builder.insert_element(_SUMS(ir.Undefined), four, _INT32(0))
                spread = builder.shuffle_vector(first, first, _SUMS(None))
                for total, column in zip(sums[row * _VECTORS :], columns, strict=False):
                    builder.store(builder.call(dot, [builder.load(total), spread, column]), total)
        out = pointer(tile, args[5], _INT64(0), _FLOATS)
        for at, total in enumerate(sums):
            value = builder.sitofp(builder.load(total), _FLOATS)
            builder.store(value, builder.gep(out, [_INT64(at)]), align=4)
        return context.get_dummy_value()

    return types.none(rows, types.intp, weights, types.intp, types.intp, tile), emit
