"""Arithmetic on four floats at once, for straight-line code, which Numba does not vectorise.

A quad is a tuple. Each function here is plain Python, with a vector instruction in its place
when it is compiled.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

Quad = tuple[float, float, float, float]
_QUAD = types.UniTuple(types.float64, 4)


def _vector(builder: Any, quad: Any) -> Any:
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), 4), ir.Undefined)
    for i in range(4):
        vector = builder.insert_element(vector, builder.extract_value(quad, i), ir.IntType(32)(i))
    return vector


@intrinsic
def _multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, quads: Any) -> Any:
        a, b, c = (_vector(builder, quad) for quad in quads)
        result = builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])
        lanes = [builder.extract_element(result, ir.IntType(32)(i)) for i in range(4)]
        return context.make_tuple(builder, _QUAD, lanes)

    return _QUAD(_QUAD, _QUAD, _QUAD), generate


def multiply_add(a: Quad, b: Quad, c: Quad) -> Quad:
    """a * b + c, lane by lane."""
    return a[0] * b[0] + c[0], a[1] * b[1] + c[1], a[2] * b[2] + c[2], a[3] * b[3] + c[3]


@overload(multiply_add, jit_options={"forceinline": True})
def _compiled(a, b, c):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
    return lambda a, b, c: _multiply_add(a, b, c)
