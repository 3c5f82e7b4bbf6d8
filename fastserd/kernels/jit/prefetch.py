"""Software prefetching: a hint to the processor to load memory before a kernel reads it.

It helps in loops whose reads the processor's own prefetcher cannot predict or keep up with.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from .emit import INT32, emit_call

# Values of the "locality" argument of `llvm.prefetch`, by the cache that they load into.
L1_CACHE, L2_CACHE = 3, 2
_FOR_READING, _DATA_CACHE = 0, 1


def emit_prefetch(builder: Any, pointer: Any, cache: int) -> None:
    """Emit the instruction that prefetches `pointer` into `L1_CACHE` or `L2_CACHE`."""
    address = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    flags = map(INT32, (_FOR_READING, cache, _DATA_CACHE))
    emit_call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *flags)


def prefetch(array: np.ndarray, index: int) -> None:
    """Ask the processor to load `array.flat[index]` into its L2 cache.

    The entry is never read, so the index may be out of range. In plain Python this does nothing.
    """


@type_callable(prefetch)
def _type_prefetch(typing_context: Any) -> Any:
    return lambda array, index: types.none


@lower_builtin(prefetch, types.Array, types.Integer)
def _lower_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    emit_prefetch(builder, builder.gep(data, [arguments[1]]), L2_CACHE)
    return context.get_dummy_value()
