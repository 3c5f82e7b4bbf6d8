"""Sixteen float32 as one value, with + - * /, for work that Numba would not vectorise.

Each function is plain NumPy, with vector instructions in its place when it is compiled. Arrays
are C-contiguous, and vector i of one is its entries 16 i to 16 i + 15, whatever its shape.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ..jit.compile import helper

LANES = 16
WINDOW = 2 * LANES  # what one instruction of AVX-512 can pick from
AHEAD = 24  # vectors, for `stream`
Singles = Any

_INT = cgutils.int32_t
_FLOATS, _INTS, _BYTES = (ir.VectorType(x, LANES) for x in (ir.FloatType(), _INT, ir.IntType(8)))
_SQRT_HALF_BITS = 0x3F3504F3


class _SinglesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Singles")


_SINGLES = _SinglesType()
register_model(_SinglesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _operand(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """An array as a pointer, an integer as an index, and any other number in every lane."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.intp)
    if kind == _SINGLES:
        return value
    number, unset = context.cast(builder, value, kind, types.float32), _FLOATS(ir.Undefined)
    return builder.shuffle_vector(
        builder.insert_element(unset, number, _INT(0)), unset, _INTS(None)
    )


def _lower(function: Any, kinds: tuple, emit: Callable[..., Any]) -> None:
    @lower_builtin(function, *kinds)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.avx512 = "+avx512f" in context.codegen().magic_tuple()[2]
        pairs = zip(values, signature.args, strict=True)
        result = emit(builder, *(_operand(context, builder, *pair) for pair in pairs))
        return context.get_dummy_value() if signature.return_type == types.none else result


def _compiled_as(emit: Callable[..., Any], result: Any = _SINGLES) -> Callable[..., Any]:
    def register(function: Any) -> Any:
        def typer(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Any:
            arrays = [x for x in (a, b, c, d) if isinstance(x, types.Array)]
            return result if all(x.layout == "C" for x in arrays) else None

        type_callable(function)(lambda _: typer)
        _lower(function, (types.VarArg(types.Any),), emit)
        return function

    return register


def _define(function: Any, name: str) -> None:
    type_callable(function)(lambda _: lambda a, b: _SINGLES if _SINGLES in (a, b) else None)
    for kinds in (_SINGLES, _SINGLES), (_SINGLES, types.Float), (types.Float, _SINGLES):
        _lower(function, kinds, lambda to, a, b: getattr(to, name)(a, b, flags=["contract"]))


for _name in "add", "sub", "mul", "truediv":
    _define(getattr(operator, _name), "f" + _name[-3:])


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [x.type for x in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _place(builder: Any, pointer: Any, i: Any, kind: Any = _FLOATS) -> Any:
    return builder.gep(builder.bitcast(pointer, kind.as_pointer()), [i])


@_compiled_as(lambda to, array, i: to.load(_place(to, array, i), align=4))
def load(array: np.ndarray, i: int) -> Singles:
    """Vector i."""
    return array.reshape(-1, LANES)[i].copy()


@_compiled_as(lambda to, array, i, x: to.store(x, _place(to, array, i), align=4), types.none)
def store(array: np.ndarray, i: int, x: Singles) -> None:
    """Set vector i."""
    array.reshape(-1, LANES)[i] = x


def _emit_stream(builder: Any, array: Any, i: Any, ahead: Any) -> Any:
    later = builder.bitcast(_place(builder, array, builder.add(i, ahead)), cgutils.voidptr_t)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), later, _INT(0), _INT(3), _INT(1))
    return builder.load(_place(builder, array, i), align=4)


@_compiled_as(_emit_stream)
def stream(array: np.ndarray, i: int, ahead: int) -> Singles:
    """Vector i, with a hint that i + ahead comes soon: a processor follows only a few streams."""
    return load(array, i)


def _emit_pick(builder: Any, array: Any, base: Any, offsets: Any, i: Any) -> Any:
    window, chosen = builder.gep(array, [base]), _place(builder, offsets, i, _BYTES)
    first, lanes = (
        builder.load(_place(builder, window, _INT(0)), align=4),
        builder.load(chosen, align=1),
    )
    if builder.avx512:
        second = builder.load(_place(builder, window, _INT(1)), align=4)
        name = "llvm.x86.avx512.vpermi2var.ps.512"
        return _call(builder, name, _FLOATS, first, builder.zext(lanes, _INTS), second)
    # Elsewhere lanes are read one by one, unless they are in a row, as on a grid they mostly are.
    moved = builder.icmp_unsigned("!=", lanes, _BYTES(list(range(LANES))))
    result = cgutils.alloca_once_value(builder, first)
    with builder.if_then(cgutils.is_not_null(builder, builder.bitcast(moved, ir.IntType(LANES)))):
        for lane in map(_INT, range(LANES)):
            offset = builder.load(builder.gep(builder.bitcast(chosen, offsets.type), [lane]))
            value = builder.load(builder.gep(window, [builder.zext(offset, _INT)]))
            first = builder.insert_element(first, value, lane)
        builder.store(first, result)
    return builder.load(result)


@_compiled_as(_emit_pick)
def pick(array: np.ndarray, base: int, offsets: np.ndarray, i: int) -> Singles:
    """array[base + offsets[i]], for bytes below WINDOW. The whole window must be in the array."""
    return array[base : base + WINDOW].reshape(WINDOW)[offsets[i]]


def _emit_following(builder: Any, i: Any) -> Any:
    kind = ir.FunctionType(i.type, [i.type])
    return builder.asm(kind, "", "=r,0", [builder.add(i, i.type(1))], side_effect=False)


@_compiled_as(_emit_following, types.uint64)
def following(i: int) -> int:
    """i + 1, unknown to the compiler, which would unroll a loop of two or three turns eightfold."""
    return i + 1


@_compiled_as(lambda to, x: x)
def splat(number: float) -> Singles:
    """A number in every lane."""
    return np.full(LANES, number, np.float32)


@_compiled_as(lambda to, a, b: to.select(to.fcmp_ordered(">", a, b), a, b))
def maximum(a: Singles, b: Singles) -> Singles:
    """The larger in each lane. If either is NaN, it is `b`."""
    return np.asarray(np.where(a > b, a, b), np.float32)


@_compiled_as(lambda to, x: _call(to, "llvm.fabs.v16f32", _FLOATS, x))
def absolute(x: Singles) -> Singles:
    """The size in each lane."""
    return np.abs(x)


def _emit_sum(builder: Any, x: Any) -> Any:
    total = _call(builder, "llvm.vector.reduce.fadd.v16f32", ir.FloatType(), ir.FloatType()(0), x)
    return builder.fpext(total, ir.DoubleType())


@_compiled_as(_emit_sum, types.float64)
def lane_sum(x: Singles) -> float:
    """The lanes added up."""
    return np.float64(x.sum())


def _emit_max(builder: Any, x: Any) -> Any:
    top = _call(builder, "llvm.vector.reduce.fmax.v16f32", ir.FloatType(), x)
    return builder.fpext(top, ir.DoubleType())


@_compiled_as(_emit_max, types.float64)
def lane_max(x: Singles) -> float:
    """The largest lane."""
    return np.float64(np.fmax.reduce(x))


def _emit_power(builder: Any, k: Any) -> Any:
    biased = builder.add(builder.fptosi(k, _INTS), _INTS([127] * LANES))
    return builder.bitcast(builder.shl(biased, _INTS([23] * LANES)), _FLOATS)


@_compiled_as(_emit_power)
def _power_of_two(k: Singles) -> Singles:
    return np.exp2(k)


def _emit_exponent(builder: Any, x: Any) -> Any:
    bits = builder.sub(builder.bitcast(x, _INTS), _INTS([_SQRT_HALF_BITS] * LANES))
    return builder.sitofp(builder.ashr(bits, _INTS([23] * LANES)), _FLOATS)


@_compiled_as(_emit_exponent)
def _nearest_exponent(x: Singles) -> Singles:
    return np.rint(np.log2(x))


@helper
def exp(x: Singles) -> Singles:
    """exp(x) for x <= 0, but at least 2⁻⁴⁰, which keeps slow subnormals out of products."""
    y = maximum(x * (1 / math.log(2)), -40.0)
    k = (y + 1.5 * 2**23) - 1.5 * 2**23
    r = (y - k) * math.log(2)
    tail = 1 / 6 + r * (1 / 24 + r * (1 / 119.4 + r * (1 / 718)))
    return _power_of_two(k) * (1.0 + r * (1.0 + r * (0.5 + r * tail)))


@helper
def log(x: Singles) -> Singles:
    """log(x) for finite x >= 1."""
    k = _nearest_exponent(x)
    s = (x - _power_of_two(k)) / (x + _power_of_two(k))
    z = s * s
    return k * math.log(2) + s * (2.0 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7))))


def zeros(rows: int, vectors: int) -> np.ndarray:
    """Rows of so many vectors, on cache lines, each with room for a window at its end."""
    vectors += 2 + (3 - vectors) % 8  # rows that are a power of two apart evict each other
    return aligned(rows * vectors, np.zeros).reshape(rows, -1)


def aligned(vectors: int, make: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Room for so many vectors, on cache lines."""
    room = make((vectors + 1) * LANES, np.float32)
    first = -room.ctypes.data % (4 * LANES) // 4
    return room[first : first + vectors * LANES]
