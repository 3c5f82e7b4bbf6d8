"""Vectors of 4 float64, for straight-line code, which Numba does not vectorise.

A quad is an ordinary tuple, so a kernel can build one from any four numbers and index into it. It
becomes a SIMD vector only inside `multiply_add`.
"""

from typing import Any

import numpy as np
from numba import types

from ..jit.emit import INT32
from .factory import Simd

Quad = tuple[float, float, float, float]
_SIMD = Simd(np.float64, 4)
_QUAD_TYPE = types.UniTuple(types.float64, _SIMD.width)


def _emit_multiply_add(context: Any, builder: Any, a: Any, b: Any, c: Any) -> Any:
    result = builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])
    lanes = [builder.extract_element(result, INT32(lane)) for lane in range(_SIMD.width)]
    return context.make_tuple(builder, _QUAD_TYPE, lanes)


@_SIMD.operation(_emit_multiply_add, returns=_QUAD_TYPE)
def multiply_add(a: Quad, b: Quad, c: Quad) -> Quad:
    """Return a * b + c in each lane."""
    return a[0] * b[0] + c[0], a[1] * b[1] + c[1], a[2] * b[2] + c[2], a[3] * b[3] + c[3]
