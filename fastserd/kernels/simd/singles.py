"""Vectors of 16 float32, for the kernels in `kernels/levels`, in which each lane holds one state.

Besides the basic operations of `factory`, there are a gather from a small window, reductions over
the lanes, and exp and log in single precision.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ..jit.compile import helper
from ..jit.emit import INT32, emit_call, emit_is_nonzero, emit_variable
from ..jit.prefetch import L1_CACHE, emit_prefetch
from .factory import Simd

LANES = 16
WINDOW = 2 * LANES  # One AVX-512 instruction can gather from this many consecutive floats.
AHEAD = 24  # the usual prefetch distance of `stream`, in vectors
Singles = Any

_SIMD = Simd(np.float32, LANES)
load = _SIMD.load
store = _SIMD.store
splat = _SIMD.splat
maximum = _SIMD.maximum
absolute = _SIMD.absolute

_FLOATS = _SIMD.llvm_type
_INTS = ir.VectorType(INT32, LANES)
_BYTES = ir.VectorType(ir.IntType(8), LANES)
# The layout of a float32, and the bit pattern of √½.
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_SQRT_HALF_BITS = 0x3F3504F3
# Adding this to a float32 and subtracting it again rounds to the nearest integer.
_ROUND = 1.5 * 2**_MANTISSA_BITS


def _emit_stream(context: Any, builder: Any, array: Any, i: Any, ahead: Any) -> Any:
    emit_prefetch(builder, _SIMD.emit_address(builder, array.data, builder.add(i, ahead)), L1_CACHE)
    return _SIMD.emit_load(context, builder, array, i)


@_SIMD.operation(_emit_stream, of_array=True)
def stream(array: np.ndarray, i: int, ahead: int) -> Singles:
    """Return vector i of an array, and prefetch vector i + ahead.

    The processor's own prefetcher follows only a few sequential streams at a time.
    """
    return load(array, i)


def _has_avx512(context: Any) -> bool:
    """Return whether Numba is known to compile for AVX-512. Only its private API can tell."""
    try:
        return "+avx512f" in context.codegen().magic_tuple()[2]
    except (AttributeError, LookupError, TypeError):
        return False


def _emit_pick(context: Any, builder: Any, array: Any, base: Any, offsets: Any, i: Any) -> Any:
    window = builder.gep(array.data, [base])
    first_half = builder.load(_SIMD.emit_address(builder, window, INT32(0)), align=4)
    offsets_address = builder.gep(builder.bitcast(offsets.data, _BYTES.as_pointer()), [i])
    lane_offsets = builder.load(offsets_address, align=1)
    if _has_avx512(context):
        second_half = builder.load(_SIMD.emit_address(builder, window, INT32(1)), align=4)
        indices = builder.zext(lane_offsets, _INTS)
        permute = "llvm.x86.avx512.vpermi2var.ps.512"
        return emit_call(builder, permute, _FLOATS, first_half, indices, second_half)
    # Other processors read the lanes one by one. That is not needed if the offsets are 0, 1, 2 and
    # so on, as they mostly are on a grid.
    differs = builder.icmp_unsigned("!=", lane_offsets, _BYTES(list(range(LANES))))
    result = emit_variable(builder, first_half)
    with builder.if_then(emit_is_nonzero(builder, builder.bitcast(differs, ir.IntType(LANES)))):
        gathered = first_half
        first_offset = builder.bitcast(offsets_address, offsets.data.type)
        for lane in map(INT32, range(LANES)):
            offset = builder.load(builder.gep(first_offset, [lane]))
            value = builder.load(builder.gep(window, [builder.zext(offset, INT32)]))
            gathered = builder.insert_element(gathered, value, lane)
        builder.store(gathered, result)
    return builder.load(result)


@_SIMD.operation(_emit_pick, of_array=True)
def pick(array: np.ndarray, base: int, offsets: np.ndarray, i: int) -> Singles:
    """Gather and return `array[base + offsets[i]]`.

    `offsets` is (n, 16) uint8, with values below `WINDOW`. The whole window, from `base` to
    `base + WINDOW`, must lie inside the flat `array`.
    """
    return array[base : base + WINDOW].reshape(WINDOW)[offsets[i]]


def _emit_lane_sum(context: Any, builder: Any, x: Any) -> Any:
    name = f"llvm.vector.reduce.fadd.{_SIMD.llvm_suffix}"
    total = emit_call(builder, name, ir.FloatType(), ir.FloatType()(0), x)
    return builder.fpext(total, ir.DoubleType())


@_SIMD.operation(_emit_lane_sum, returns=types.float64)
def lane_sum(x: Singles) -> float:
    """Return the sum of the lanes."""
    return np.float64(x.sum())


def _emit_lane_max(context: Any, builder: Any, x: Any) -> Any:
    largest = emit_call(builder, f"llvm.vector.reduce.fmax.{_SIMD.llvm_suffix}", ir.FloatType(), x)
    return builder.fpext(largest, ir.DoubleType())


@_SIMD.operation(_emit_lane_max, returns=types.float64)
def lane_max(x: Singles) -> float:
    """Return the maximum of the lanes, ignoring those that are NaN."""
    return np.float64(np.fmax.reduce(x))


def _emit_power_of_two(context: Any, builder: Any, k: Any) -> Any:
    biased = builder.add(builder.fptosi(k, _INTS), _INTS([_EXPONENT_BIAS] * LANES))
    return builder.bitcast(builder.shl(biased, _INTS([_MANTISSA_BITS] * LANES)), _FLOATS)


@_SIMD.operation(_emit_power_of_two)
def _power_of_two(k: Singles) -> Singles:
    """Return 2ᵏ in each lane, for whole numbers k."""
    return np.exp2(k)


def _emit_nearest_exponent(context: Any, builder: Any, x: Any) -> Any:
    bits = builder.sub(builder.bitcast(x, _INTS), _INTS([_SQRT_HALF_BITS] * LANES))
    return builder.sitofp(builder.ashr(bits, _INTS([_MANTISSA_BITS] * LANES)), _FLOATS)


@_SIMD.operation(_emit_nearest_exponent)
def _nearest_exponent(x: Singles) -> Singles:
    """Return the whole number that is nearest to log₂ x, in each lane."""
    return np.rint(np.log2(x))


@helper
def exp(x: Singles) -> Singles:
    """Return exp(x) for x <= 0, but at least 2⁻⁴⁰, which keeps slow subnormals out of products.

    The argument is reduced to x = k ln 2 + r, and exp(r) is a polynomial of degree 6.
    """
    y = maximum(x * (1 / math.log(2)), -40.0)
    k = (y + _ROUND) - _ROUND
    r = (y - k) * math.log(2)
    tail = 1 / 6 + r * (1 / 24 + r * (1 / 119.4 + r * (1 / 718)))
    return _power_of_two(k) * (1.0 + r * (1.0 + r * (0.5 + r * tail)))


@helper
def log(x: Singles) -> Singles:
    """Return log(x) for finite x >= 1.

    With x = 2ᵏ (1 + s) / (1 - s), it is k ln 2 + 2 atanh(s), and atanh is a Taylor polynomial.
    """
    k = _nearest_exponent(x)
    s = (x - _power_of_two(k)) / (x + _power_of_two(k))
    z = s * s
    return k * math.log(2) + s * (2.0 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7))))


def aligned(vectors: int, make: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Return a flat array of `vectors` vectors, each on one cache line. `make` allocates it."""
    return _SIMD.align(make((vectors + 1) * LANES, np.float32))


def zeros(rows: int, vectors: int) -> np.ndarray:
    """Return aligned rows of zeros. Each has at least `vectors` vectors, and then one window."""
    # Rows that are a power of two apart evict each other from the cache, so the length is odd.
    vectors += WINDOW // LANES + (3 - vectors) % 8
    return aligned(rows * vectors, np.zeros).reshape(rows, -1)
