"""A numba type for 16 floats that are worked on at once, written in LLVM's own terms."""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_item_pointer, get_or_insert_function, unpack_tuple
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16

MANTISSA_BITS, EXPONENT_BIAS = 52, 1023

# exp(−200) is nothing beside 1, yet its square is still a normal float; subnormals are slow.
LEAST_EXPONENT = -200.0

# Series long enough for a relative error below 1e-14 on the reduced arguments.
EXP_SERIES = [1 / math.factorial(k) for k in range(12)]
LOG_SERIES = [2 / (2 * k + 1) for k in range(9)]

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_LONGS = ir.VectorType(ir.IntType(64), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _constant(value: float, vector: Any = _DOUBLES) -> Any:
    return ir.Constant(vector, [value] * WIDTH)


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(_constant(0.0), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _constant(0, _INTS))


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda left, right: _LANES if (left, right) in operands else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*(_broadcast(builder, value) for value in values))

    for pair in operands:
        lower_builtin(operation, *pair)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    if isinstance(index_kind, types.BaseTuple):
        index = unpack_tuple(builder, values[1])
    else:
        index = [values[1]]
    pointer = get_item_pointer(context, builder, kind, array, index, wraparound=False)
    return builder.bitcast(pointer, _DOUBLES.as_pointer())


def _is_plain(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``load(array, index)``: the `WIDTH` floats from ``array[index]`` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), typ=_DOUBLES, align=8)

    return (_LANES(array, index), emit) if _is_plain(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """``store(array, index, lanes)``: write `WIDTH` floats from ``array[index]`` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _LANES), emit) if _is_plain(array) else None


def _lanewise(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic from a function of an LLVM builder and one or two values."""

    def decorate(write: Callable[..., Any]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return write(builder, *values)

        def unary(typing: Any, value: Any) -> Any:
            return signature, emit

        def binary(typing: Any, left: Any, right: Any) -> Any:
            return signature, emit

        return intrinsic(unary if len(signature.args) == 1 else binary)

    return decorate


def _horner(builder: Any, series: list[float], argument: Any) -> Any:
    result = _constant(series[-1])
    for coefficient in series[-2::-1]:
        result = builder.fadd(builder.fmul(result, argument), _constant(coefficient))
    return result


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@_lanewise(_LANES(types.float64))
def fill(builder: Any, value: Any) -> Any:
    """``fill(x)``: the same float in every lane."""
    return _broadcast(builder, value)


@_lanewise(_LANES(_LANES, _LANES))
def maximum(builder: Any, left: Any, right: Any) -> Any:
    """``maximum(a, b)``, lane by lane."""
    return _larger(builder, left, right)


@_lanewise(_LANES(_LANES, _LANES))
def is_below(builder: Any, left: Any, right: Any) -> Any:
    """``is_below(a, b)``: 1.0 in the lanes where a < b, and 0.0 in the others."""
    return builder.select(builder.fcmp_ordered("<", left, right), _constant(1.0), _constant(0.0))


@_lanewise(types.float64(_LANES))
def total(builder: Any, lanes: Any) -> Any:
    """``total(a)``: the sum of the lanes."""
    count = WIDTH
    while count > 1:
        count //= 2
        picks = ir.VectorType(ir.IntType(32), count)
        halves = [ir.Constant(picks, list(range(start, start + count))) for start in (0, count)]
        lanes = builder.fadd(*(builder.shuffle_vector(lanes, lanes, half) for half in halves))
    return builder.extract_element(lanes, ir.IntType(32)(0))


@_lanewise(_LANES(_LANES))
def exp(builder: Any, lanes: Any) -> Any:
    """``exp(x)`` for x ≤ 0, as 2^k · exp(x − k log 2) with k the nearest whole number."""
    lanes = _larger(builder, _constant(LEAST_EXPONENT), lanes)
    in_bits = builder.fmul(lanes, _constant(1 / math.log(2)))
    signature = ir.FunctionType(_DOUBLES, [_DOUBLES])
    truncate = get_or_insert_function(builder.module, signature, f"llvm.trunc.v{WIDTH}f64")
    power = builder.call(truncate, [builder.fsub(in_bits, _constant(0.5))])
    rest = builder.fsub(lanes, builder.fmul(power, _constant(math.log(2))))
    # Adding 2^52 leaves a whole number in the lowest bits, which is faster than a conversion.
    shifted = builder.fadd(power, _constant(2.0**MANTISSA_BITS + EXPONENT_BIAS))
    exponent = builder.bitcast(shifted, _LONGS)
    scale = builder.bitcast(builder.shl(exponent, _constant(MANTISSA_BITS, _LONGS)), _DOUBLES)
    return builder.fmul(_horner(builder, EXP_SERIES, rest), scale)


@_lanewise(_LANES(_LANES))
def log(builder: Any, lanes: Any) -> Any:
    """``log(x)`` for finite x > 0 or NaN, as k log 2 + 2 artanh((m − 1)/(m + 1)), x = 2^k m."""
    shift = _constant(MANTISSA_BITS, _LONGS)
    centred = builder.bitcast(builder.fmul(lanes, _constant(math.sqrt(2))), _LONGS)
    power = builder.sub(builder.lshr(centred, shift), _constant(EXPONENT_BIAS, _LONGS))
    bits = builder.sub(builder.bitcast(lanes, _LONGS), builder.shl(power, shift))
    mantissa, one = builder.bitcast(bits, _DOUBLES), _constant(1.0)
    ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    series = builder.fmul(ratio, _horner(builder, LOG_SERIES, builder.fmul(ratio, ratio)))
    whole = builder.sitofp(builder.trunc(power, _INTS), _DOUBLES)
    result = builder.fadd(series, builder.fmul(whole, _constant(math.log(2))))
    # The bits of NaN would read as a number near e^710.
    return builder.select(builder.fcmp_unordered("uno", lanes, lanes), lanes, result)
