"""Eight floats as one value, for kernels that work on eight problems at once, one in each lane.

A loop of eight costs Numba more to set up than to run, so this is a type of its own, with + - * /.
It exists only in compiled code. Row i of a C-contiguous array (n, 8) is a vector, and a set of
lanes is the bits of a byte.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
ALL = 2**WIDTH - 1
Vector = Any
_FLOATS, _FLAGS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A vector as it is, and a number in every lane."""
    if kind == _VECTOR:
        return value
    number, unset = context.cast(builder, value, kind, types.float64), _FLOATS(ir.Undefined)
    first = builder.insert_element(unset, number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, unset, ir.VectorType(cgutils.int32_t, WIDTH)(None))


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    return generate


def _define(instruction: str, *operators: Any) -> None:
    generate = _lanewise(
        lambda builder, a, b: getattr(builder, instruction)(a, b, "", ["contract"])
    )
    for function in operators:
        type_callable(function)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
        for kinds in (_VECTOR, _VECTOR), (_VECTOR, types.Float), (types.Float, _VECTOR):
            lower_builtin(function, *kinds)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """A number in every lane."""
    return _VECTOR(number), _lanewise(lambda builder, x: x)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger in each lane. If either is NaN, it is `b`."""
    return _VECTOR(a, b), _lanewise(lambda to, a, b: to.select(to.fcmp_ordered(">", a, b), a, b))


@intrinsic
def absolute(typing: Any, a: Any) -> Any:
    """The size in each lane."""

    def emit(builder: Any, x: Any) -> Any:
        kind, name = ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.fabs.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])

    return _VECTOR(a), _lanewise(emit)


@intrinsic
def above(typing: Any, a: Any, b: Any) -> Any:
    """The lanes in which a > b."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        byte = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(WIDTH))
        return builder.zext(byte, ir.IntType(64))

    return types.int64(a, b), _lanewise(emit)


@intrinsic
def where(typing: Any, lanes: Any, a: Any, b: Any) -> Any:
    """`a` in some lanes, and `b` in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.bitcast(context.cast(builder, values[0], lanes, types.uint8), _FLAGS)
        return builder.select(flags, *map(_widen, [context] * 2, [builder] * 2, values[1:], (a, b)))

    return _VECTOR(lanes, a, b), generate


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """The array and the row that a load or a store was given."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, builder.extract_value(array.shape, 0), 0)
    return array, row


def _address(builder: Any, array: Any, row: Any) -> Any:
    return builder.gep(builder.bitcast(array.data, _FLOATS.as_pointer()), [row])


def _holds_vectors(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float64, 2, "C")


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """A row of an array (n, 8)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(
            _address(builder, *_locate(context, builder, signature, values)), align=8
        )

    return (_VECTOR(array, row), generate) if _holds_vectors(array) else None


@intrinsic
def fetch(typing: Any, array: Any, row: Any) -> Any:
    """A row of an array (n, 8), or of an array (n, 1) that all lanes share."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, row = _locate(context, builder, signature, values)
        width, result = builder.extract_value(array.shape, 1), cgutils.alloca_once(builder, _FLOATS)
        with builder.if_else(builder.icmp_signed("==", width, width.type(1))) as (shared, own):
            with shared:
                number = builder.load(builder.gep(array.data, [row]))
                builder.store(_widen(context, builder, number, types.float64), result)
            with own:
                builder.store(builder.load(_address(builder, array, row), align=8), result)
        return builder.load(result)

    return (_VECTOR(array, row), generate) if _holds_vectors(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Set a row of an array (n, 8)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(builder, *_locate(context, builder, signature, values))
        builder.store(_widen(context, builder, values[2], value), address, align=8)
        return context.get_dummy_value()

    return (types.void(array, row, value), generate) if _holds_vectors(array) else None


class _RunType(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("Run", types.uint64)


_RUN = _RunType()


@register_model(_RunType)
class _RunModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("next", types.EphemeralPointer(types.uint64)), ("stop", types.uint64)]
        super().__init__(manager, kind, members)


@intrinsic
def run(typing: Any, start: Any, stop: Any) -> Any:
    """`range` over uint64, which the compiler will not unroll.

    Most loops here take a few turns, and unrolled they spend more time in choosing a way in.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        ends = zip(values, signature.args, strict=True)
        first, last = (context.cast(builder, *end, types.uint64) for end in ends)
        state = context.make_helper(builder, _RUN)
        state.next, state.stop = cgutils.alloca_once_value(builder, first), last
        return state._getvalue()

    return _RUN(start, stop), generate


@lower_builtin("getiter", _RunType)
def _itself(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return values[0]


@lower_builtin("iternext", _RunType)
@iternext_impl(RefType.UNTRACKED)
def _advance(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    state = context.make_helper(builder, _RUN, values[0])
    i = builder.load(state.next)
    result.set_valid(builder.icmp_unsigned("<", i, state.stop))
    result.yield_(i)
    # An empty instruction hides the stride, and with it the number of turns.
    kind, after = ir.FunctionType(i.type, [i.type]), builder.add(i, i.type(1))
    hidden = builder.asm(kind, "", "=r,0", [after], False)
    for attribute in "readnone", "nounwind":
        hidden.attributes.add(attribute)
    builder.store(hidden, state.next)
