"""Loop counters that stop the compiler from unrolling a loop.

Many loops in the kernels have only a few iterations, such as one for each action of a state. LLVM
would unroll them eightfold, and the unrolled code spends more time choosing an entry point than it
saves. The counters here pass through an empty assembly instruction. That hides their stride, and
so the number of iterations, from the compiler.

`run` is for `for` loops, and `following` is for `while` loops.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _emit_opaque_increment(builder: Any, counter: Any) -> Any:
    """Emit `counter + 1` in a form whose value the optimiser cannot see."""
    function_type = ir.FunctionType(counter.type, [counter.type])
    incremented = builder.add(counter, counter.type(1))
    return builder.asm(function_type, "", "=r,0", [incremented], side_effect=False)


def following(i: int) -> int:
    """Return i + 1. In compiled code it is a uint64 whose value is hidden from the compiler."""
    return i + 1


@type_callable(following)
def _type_following(typing_context: Any) -> Any:
    return lambda i: types.uint64


@lower_builtin(following, types.Integer)
def _lower_following(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    counter = context.cast(builder, arguments[0], signature.args[0], types.intp)
    return _emit_opaque_increment(builder, counter)


class _OpaqueRangeType(types.SimpleIteratorType):
    """The Numba type of the iterator that `run` returns."""

    def __init__(self) -> None:
        super().__init__("OpaqueRange", types.uint64)


_OPAQUE_RANGE = _OpaqueRangeType()


@register_model(_OpaqueRangeType)
class _OpaqueRangeModel(models.StructModel):
    """The state of that iterator: a pointer to its next value, and the value at which it stops."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        members = [("next", types.EphemeralPointer(types.uint64)), ("stop", types.uint64)]
        super().__init__(manager, numba_type, members)


@intrinsic
def run(typing_context: Any, start: Any, stop: Any) -> Any:
    """Return `range(start, stop)` over uint64, which is not unrolled. For compiled code only."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = context.cast(builder, arguments[0], signature.args[0], types.uint64)
        state = context.make_helper(builder, _OPAQUE_RANGE)
        state.stop = context.cast(builder, arguments[1], signature.args[1], types.uint64)
        state.next = cgutils.alloca_once_value(builder, first)
        return state._getvalue()

    return _OPAQUE_RANGE(start, stop), generate


@lower_builtin("getiter", _OpaqueRangeType)
def _lower_getiter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return arguments[0]


@lower_builtin("iternext", _OpaqueRangeType)
@iternext_impl(RefType.UNTRACKED)
def _lower_next(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    state = context.make_helper(builder, _OPAQUE_RANGE, arguments[0])
    counter = builder.load(state.next)
    result.set_valid(builder.icmp_unsigned("<", counter, state.stop))
    result.yield_(counter)
    incremented = _emit_opaque_increment(builder, counter)
    for attribute in "readnone", "nounwind":  # It touches no memory and raises no exception.
        incremented.attributes.add(attribute)
    builder.store(incremented, state.next)
