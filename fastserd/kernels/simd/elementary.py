"""exp, log and log-sum-exp in float64, written as plain arithmetic so that loops vectorise.

Numba would call the C library for each `exp` and `log`, one value at a time, which is five times
as slow. The functions here use argument reduction and a polynomial instead.
"""

import math

import numpy as np

from ..jit.compile import helper, kernel, uint

_LOG2_E = 1 / math.log(2)
# ln 2 in two parts (Cody and Waite's reduction). A small integer times the first part is exact.
_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.4286068203094173e-06
# Adding this to a float leaves the nearest integer in the low bits of the sum.
_ROUND = 1.5 * 2.0**52
# The bit patterns of `_ROUND`, of √½ and of 1, and the mask of a float's exponent bits.
_ROUND_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000
_EXPONENT_MASK = 0x7FF0000000000000
# At this argument of exp, the factor 2ᵏ has exponent bits of zero, so the result is exactly zero.
_UNDERFLOW = -1023 * math.log(2)
# The coefficients of two Chebyshev approximations, both accurate to 2e-17. The first is of
# (exp(r) - 1 - r) / r² in powers of r, for |r| <= ln(2) / 2.
_EXP_COEFFICIENTS = (
    0.5000000000000001, 0.16666666666666669, 0.04166666666662413, 0.008333333333330062,
    0.0013888888917213717, 0.00019841269863053618, 2.4801521295954376e-05,
    2.7557268459997064e-06, 2.7620088445409746e-07, 2.510038549551032e-08,
)  # fmt: skip
# The second is of (2 atanh(s) - 2 s) / s³ in powers of s², for |s| <= 0.1716.
_ATANH_COEFFICIENTS = (
    0.666666666666667, 0.3999999999989945, 0.28571428626001427, 0.22222211130560726,
    0.18182889433757515, 0.15331711346672997, 0.14616576421644387,
)  # fmt: skip


@helper
def larger(a: float, b: float) -> float:
    """Return max(a, b) in one instruction. If either is NaN, return `b`."""
    return a if a > b else b


@helper
def smaller(a: float, b: float) -> float:
    """Return min(a, b) in one instruction. If either is NaN, return `b`."""
    return a if a < b else b


@helper
def exp_nonpositive(x: float) -> float:
    """Return exp(x) for x <= 0. The result is zero below about -709, and NaN for NaN."""
    # Reduce the argument: x = k ln 2 + r with a whole number k, so that exp(x) = 2ᵏ exp(r).
    x = larger(_UNDERFLOW, x)
    shifted = x * _LOG2_E + (_ROUND + 1023)
    k = shifted - (_ROUND + 1023)
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    # The even and odd terms are summed separately, because the processor can overlap two short
    # chains of dependent operations but not one long chain.
    c = _EXP_COEFFICIENTS
    z = r * r
    even = c[0] + z * (c[2] + z * (c[4] + z * (c[6] + z * c[8])))
    odd = c[1] + z * (c[3] + z * (c[5] + z * (c[7] + z * c[9])))
    two_to_k = np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64)
    return two_to_k + two_to_k * (r + z * (even + r * odd))


@helper
def log1p_nonnegative(x: float) -> float:
    """Return log(1 + x) for finite x >= 0, and NaN for NaN."""
    # Reduce the argument: 1 + x = 2ᵏ (1 + s) / (1 - s), so that log(1 + x) = k ln 2 + 2 atanh(s).
    bits = np.float64(1.0 + x).view(np.int64)
    exponent_bits = (bits - _SQRT_HALF_BITS) & _EXPONENT_MASK
    k = np.int64(((exponent_bits >> 52) & 0x7FF) + _ROUND_BITS).view(np.float64) - _ROUND
    two_to_k = np.int64(exponent_bits + _ONE_BITS).view(np.float64)
    # s is computed from x and not from the rounded 1 + x, so that a small x keeps its digits.
    s = (x + (1.0 - two_to_k)) / (x + (1.0 + two_to_k))
    c = _ATANH_COEFFICIENTS
    z = s * s
    w = z * z
    even = c[0] + w * (c[2] + w * (c[4] + w * c[6]))
    odd = c[1] + w * (c[3] + w * c[5])
    return k * math.log(2) + (2.0 * s + s * z * (even + z * odd))


@helper
def _sort_pair(best: float, value: float) -> tuple[float, float]:
    """Return the larger and the smaller of two numbers. A NaN survives in one of the results."""
    return larger(value, best), smaller(best, value)


@kernel
def soft_maximum(x: np.ndarray, n: int, out: np.ndarray, remainder: np.ndarray) -> None:
    """Write the log-sum-exp (Eq. 3) of each of the first `n` columns of x to `out`.

    x is (A, columns) and is overwritten. `out` and the scratch array `remainder` are (columns,).
    The result is NaN for a column that has a NaN, two entries of inf, or only entries of -inf.
    """
    # The result is max + log1p(Σ exp(other - max)). Taking the maximum out of the sum saves one
    # exponential, and a remainder that is far below 1 keeps its digits.
    n_rows = uint(x.shape[0])
    n_leading = n_rows - uint(4) if n_rows > 4 else n_rows
    for i in range(uint(n)):
        out[i], remainder[i] = x[0, i], 0.0
    for a in range(uint(1), n_leading):
        for i in range(uint(n)):
            out[i], x[a, i] = _sort_pair(out[i], x[a, i])
    if n_leading < n_rows:  # The last four rows stay in registers, and their exponentials overlap.
        last = x[n_leading:]
        for i in range(uint(n)):
            best, b = _sort_pair(out[i], last[0, i])
            best, c = _sort_pair(best, last[1, i])
            best, d = _sort_pair(best, last[2, i])
            best, e = _sort_pair(best, last[3, i])
            first_pair = exp_nonpositive(b - best) + exp_nonpositive(c - best)
            second_pair = exp_nonpositive(d - best) + exp_nonpositive(e - best)
            out[i], remainder[i] = best, first_pair + second_pair
    for a in range(uint(1), n_leading):
        for i in range(uint(n)):
            remainder[i] += exp_nonpositive(x[a, i] - out[i])
    for i in range(uint(n)):
        out[i] += log1p_nonnegative(remainder[i])


@kernel
def soft_choice(x: np.ndarray, n: int, out: np.ndarray, scale: np.ndarray) -> None:
    """Compute the log-sum-exp (Eq. 3) and softmax (Eq. 5) of each of the first `n` columns of x.

    x is (A, columns), and `out` and `scale` are (columns,). The log-sum-exp is written to `out`.
    x and `scale` are overwritten so that `x * scale` is the softmax.
    """
    for i in range(uint(n)):
        out[i], scale[i] = x[0, i], 0.0
    for a in range(uint(1), uint(x.shape[0])):
        for i in range(uint(n)):
            out[i] = larger(x[a, i], out[i])
    for a in range(uint(x.shape[0])):
        for i in range(uint(n)):
            x[a, i] = weight = exp_nonpositive(x[a, i] - out[i])
            scale[i] += weight
    for i in range(uint(n)):
        out[i] += log1p_nonnegative(scale[i] - 1.0)
        scale[i] = 1.0 / scale[i]
