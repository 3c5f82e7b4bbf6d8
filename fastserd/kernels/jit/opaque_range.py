"""The iterator behind `loops.run`. Defining an iterator needs Numba's private API."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from .emit import emit_opaque_increment, emit_unpack, emit_variable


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
        limit = context.cast(builder, arguments[1], signature.args[1], types.uint64)
        address = emit_variable(builder, first)
        state = ir.LiteralStructType([address.type, limit.type])(ir.Undefined)
        return builder.insert_value(builder.insert_value(state, address, 0), limit, 1)

    return _OPAQUE_RANGE(start, stop), generate


@lower_builtin("getiter", _OpaqueRangeType)
def _lower_getiter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return arguments[0]


@lower_builtin("iternext", _OpaqueRangeType)
@iternext_impl(RefType.UNTRACKED)
def _lower_next(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    address, limit = emit_unpack(builder, arguments[0])
    counter = builder.load(address)
    result.set_valid(builder.icmp_unsigned("<", counter, limit))
    result.yield_(counter)
    incremented = emit_opaque_increment(builder, counter)
    for attribute in "readnone", "nounwind":  # It touches no memory and raises no exception.
        incremented.attributes.add(attribute)
    builder.store(incremented, address)
