"""Loop counters that stop the compiler from unrolling a loop.

Many loops in the kernels have only a few iterations, such as one for each action of a state. LLVM
would unroll them eightfold, and the unrolled code spends more time choosing an entry point than it
saves. The counters here pass through an empty assembly instruction. That hides their stride, and
so the number of iterations, from the compiler.

`run` is for `for` loops, and `following` is for `while` loops.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import lower_builtin, register_jitable, type_callable

from .emit import emit_opaque_increment

try:
    from .opaque_range import run
except Exception:  # Numba has changed its private API. A plain range is slower, but equal.

    @register_jitable
    def run(start: Any, stop: Any) -> range:
        """Return `range(start, stop)` over uint64."""
        return range(np.uint64(start), np.uint64(stop))


def following(i: int) -> int:
    """Return i + 1. In compiled code it is a uint64 whose value is hidden from the compiler."""
    return i + 1


@type_callable(following)
def _type_following(typing_context: Any) -> Any:
    return lambda i: types.uint64


@lower_builtin(following, types.Integer)
def _lower_following(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    counter = context.cast(builder, arguments[0], signature.args[0], types.intp)
    return emit_opaque_increment(builder, counter)
