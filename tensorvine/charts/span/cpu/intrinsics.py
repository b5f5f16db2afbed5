"""Additions to `kernels.cpu.vectors`, for rows of any length and for masks as bits."""

from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from tensorvine.kernels.cpu.vectors import VectorType

Pointer: TypeAlias = Any

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def _element(context: Any, builder: ir.IRBuilder, kind: Any, args: Any) -> ir.Value:
    return builder.gep(context.make_array(kind)(context, builder, args[0]).data, [args[1]])


@intrinsic
def pointer(_: Any, array: Any, start: Any) -> Any:
    """The scalars of a contiguous array from `start` on, with no check for negative indices."""
    signature = types.CPointer(array.dtype)(array, types.intp)
    return signature, lambda context, builder, _, args: _element(context, builder, array, args)


@intrinsic
def byte_bits(_: Any, array: Any, start: Any) -> Any:
    """A bit for each of the 64 bytes from `start` on, set unless the byte is 0."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        vector = ir.VectorType(ir.IntType(8), 64)
        address = builder.bitcast(_element(context, builder, array, args), vector.as_pointer())
        nonzero = builder.icmp_unsigned("!=", builder.load(address, align=1), vector(None))
        return builder.bitcast(nonzero, _INT64)

    return types.int64(array, types.intp), emit


@intrinsic
def bit_count(_: Any, bits: Any) -> Any:
    return bits(bits), lambda _, builder, __, args: builder.ctpop(args[0])


def _masked(builder: ir.IRBuilder, name: str, kind: Any, vector: Any, args: Any) -> Any:
    """The name of LLVM's masked load or store, and its address, alignment and mask."""
    indices = ir.VectorType(_INT32, kind.lanes)
    count = builder.insert_element(indices(None), builder.trunc(args[2], _INT32), _INT32(0))
    counts = builder.shuffle_vector(count, count, indices(None))
    mask = builder.icmp_signed("<", indices(list(range(kind.lanes))), counts)
    address = builder.bitcast(builder.gep(args[0], [args[1]]), vector.as_pointer())
    return f"llvm.masked.{name}.v{kind.lanes}f{kind.element.bitwidth}.p0", address, _INT32(4), mask


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [value.type for value in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """A hint that an element will be read soon. It may lie past the array's end."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        address = builder.bitcast(_element(context, builder, array, args), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT32(0), _INT32(2), _INT32(1))
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@intrinsic
def load_first(_: Any, view: Any, at: Any, count: Any) -> Any:
    """`view[at]`, with -inf in the lanes from `count` on, whose memory is not touched."""
    kind = VectorType(view.element, view.lanes)

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        vector = context.get_value_type(kind)
        name, *operands = _masked(builder, "load", kind, vector, args)
        return _call(builder, name, vector, *operands, vector([float("-inf")] * kind.lanes))

    return kind(view, types.intp, types.intp), emit


@intrinsic
def store_first(_: Any, view: Any, at: Any, count: Any, value: Any) -> Any:
    """`view[at] = value`, for the first `count` lanes only."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        name, *operands = _masked(builder, "store", value, args[3].type, args)
        _call(builder, name, ir.VoidType(), args[3], *operands)
        return context.get_dummy_value()

    return types.none(view, types.intp, types.intp, value), emit


@intrinsic
def lane_max(_: Any, vector: Any) -> Any:
    """The largest lane of a vector that has no NaN, as a scalar."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        name = f"llvm.vector.reduce.fmax.v{vector.lanes}f{vector.element.bitwidth}"
        largest = _call(builder, name, args[0].type.element, args[0])
        largest.fastmath.add("nnan")
        return largest

    return vector.element(vector), emit
