"""A hint to the processor to load memory early, for loops too busy for its own look-ahead."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload


@intrinsic
def _prefetch(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flags = [cgutils.int32_t(x) for x in (0, 2, 1)]  # to read, into the L2 cache, as data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(x.type for x in flags)])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, *flags])
        return context.get_dummy_value()

    return types.void(array, index), generate


def prefetch(array: np.ndarray, index: int) -> None:
    """Ask for `array.flat[index]`. It is never read, so the index may be out of range."""


@overload(prefetch, jit_options={"forceinline": True})
def _compiled(array, index):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
    return lambda array, index: _prefetch(array, index)
