"""Sixteen genotypes of any layout as a vector of float32, without leaving the registers.

The array's type tells the layout, and four numbers tell a variant's coding:

uint8    two-bit calls     the value of each code
uint16   dosages           a scale, the least and the largest code that count, and a centre
float32  values as they are
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fwerapprox.compiled.jit import Singles2, inlined
from fwerapprox.compiled.simd import LANES, SINGLES, address, has_feature, pick, repeat
from fwerapprox.genotypes.layouts import NO_DOSAGE

_I32 = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)


@inlined
def coding_of(values: Singles2, j: int) -> tuple[float, float, float, float]:
    return values[j, 0], values[j, 1], values[j, 2], values[j, 3]


def _look_up(builder: Any, words: Any, table: list[Any], instruction: str, lanes: int) -> Any:
    """x86 has a shuffle that indexes four values by the low two bits of each lane."""
    four = ir.Constant(ir.VectorType(ir.FloatType(), 4), ir.Undefined)
    for code, value in enumerate(table):
        four = builder.insert_element(four, value, _I32(code))
    values = pick(builder, four, [0, 1, 2, 3] * (lanes // 4))
    codes = builder.lshr(words, ir.Constant(words.type, [_I32(2 * k) for k in range(LANES)]))
    signature = ir.FunctionType(values.type, [values.type, ir.VectorType(_I32, lanes)])
    shuffle = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.{instruction}")
    pieces = [
        builder.call(shuffle, [values, pick(builder, codes, list(range(at, at + lanes)))])
        for at in range(0, LANES, lanes)
    ]
    return pick(builder, pieces[0], list(range(LANES)), pieces[-1])


def _select_by_bits(builder: Any, words: Any, table: list[Any]) -> Any:
    def is_set(bit: int) -> Any:
        masks = [_I32(1 << 2 * lane + bit) for lane in range(LANES)]
        found = builder.and_(words, ir.Constant(words.type, masks))
        return builder.icmp_unsigned("!=", found, ir.Constant(words.type, 0))

    low, high = is_set(0), is_set(1)
    v = [repeat(builder, value, LANES) for value in table]
    return builder.select(high, builder.select(low, v[3], v[2]), builder.select(low, v[1], v[0]))


def _calls(context: Any, builder: Any, word: Any, table: list[Any]) -> Any:
    words = repeat(builder, word, LANES)
    if has_feature(context, "avx512f"):
        return _look_up(builder, words, table, "avx512.vpermilvar.ps.512", 16)
    if has_feature(context, "avx2"):
        return _look_up(builder, words, table, "avx.vpermilvar.ps.256", 8)
    return _select_by_bits(builder, words, table)


def _dosages(builder: Any, codes: Any, table: list[Any]) -> Any:
    scale, low, high, centre = (repeat(builder, each, LANES) for each in table)
    raw = builder.sitofp(builder.zext(codes, ir.VectorType(_I32, LANES)), _FLOATS)
    x = builder.select(builder.fcmp_ordered(">", raw, low), raw, low)
    x = builder.select(builder.fcmp_ordered("<", x, high), x, high)
    called = builder.fcmp_ordered("<", raw, ir.Constant(_FLOATS, float(NO_DOSAGE)))
    return builder.select(called, builder.fmul(builder.fsub(x, centre), scale), _FLOATS(0.0))


@intrinsic
def unpack(_context: Any, codes: Any, row: Any, sample: Any, coding: Any) -> Any:
    """The 16 values of `codes[row]` from `sample` on, which is a multiple of 16."""
    packed = codes.dtype == types.uint8
    shorts = ir.VectorType(ir.IntType(16), LANES)
    stored = _I32 if packed else shorts if codes.dtype == types.uint16 else _FLOATS

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        column = builder.lshr(args[2], args[2].type(2)) if packed else args[2]
        kind = types.UniTuple(types.intp, 2)
        index = context.make_tuple(builder, kind, [args[1], column])
        found = builder.load(
            address(context, builder, (codes, kind), (args[0], index), stored), align=1
        )
        table = cgutils.unpack_tuple(builder, args[3])
        if packed:
            return _calls(context, builder, found, table)
        return _dosages(builder, found, table) if stored is shorts else found

    return SINGLES(codes, types.intp, types.intp, coding), generate
