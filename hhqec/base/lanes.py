"""Vector registers for compiled kernels, with one shot in each lane.

A row of 64 bytes (16 float32 or 8 float64) is loaded as one value, which has + - * / and the functions below. The
compiler maps it onto whatever vector instructions the processor has. It would not find them by itself in loops this
short.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

ROW_BYTES = 64


def lane_count(dtype: Any) -> int:
    return ROW_BYTES // np.dtype(dtype).itemsize


def rows_of_lanes(rows: int, dtype: Any) -> np.ndarray:
    """Return an empty (rows, lanes) array in which no row straddles two cache lines."""
    memory = np.empty((rows + 1) * ROW_BYTES, np.uint8)
    start = -memory.ctypes.data % ROW_BYTES
    return memory[start : start + rows * ROW_BYTES].view(dtype).reshape(rows, lane_count(dtype))


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


def _vector(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), 8 * ROW_BYTES // dtype.bitwidth)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _vector(kind.dtype))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return builder.gep(builder.bitcast(data, _vector(array.dtype).as_pointer()), [row])


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    if isinstance(kind, _Lanes):
        return value
    vector, index = _vector(lanes.dtype), ir.IntType(32)
    first = builder.insert_element(vector(None), context.cast(builder, value, kind, lanes.dtype), index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, vector.count)(None))


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Read one row of an array from `rows_of_lanes` into a register."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _Lanes(array.dtype)(array, row), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a register into one row of such an array. A single number is written into all lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _as_lanes(context, builder, arguments[2], value, _Lanes(array.dtype))
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)

    return types.none(array, row, value), generate


def _lane_by_lane(instruction: Callable[..., Any]) -> Callable[..., Any]:
    """Make the typing function of an intrinsic whose arguments are lanes, or numbers that stand for equal lanes."""

    def typed(*kinds: Any) -> Any:
        lanes = next(kind for kind in kinds if isinstance(kind, _Lanes))

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            values = [_as_lanes(context, builder, *pair, lanes) for pair in zip(arguments, kinds, strict=True)]
            return instruction(builder, *values)

        return lanes(*kinds), generate

    return typed


def _binary(instruction: Callable[..., Any]) -> Any:
    typed = _lane_by_lane(instruction)
    return intrinsic(lambda _, a, b: typed(a, b))


def _overload(operations: tuple[Any, ...], name: str) -> None:
    function = _binary(lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",)))
    for operation in operations:
        overload(operation)(lambda a, b: (lambda a, b: function(a, b)) if _Lanes in (type(a), type(b)) else None)


_overload((operator.add, operator.iadd), "fadd")
_overload((operator.sub, operator.isub), "fsub")
_overload((operator.mul, operator.imul), "fmul")
_overload((operator.truediv, operator.itruediv), "fdiv")
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def where_above(_: Any, value: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    def choose(builder: Any, value: Any, bound: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", value, bound), then, otherwise)

    return _lane_by_lane(choose)(value, bound, then, otherwise)


def _log(builder: Any, value: Any) -> Any:
    """Approximate the logarithm.

    A float's bits, read as an integer, are nearly that, and a parabola corrects the rest.
    """
    floats, integers = value.type, ir.VectorType(ir.IntType(32), value.type.count)
    bits = builder.sub(builder.bitcast(value, integers), integers(0x3F800000))
    whole, part = (
        builder.fmul(builder.sitofp(each, floats), floats(2.0**-23))
        for each in (bits, builder.and_(bits, integers(0x7FFFFF)))
    )
    bulge = builder.fmul(builder.fmul(part, builder.fsub(floats(1.0), part)), floats(0.3466))
    return builder.fmul(builder.fadd(whole, bulge), floats(math.log(2)))


def _exp(builder: Any, value: Any) -> Any:
    floats, integers = value.type, ir.VectorType(ir.IntType(32), value.type.count)
    bits = builder.fptosi(builder.fmul(value, floats(2.0**23 / math.log(2))), integers)
    part = builder.fmul(builder.sitofp(builder.and_(bits, integers(0x7FFFFF)), floats), floats(2.0**-23))
    bulge = builder.fmul(builder.fmul(part, builder.fsub(floats(1.0), part)), floats(0.34 * 2.0**23))
    return builder.bitcast(
        builder.add(builder.sub(bits, builder.fptosi(bulge, integers)), integers(0x3F800000)), floats
    )


# For float32 between 1e-37 and 1e37, to about half a percent.
log = intrinsic(lambda _, value: _lane_by_lane(_log)(value))
exp = intrinsic(lambda _, value: _lane_by_lane(_exp)(value))


@intrinsic
def lanes_above(_: Any, value: Any, bound: Any) -> Any:
    """Return a uint64 with a bit set for each lane whose value is above the bound."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        above = builder.fcmp_ordered(">", arguments[0], _as_lanes(context, builder, arguments[1], bound, value))
        return builder.zext(builder.bitcast(above, ir.IntType(above.type.count)), ir.IntType(64))

    return types.uint64(value, bound), generate


@intrinsic
def where_bit(_: Any, keys: Any, row: Any, bit: Any, then: Any, otherwise: Any) -> Any:
    """Choose between two float32 values in each lane, by whether that lane's uint64 key has the bit set."""
    lanes = _Lanes(types.float32)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        words, index = ir.VectorType(ir.IntType(64), _vector(lanes.dtype).count), ir.IntType(32)
        data = builder.bitcast(context.make_array(keys)(context, builder, arguments[0]).data, words.as_pointer())
        loaded = builder.load(builder.gep(data, [arguments[1]]), align=8)
        first = builder.insert_element(words(None), arguments[2], index(0))
        bits = builder.shuffle_vector(first, first, ir.VectorType(index, words.count)(None))
        has = builder.icmp_unsigned("!=", builder.and_(loaded, bits), words(None))
        return builder.select(has, *(_as_lanes(context, builder, arguments[k], then, lanes) for k in (3, 4)))

    return lanes(keys, types.uint64, types.uint64, then, then), generate


@intrinsic
def count_ones(_: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


@intrinsic
def greatest(_: Any, value: Any) -> Any:
    """Return the greatest value of all lanes."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        lanes, index = arguments[0], ir.IntType(32)
        count = lanes.type.count
        for shift in (1 << k for k in range(count.bit_length() - 1)):
            other = builder.shuffle_vector(lanes, lanes, ir.VectorType(index, count)([k ^ shift for k in range(count)]))
            lanes = builder.select(builder.fcmp_ordered(">", lanes, other), lanes, other)
        return builder.extract_element(lanes, index(0))

    return value.dtype(value), generate
