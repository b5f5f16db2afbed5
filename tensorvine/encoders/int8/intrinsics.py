"""The two steps that need LLVM itself: storing floats as bytes, and multiplying a tile of bytes."""

from itertools import product
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

# A tile's sums fill 24 of the 32 vector registers.
ROWS, COLUMNS, LANES = 6, 64, 16
# The instruction multiplies unsigned bytes by signed ones, so an input of 0 is stored as this.
ZERO = 128

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_SUMS, _FLOATS = ir.VectorType(_INT32, LANES), ir.VectorType(ir.FloatType(), LANES)
_BYTES = ir.VectorType(ir.IntType(8), LANES)


def has(feature: str) -> bool:
    """Return whether numba compiles for a CPU feature. The machine may have more than it uses."""
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def _pointer(context: Any, builder: ir.IRBuilder, kind: Any, array: Any, start: Any) -> ir.Value:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [start])


@intrinsic
def store_bytes(_: Any, array: Any, start: Any, whole_numbers: Any) -> Any:
    """Store each lane, from -127 to 127, as an unsigned byte with `ZERO` added."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        shifted = builder.add(builder.fptosi(args[2], _SUMS), _SUMS([ZERO] * LANES))
        place = builder.bitcast(_pointer(context, builder, array, *args[:2]), _BYTES.as_pointer())
        builder.store(builder.trunc(shifted, _BYTES), place, align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, whole_numbers), emit


def _add_products(builder: ir.IRBuilder, total: Any, unsigned: Any, signed: Any) -> ir.Value:
    """Add, to each lane of the total, the dot product of four bytes with four others."""

    def call(name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
        signature = ir.FunctionType(result, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.{name}")
        return builder.call(function, args)

    if total.type == _SUMS:
        return call("avx512.vpdpbusd.512", _SUMS, total, unsigned, signed)
    # AVX2 adds two products in 16 bits, which is why its weights have only seven.
    small, halves = ir.VectorType(ir.IntType(8), 32), ir.VectorType(ir.IntType(16), 16)
    factors = builder.bitcast(unsigned, small), builder.bitcast(signed, small)
    twos = call("avx2.pmadd.ub.sw", halves, *factors)
    return builder.add(total, call("avx2.pmadd.wd", total.type, twos, halves([1] * 16)))


@intrinsic
def multiply_tile(_: Any, rows: Any, weights: Any, weight_start: Any, depth: Any, tile: Any) -> Any:
    """Set tile[ROWS, COLUMNS] to rows[ROWS, depth] times weights[depth / 4, COLUMNS, 4]."""
    # AVX2's registers hold the sums of only a part of the tile at a time.
    lanes, height, width = (LANES, ROWS, COLUMNS // LANES) if has("avx512vnni") else (8, 2, 4)
    vectors = COLUMNS // lanes
    integers, floats = ir.VectorType(_INT32, lanes), ir.VectorType(ir.FloatType(), lanes)

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        def pointer(kind: Any, array: Any, start: Any, item: ir.Type) -> ir.Value:
            first = _pointer(context, builder, kind, array, start)
            return builder.bitcast(first, item.as_pointer())

        def load(base: ir.Value, major: ir.Value, step: int, minor: ir.Value) -> ir.Value:
            index = builder.add(builder.mul(major, _INT64(step)), minor)
            return builder.load(builder.gep(base, [index]), align=4)

        left = pointer(rows, args[0], _INT64(0), _INT32)
        right = pointer(weights, args[1], args[2], integers)
        out = pointer(tile, args[4], _INT64(0), floats)
        fours = builder.lshr(args[3], _INT64(2))

        def fill(own_rows: range, own_vectors: range) -> None:
            places = product(own_rows, own_vectors)
            sums = {place: cgutils.alloca_once_value(builder, integers(None)) for place in places}
            with cgutils.for_range(builder, fours) as loop:
                columns = {at: load(right, loop.index, vectors, _INT64(at)) for at in own_vectors}
                for row in own_rows:
                    four = load(left, fours, row, loop.index)
                    first = builder.insert_element(integers(ir.Undefined), four, _INT32(0))
                    spread = builder.shuffle_vector(first, first, integers(None))
                    for at, column in columns.items():
                        total = _add_products(builder, builder.load(sums[row, at]), spread, column)
                        builder.store(total, sums[row, at])
            for (row, at), total in sums.items():
                value = builder.sitofp(builder.load(total), floats)
                builder.store(value, builder.gep(out, [_INT64(row * vectors + at)]), align=4)

        for at, row in product(range(0, vectors, width), range(0, ROWS, height)):
            fill(range(row, row + height), range(at, at + width))
        return context.get_dummy_value()

    return types.none(rows, weights, types.intp, types.intp, tile), emit
