"""SIMD values for numba, as LLVM vectors.

The chart's inner loops are short and strided, and the auto-vectoriser leaves them scalar. LLVM
lowers these vectors to whatever the machine has: AVX-512, AVX2 or NEON.

`view(array, start, lanes)[i]` reads or writes `lanes` neighbouring elements at once, with no bounds
check. Vectors take `+ - * /`, `<`, `>` and `&`. A result has the type of its first vector operand.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# These exist only inside compiled code, so a type checker cannot know more about them.
Vector: TypeAlias = Any
View: TypeAlias = Any
Pointer: TypeAlias = Any

Emitter: TypeAlias = Callable[..., ir.Value]

# The width of the charts' vectors: one AVX-512 register, or one cache line, of float32.
LANES = 16

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _Lanes(types.Type):
    def __init__(self, element: types.Type, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(f"{type(self).__name__}({element} x {lanes})")


class VectorType(_Lanes):
    """`lanes` floats or booleans in registers."""


class ViewType(_Lanes):
    """A pointer whose items are vectors that may start at any element."""


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


@register_model(ViewType)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: ViewType) -> None:
        super().__init__(manager, kind, manager.lookup(kind.element).get_value_type().as_pointer())


def _element(context: Any, builder: ir.IRBuilder, kind: Any, args: Any) -> ir.Value:
    return builder.gep(context.make_array(kind)(context, builder, args[0]).data, [args[1]])


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [value.type for value in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


@intrinsic
def pointer(_: Any, array: Any, start: Any) -> Any:
    """Point at element `start` of a contiguous array. Negative indices do not wrap around."""
    signature = types.CPointer(array.dtype)(array, types.intp)
    return signature, lambda context, builder, _, args: _element(context, builder, array, args)


@intrinsic(prefer_literal=True)
def view(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """View a contiguous array as vectors, from element `start`. `lanes` must be a constant."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    signature = ViewType(array.dtype, lanes.literal_value)(array, types.intp, lanes)
    return signature, lambda context, builder, _, args: _element(context, builder, array, args)


def _convert(context: Any, builder: ir.IRBuilder, value: Any, source: Any, target: Any) -> ir.Value:
    """Convert a scalar or a vector to a vector of the target's type."""
    vector = context.get_value_type(target)
    if not isinstance(source, VectorType):
        scalar = context.cast(builder, value, source, target.element)
        first = builder.insert_element(vector(ir.Undefined), scalar, _INT32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INT32, target.lanes)(None))
    if source == target:
        return value
    widen = source.element.bitwidth < target.element.bitwidth
    return builder.fpext(value, vector) if widen else builder.fptrunc(value, vector)


def _address(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    kind = signature.args[0]
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    vector = context.get_value_type(VectorType(kind.element, kind.lanes))
    return builder.bitcast(builder.gep(args[0], [index], inbounds=True), vector.as_pointer())


@type_callable(operator.getitem)
def _type_load(_: Any) -> Any:
    return lambda kind, index: (
        VectorType(kind.element, kind.lanes) if isinstance(kind, ViewType) else None
    )


@lower_builtin(operator.getitem, ViewType, types.Integer)
def _load(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    return builder.load(_address(context, builder, signature, args), align=4)


@type_callable(operator.setitem)
def _type_store(_: Any) -> Any:
    return lambda kind, index, value: types.none if isinstance(kind, ViewType) else None


@lower_builtin(operator.setitem, ViewType, types.Integer, types.Any)
def _store(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    kind, _, source = signature.args
    value = _convert(context, builder, args[2], source, VectorType(kind.element, kind.lanes))
    builder.store(value, _address(context, builder, signature, args), align=4)
    return context.get_dummy_value()


def _masked(builder: ir.IRBuilder, name: str, kind: Any, vector: Any, args: Any) -> Any:
    """Return the name of LLVM's masked load or store, and its address, alignment and mask."""
    indices = ir.VectorType(_INT32, kind.lanes)
    count = builder.insert_element(indices(None), builder.trunc(args[2], _INT32), _INT32(0))
    counts = builder.shuffle_vector(count, count, indices(None))
    mask = builder.icmp_signed("<", indices(list(range(kind.lanes))), counts)
    address = builder.bitcast(builder.gep(args[0], [args[1]]), vector.as_pointer())
    return f"llvm.masked.{name}.v{kind.lanes}f{kind.element.bitwidth}.p0", address, _INT32(4), mask


@intrinsic
def load_first(_: Any, view: Any, at: Any, count: Any) -> Any:
    """Load the first `count` lanes of `view[at]`. The others are -inf, and touch no memory."""
    kind = VectorType(view.element, view.lanes)

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        vector = context.get_value_type(kind)
        name, *operands = _masked(builder, "load", kind, vector, args)
        return _call(builder, name, vector, *operands, vector([float("-inf")] * kind.lanes))

    return kind(view, types.intp, types.intp), emit


@intrinsic
def store_first(_: Any, view: Any, at: Any, count: Any, value: Any) -> Any:
    """Store the first `count` lanes of `value` in `view[at]`."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        name, *operands = _masked(builder, "store", value, args[3].type, args)
        _call(builder, name, ir.VoidType(), args[3], *operands)
        return context.get_dummy_value()

    return types.none(view, types.intp, types.intp, value), emit


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Hint that an element will be read soon. It may lie past the array's end."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        address = builder.bitcast(_element(context, builder, array, args), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT32(0), _INT32(2), _INT32(1))
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


def _define_binary(names: list[Any], emit: Emitter, *, boolean: bool = False) -> None:
    def first_vector(*kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, VectorType)), None)

    def result(left: Any, right: Any) -> Any:
        kind = first_vector(left, right)
        return VectorType(types.boolean, kind.lanes) if kind and boolean else kind

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        target = first_vector(*signature.args)
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, *pair, target) for pair in pairs))

    for name in names:
        type_callable(name)(lambda _: result)
        lower_builtin(name, VectorType, VectorType)(lower)
        lower_builtin(name, VectorType, types.Number)(lower)
        lower_builtin(name, types.Number, VectorType)(lower)


def maximum(left: Vector, right: Vector) -> Vector:
    """Return the larger value in each lane, or `right` where either is NaN."""
    raise TypeError("only compiled code has vectors")


def minimum(left: Vector, right: Vector) -> Vector:
    """Return the smaller value in each lane, or `right` where either is NaN."""
    raise TypeError("only compiled code has vectors")


def _emit_maximum(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


# Fusing a multiply with an add is the only liberty taken: -inf and NaN keep their meaning.
_FUSED = ("contract",)
_define_binary([operator.add, operator.iadd], lambda b, x, y: b.fadd(x, y, flags=_FUSED))
_define_binary([operator.sub], lambda b, x, y: b.fsub(x, y, flags=_FUSED))
_define_binary([operator.mul], lambda b, x, y: b.fmul(x, y, flags=_FUSED))
_define_binary([operator.truediv], lambda b, x, y: b.fdiv(x, y))
_define_binary([operator.and_], lambda b, x, y: b.and_(x, y))
_define_binary([operator.lt], lambda b, x, y: b.fcmp_ordered("<", x, y), boolean=True)
_define_binary([operator.gt], lambda b, x, y: b.fcmp_ordered(">", x, y), boolean=True)
_define_binary([maximum], _emit_maximum)
_define_binary([minimum], lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Take the vector `chosen` in the lanes where a comparison holds, and a number elsewhere."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        rest = _convert(context, builder, args[2], otherwise, chosen)
        return builder.select(args[0], args[1], rest)

    return chosen(mask, chosen, otherwise), emit


@intrinsic
def lane_bits(_: Any, mask: Any) -> Any:
    """Return an integer with a bit set for each lane in which a comparison holds."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.lanes)), _INT64)

    return types.int64(mask), emit


@intrinsic
def first_lane(_: Any, vector: Any) -> Any:
    """Return lane 0 as a scalar."""
    return vector.element(vector), lambda _, builder, __, args: builder.extract_element(
        args[0], _INT32(0)
    )


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    """Add up the lanes, whose number must be a power of two."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        value, lanes = args[0], vector.lanes
        while lanes > 1:
            lanes //= 2
            low, high = (
                builder.shuffle_vector(value, value, ir.VectorType(_INT32, lanes)(list(half)))
                for half in (range(lanes), range(lanes, 2 * lanes))
            )
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INT32(0))

    return vector.element(vector), emit


@intrinsic
def lane_max(_: Any, vector: Any) -> Any:
    """Return the largest lane of a vector that has no NaN."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        name = f"llvm.vector.reduce.fmax.v{vector.lanes}f{vector.element.bitwidth}"
        largest = _call(builder, name, args[0].type.element, args[0])
        largest.fastmath.add("nnan")
        return largest

    return vector.element(vector), emit


@intrinsic
def byte_bits(_: Any, array: Any, start: Any) -> Any:
    """Return a bit for each of the 64 bytes from `start` on, which is set unless the byte is 0."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        vector = ir.VectorType(ir.IntType(8), 64)
        address = builder.bitcast(_element(context, builder, array, args), vector.as_pointer())
        nonzero = builder.icmp_unsigned("!=", builder.load(address, align=1), vector(None))
        return builder.bitcast(nonzero, _INT64)

    return types.int64(array, types.intp), emit


@intrinsic
def bit_count(_: Any, bits: Any) -> Any:
    return bits(bits), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def lowest_lane(_: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set, in an integer that is not 0."""
    return bits(bits), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(1))


class _FloatFormat:
    """The bit fields of one vector type's floats, and constants of that type."""

    def __init__(self, context: Any, kind: VectorType) -> None:
        self.width = kind.element.bitwidth
        self.fraction_bits, self.bias = (23, 127) if self.width == 32 else (52, 1023)
        self.floats = context.get_value_type(kind)
        self.integers = ir.VectorType(ir.IntType(self.width), kind.lanes)

    def real(self, value: float) -> ir.Constant:
        return self.floats([float(value)] * self.floats.count)

    def integer(self, value: int) -> ir.Constant:
        return self.integers([value] * self.integers.count)


def _unary(emit: Emitter) -> Any:
    def definition(_: Any, vector: Any) -> Any:
        def lower(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
            return emit(builder, _FloatFormat(context, vector), args[0])

        return vector(vector), lower

    definition.__name__ = emit.__name__
    return intrinsic(definition)


@_unary
def rounded(builder: ir.IRBuilder, form: _FloatFormat, value: ir.Value) -> ir.Value:
    """Round to the nearest whole number."""
    return _call(builder, f"llvm.rint.v{form.floats.count}f{form.width}", form.floats, value)


@_unary
def whole_number_limit(builder: ir.IRBuilder, form: _FloatFormat, like: ir.Value) -> ir.Value:
    """Return the size up to which sums of whole numbers of this type are exact."""
    return form.real(2**form.fraction_bits)


@_unary
def power_of_two(builder: ir.IRBuilder, form: _FloatFormat, exponent: ir.Value) -> ir.Value:
    """Raise 2 to a small whole number. The result is 0 for NaN and below the normal range."""
    # Adding 2 ** fraction_bits leaves the biased exponent in the lowest bits.
    clamped = _emit_maximum(builder, exponent, form.real(-form.bias))
    biased = builder.fadd(clamped, form.real(2**form.fraction_bits + form.bias))
    bits = builder.shl(builder.bitcast(biased, form.integers), form.integer(form.fraction_bits))
    return builder.bitcast(bits, form.floats)


@_unary
def binary_exponent(builder: ir.IRBuilder, form: _FloatFormat, value: ir.Value) -> ir.Value:
    """Return floor(log2(value)) of a positive number."""
    field = builder.lshr(builder.bitcast(value, form.integers), form.integer(form.fraction_bits))
    return builder.sitofp(builder.sub(field, form.integer(form.bias)), form.floats)


@_unary
def binary_mantissa(builder: ir.IRBuilder, form: _FloatFormat, value: ir.Value) -> ir.Value:
    """Scale a positive number by a power of two into [1, 2). Zero becomes 1."""
    fraction = form.integer(2**form.fraction_bits - 1)
    bits = builder.and_(builder.bitcast(value, form.integers), fraction)
    one = form.integer(form.bias << form.fraction_bits)
    return builder.bitcast(builder.or_(bits, one), form.floats)


@_unary
def exp_near_zero(builder: ir.IRBuilder, form: _FloatFormat, value: ir.Value) -> ir.Value:
    """Sum the Taylor series of exp, which has full precision where |value| <= log(2) / 2."""
    degree = 7 if form.width == 32 else 13
    series = form.real(1 / math.factorial(degree))
    for power in reversed(range(degree)):
        product = builder.fmul(series, value, flags=_FUSED)
        series = builder.fadd(product, form.real(1 / math.factorial(power)), flags=_FUSED)
    return series
