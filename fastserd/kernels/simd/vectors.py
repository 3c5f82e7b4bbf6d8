"""Vectors of 8 float64, for kernels that work on eight problems at once, one in each lane.

A loop over eight problems would cost Numba more to set up than to run. Row i of a C-contiguous
array (n, 8) is a vector. A set of lanes is a mask: an integer whose bit k stands for lane k.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ..jit.emit import emit_bounds_check, emit_unpack, emit_variable
from .factory import Simd

WIDTH = 8
ALL = 2**WIDTH - 1  # the mask of all lanes
Vector = Any

_SIMD = Simd(np.float64, WIDTH)
load = _SIMD.load
store = _SIMD.store
splat = _SIMD.splat
maximum = _SIMD.maximum
absolute = _SIMD.absolute
align = _SIMD.align

_LANE_BITS = 1 << np.arange(WIDTH)


def _emit_above(context: Any, builder: Any, a: Any, b: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(WIDTH))
    return builder.zext(mask, ir.IntType(64))


@_SIMD.operation(_emit_above, returns=types.int64)
def above(a: Vector, b: Vector) -> int:
    """Return the mask of the lanes in which a > b. A lane with a NaN is not in the mask."""
    return int((_LANE_BITS * (a > b)).sum())


def _emit_where(context: Any, builder: Any, mask: Any, a: Any, b: Any) -> Any:
    byte = builder.trunc(mask, ir.IntType(WIDTH))
    return builder.select(builder.bitcast(byte, ir.VectorType(ir.IntType(1), WIDTH)), a, b)


@_SIMD.operation(_emit_where)
def where(mask: int, a: Vector, b: Vector) -> Vector:
    """Return `a` in the lanes of the mask, and `b` in the other lanes."""
    return np.where(mask & _LANE_BITS, a, b)


def _emit_fetch(context: Any, builder: Any, array: Any, row: Any) -> Any:
    n_rows, n_columns = emit_unpack(builder, array.shape)
    emit_bounds_check(context, builder, row, n_rows)
    result = emit_variable(builder, _SIMD.llvm_type(None))
    is_shared = builder.icmp_signed("==", n_columns, n_columns.type(1))
    with builder.if_else(is_shared) as (if_shared, otherwise):
        with if_shared:
            number = builder.load(builder.gep(array.data, [row]))
            builder.store(_SIMD.emit_operand(context, builder, number, types.float64), result)
        with otherwise:
            builder.store(_SIMD.emit_load(context, builder, array, row), result)
    return builder.load(result)


@_SIMD.operation(_emit_fetch, of_array=True)
def fetch(array: np.ndarray, row: int) -> Vector:
    """Return a row of an array (n, 8), or of an array (n, 1) whose values all lanes share."""
    return np.full(WIDTH, array[row])
