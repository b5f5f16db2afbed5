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

Emitter: TypeAlias = Callable[..., ir.Value]

_INT32 = ir.IntType(32)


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


@intrinsic(prefer_literal=True)
def view(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """A view of a contiguous array from element `start`. `lanes` must be a constant."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        return builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])

    return ViewType(array.dtype, lanes.literal_value)(array, types.intp, lanes), emit


def _convert(context: Any, builder: ir.IRBuilder, value: Any, source: Any, target: Any) -> ir.Value:
    """A scalar or vector as a vector of the target's type."""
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
    """The larger in each lane; `right` where either is NaN."""
    raise TypeError("only compiled code has vectors")


def minimum(left: Vector, right: Vector) -> Vector:
    """The smaller in each lane; `right` where either is NaN."""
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
def lane_bits(_: Any, mask: Any) -> Any:
    """An integer with a bit set for each lane in which a comparison holds."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> ir.Value:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def first_lane(_: Any, vector: Any) -> Any:
    """Lane 0 as a scalar."""
    return vector.element(vector), lambda _, builder, __, args: builder.extract_element(
        args[0], _INT32(0)
    )


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    """The sum of a power of two of lanes, as a scalar."""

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
def lowest_lane(_: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set, in an integer that is not 0."""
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
    """The nearest whole number."""
    name = f"llvm.rint.v{form.floats.count}f{form.width}"
    signature = ir.FunctionType(form.floats, [form.floats])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [value])


@_unary
def whole_number_limit(builder: ir.IRBuilder, form: _FloatFormat, like: ir.Value) -> ir.Value:
    """A size up to which sums of whole numbers of this type are exact."""
    return form.real(2**form.fraction_bits)


@_unary
def power_of_two(builder: ir.IRBuilder, form: _FloatFormat, exponent: ir.Value) -> ir.Value:
    """2 ** a whole number that is not large. Exactly 0 for NaN and below the normal range."""
    # Adding 2 ** fraction_bits leaves the biased exponent in the lowest bits.
    clamped = _emit_maximum(builder, exponent, form.real(-form.bias))
    biased = builder.fadd(clamped, form.real(2**form.fraction_bits + form.bias))
    bits = builder.shl(builder.bitcast(biased, form.integers), form.integer(form.fraction_bits))
    return builder.bitcast(bits, form.floats)


@_unary
def binary_exponent(builder: ir.IRBuilder, form: _FloatFormat, value: ir.Value) -> ir.Value:
    """floor(log2(value)) of a positive number."""
    field = builder.lshr(builder.bitcast(value, form.integers), form.integer(form.fraction_bits))
    return builder.sitofp(builder.sub(field, form.integer(form.bias)), form.floats)


@_unary
def binary_mantissa(builder: ir.IRBuilder, form: _FloatFormat, value: ir.Value) -> ir.Value:
    """A positive number scaled by a power of two into [1, 2). Zero gives 1."""
    fraction = form.integer(2**form.fraction_bits - 1)
    bits = builder.and_(builder.bitcast(value, form.integers), fraction)
    one = form.integer(form.bias << form.fraction_bits)
    return builder.bitcast(builder.or_(bits, one), form.floats)


@_unary
def exp_near_zero(builder: ir.IRBuilder, form: _FloatFormat, value: ir.Value) -> ir.Value:
    """exp(value) by its Taylor series, to full precision where |value| <= log(2) / 2."""
    degree = 7 if form.width == 32 else 13
    series = form.real(1 / math.factorial(degree))
    for power in reversed(range(degree)):
        product = builder.fmul(series, value, flags=_FUSED)
        series = builder.fadd(product, form.real(1 / math.factorial(power)), flags=_FUSED)
    return series
