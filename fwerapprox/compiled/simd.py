"""64-byte vectors for numba: 16 float32 or 8 float64 lanes, with + − × ÷ and a few more.

LLVM maps them to whatever the processor has (AVX-512, AVX2, NEON). Kernels written with them are
vectorised for certain, and add up in a fixed order, which neither holds for a loop left to the
optimiser. A plain number beside a vector is copied to every lane. Loads and stores check no bounds:
callers pad their arrays to whole vectors.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 16
DOUBLE_LANES = 8
Vector = Any

_I32 = ir.IntType(32)


class VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 512 // dtype.bitwidth
        super().__init__(name=f"{dtype}x{self.lanes}")


def _llvm(vector: VectorType) -> Any:
    return ir.VectorType(ir.FloatType() if vector.lanes == LANES else ir.DoubleType(), vector.lanes)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, _llvm(vector))


SINGLES, DOUBLES = VectorType(types.float32), VectorType(types.float64)


def has_feature(context: Any, name: str) -> bool:
    """Whether the processor that the code is for has it."""
    return f"+{name}" in context.codegen().magic_tuple()[2].split(",")


def pick(builder: Any, value: Any, lanes: list[int], more: Any = None) -> Any:
    """These lanes of `value`. Those past its end are lanes of `more`."""
    chosen = ir.Constant(ir.VectorType(_I32, len(lanes)), lanes)
    return builder.shuffle_vector(value, value if more is None else more, chosen)


def repeat(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    return pick(builder, builder.insert_element(empty, scalar, _I32(0)), [0] * lanes)


def add_across(builder: Any, vectors: list[Any], add: Callable[[Any, Any], Any]) -> Any:
    """One vector that holds the sum of each of `vectors`. They share their shuffles."""
    wanted = len(vectors)
    while len(vectors) > 1 or vectors[0].type.count > wanted:
        merged = []
        for a, b in zip(vectors[::2], vectors[1::2] or vectors, strict=True):
            size = a.type.count * min(2, len(vectors))
            run = a.type.count * len(vectors) // wanted  # the lanes that belong to one sum
            halves = ([k for k in range(size) if 2 * (k % run) // run == side] for side in (0, 1))
            merged.append(add(*(pick(builder, a, lanes, b) for lanes in halves)))
        vectors = merged
    return vectors[0]


def call(builder: Any, name: str, *args: Any) -> Any:
    kind = args[0].type
    full = f"llvm.{name}.v{kind.count}f{32 if kind.element == ir.FloatType() else 64}"
    signature = ir.FunctionType(kind, [kind] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full), args)


def _common(kinds: tuple[Any, ...]) -> VectorType | None:
    vectors = {kind for kind in kinds if isinstance(kind, VectorType)}
    numbers = all(isinstance(kind, (VectorType, types.Number)) for kind in kinds)
    return vectors.pop() if len(vectors) == 1 and numbers else None


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that calls `emit(builder, *vectors)`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = signature.return_type
        operands = [
            value
            if isinstance(kind, VectorType)
            else repeat(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)
            for value, kind in zip(args, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    return generate


def _define(function: Callable[..., Any], arity: int, emit: Callable[..., Any]) -> None:
    class Template(AbstractTemplate):
        key = function

        def generic(self, args: tuple[Any, ...], _keywords: Any) -> Any:
            vector = _common(args)
            return vector(*args) if vector is not None and len(args) == arity else None

    infer_global(function, types.Function(Template))
    # The first vector's place tells the implementations apart.
    for place in range(arity):
        kinds = [types.Number] * place + [VectorType] + [types.Any] * (arity - place - 1)
        lower_builtin(function, *kinds)(_lanewise(emit))


def _function(arity: int, emit: Callable[..., Any]) -> Callable[..., Vector]:
    def compiled_only(*args: Any) -> Vector:
        raise TypeError("Vector functions exist in compiled code only.")

    _define(compiled_only, arity, emit)
    return compiled_only


def _power_of_two(builder: Any, exponent: Any) -> Any:
    bits = 512 // exponent.type.count
    mantissa, bias = (23, 127) if bits == 32 else (52, 1023)
    whole = ir.VectorType(ir.IntType(bits), exponent.type.count)
    # Adding 2^mantissa leaves the biased exponent in the low bits.
    shifted = builder.fadd(exponent, ir.Constant(exponent.type, float(2**mantissa + bias)))
    moved = builder.shl(builder.bitcast(shifted, whole), ir.Constant(whole, mantissa))
    return builder.bitcast(moved, exponent.type)


def _where_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


for _operators, _emit in [
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv,), ir.IRBuilder.fdiv),
]:
    for _operator in _operators:
        _define(_operator, 2, _emit)
_define(operator.neg, 1, ir.IRBuilder.fneg)

where_less = _function(4, _where_less)  # where_less(a, b, x, y): x where a < b, else y
minimum = _function(2, lambda builder, a, b: _where_less(builder, a, b, a, b))
maximum = _function(2, lambda builder, a, b: _where_less(builder, b, a, a, b))
fma = _function(3, lambda builder, a, b, c: call(builder, "fmuladd", a, b, c))  # a·b + c
absolute = _function(1, lambda builder, a: call(builder, "fabs", a))
nearest = _function(1, lambda builder, a: call(builder, "rint", a))
power_of_two = _function(1, _power_of_two)  # of whole numbers within the exponent's range


@intrinsic
def singles(_context: Any, number: Any) -> Any:
    """16 float32 lanes that all hold `number`."""
    return SINGLES(number), _lanewise(lambda builder, value: value)


@intrinsic
def doubles(_context: Any, number: Any) -> Any:
    """8 float64 lanes that all hold `number`."""
    return DOUBLES(number), _lanewise(lambda builder, value: value)


def address(context: Any, builder: Any, kinds: Any, args: Any, pointee: Any) -> Any:
    """Where `args[0][args[1]]` is."""
    array, index = kinds[:2]
    if isinstance(index, types.BaseTuple):
        parts = list(zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True))
    else:
        parts = [(args[1], index)]
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    data = context.make_array(array)(context, builder, args[0])
    item = cgutils.get_item_pointer(context, builder, array, data, indices, wraparound=False)
    return builder.bitcast(item, pointee.as_pointer())


@intrinsic
def load(_context: Any, array: Any, index: Any) -> Any:
    """The vector that starts at `array[index]`."""
    vector = VectorType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, signature.args, args, _llvm(vector)), align=1)

    return vector(array, index), generate


@intrinsic
def store(_context: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector of the array's type, or a 64-bit word, from `array[index]` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(
            args[2], address(context, builder, signature.args, args, args[2].type), align=1
        )
        return context.get_dummy_value()

    fits = vector == types.uint64 or vector.dtype == array.dtype
    return (types.none(array, index, vector), generate) if fits else None


@intrinsic
def total(_context: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        while (half := value.type.count // 2) >= 1:
            low, high = list(range(half)), list(range(half, 2 * half))
            value = builder.fadd(pick(builder, value, low), pick(builder, value, high))
        return builder.extract_element(value, _I32(0))

    return vector.dtype(vector), generate


@intrinsic
def widen(_context: Any, vector: Any) -> Any:
    """16 float32 lanes as two float64 vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = [pick(builder, args[0], list(range(at, at + 8))) for at in (0, 8)]
        wide = [builder.fpext(half, _llvm(DOUBLES)) for half in halves]
        return context.make_tuple(builder, signature.return_type, wide)

    return types.UniTuple(DOUBLES, 2)(vector), generate


@intrinsic
def load_word(_context: Any, array: Any, index: Any) -> Any:
    """The 64 bits that start at `array[index]`, which need not be aligned."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(
            address(context, builder, signature.args, args, ir.IntType(64)), align=1
        )

    return types.uint64(array, index), generate


@intrinsic
def popcount(_context: Any, word: Any) -> Any:
    """How many bits of a 64-bit word are set."""
    return types.int64(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(_context: Any, word: Any) -> Any:
    """The place of the lowest set bit of a 64-bit word, or 64."""
    return types.int64(word), lambda _c, builder, _s, args: builder.cttz(args[0], cgutils.false_bit)


@intrinsic
def where_bits(_context: Any, word: Any, then: Any, otherwise: Any) -> Any:
    """Lane k of `then` if bit k of `word` is set, else that of `otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = repeat(builder, builder.trunc(args[0], _I32), LANES)
        masks = bits.type([_I32(1 << k) for k in range(LANES)])
        return builder.select(
            builder.icmp_signed("==", builder.and_(bits, masks), masks), *args[1:]
        )

    return SINGLES(word, then, otherwise), generate


@intrinsic
def sign_bits(_context: Any, vector: Any) -> Any:
    """A word whose bit k is set if lane k is negative."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        negative = builder.fcmp_ordered("<", args[0], args[0].type(0.0))
        return builder.zext(builder.bitcast(negative, ir.IntType(LANES)), ir.IntType(64))

    return types.uint64(vector), generate
