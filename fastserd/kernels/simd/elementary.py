"""exp, log and log-sum-exp written as arithmetic, so that loops over them vectorise.

Numba calls libm for each `exp` and `log`, one value at a time, which is five times as slow.
"""

import math

import numpy as np

from ..jit.compile import helper, kernel, uint

_LOG2_E = 1 / math.log(2)
# ln 2 in two parts: a small integer times the first is exact.
_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.4286068203094173e-06
# Adding this leaves the nearest integer in the low bits of a float.
_ROUND = 1.5 * 2.0**52
_ROUND_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
# Here the power of two has the exponent bits of zero.
_UNDERFLOW = -1023 * math.log(2)
# Chebyshev fits, good to 2e-17: of (exp(r) - 1 - r) / r² for |r| <= ln(2) / 2, and of
# (2 atanh(s) - 2 s) / s³ in powers of s² for |s| <= 0.1716.
_EXP = (
    0.5000000000000001, 0.16666666666666669, 0.04166666666662413, 0.008333333333330062,
    0.0013888888917213717, 0.00019841269863053618, 2.4801521295954376e-05,
    2.7557268459997064e-06, 2.7620088445409746e-07, 2.510038549551032e-08,
)  # fmt: skip
_ATANH = (
    0.666666666666667, 0.3999999999989945, 0.28571428626001427, 0.22222211130560726,
    0.18182889433757515, 0.15331711346672997, 0.14616576421644387,
)  # fmt: skip


@helper
def larger(a: float, b: float) -> float:
    """max(a, b) in one instruction. If either is NaN, it is `b`."""
    return a if a > b else b


@helper
def smaller(a: float, b: float) -> float:
    """min(a, b) in one instruction. If either is NaN, it is `b`."""
    return a if a < b else b


@helper
def exp_nonpositive(x: float) -> float:
    """exp(x) for x <= 0; zero below about -709, and NaN for NaN."""
    x = larger(_UNDERFLOW, x)
    shifted = x * _LOG2_E + (_ROUND + 1023)
    k = shifted - (_ROUND + 1023)
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    # Even and odd terms apart: two short chains keep the pipeline fuller than one long one.
    c, z = _EXP, r * r
    even = c[0] + z * (c[2] + z * (c[4] + z * (c[6] + z * c[8])))
    odd = c[1] + z * (c[3] + z * (c[5] + z * (c[7] + z * c[9])))
    two_to_k = np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64)
    return two_to_k + two_to_k * (r + z * (even + r * odd))


@helper
def log1p_nonnegative(x: float) -> float:
    """log(1 + x) for finite x >= 0, and NaN for NaN."""
    bits = np.float64(1.0 + x).view(np.int64)
    power = (bits - _SQRT_HALF_BITS) & 0x7FF0000000000000
    k = np.int64(((power >> 52) & 0x7FF) + _ROUND_BITS).view(np.float64) - _ROUND
    # 1 + x = 2ᵏ (1 + s) / (1 - s). Taken from x and not from 1 + x, s keeps a small x's digits.
    two_to_k = np.int64(power + 0x3FF0000000000000).view(np.float64)
    s = (x + (1.0 - two_to_k)) / (x + (1.0 + two_to_k))
    c, z = _ATANH, s * s
    w = z * z
    even = c[0] + w * (c[2] + w * (c[4] + w * c[6]))
    odd = c[1] + w * (c[3] + w * c[5])
    return k * math.log(2) + (2.0 * s + s * z * (even + z * odd))


@helper
def _sift(best: float, value: float) -> tuple[float, float]:
    """The larger and the smaller. A NaN stays in one of them."""
    return larger(value, best), smaller(best, value)


@kernel
def soft_maximum(x: np.ndarray, n: int, top: np.ndarray, rest: np.ndarray) -> None:
    """Eq. 3 down each of the first `n` columns of x (A, lanes), into `top`. It spoils x.

    A column with a NaN, two inf or nothing above -inf gives NaN.
    """
    # Sifting the largest out saves its exponential, and a remainder far below 1 keeps its digits.
    rows = uint(x.shape[0])
    singles = rows - uint(4) if rows > 4 else rows
    for i in range(uint(n)):
        top[i], rest[i] = x[0, i], 0.0
    for a in range(uint(1), singles):
        for i in range(uint(n)):
            top[i], x[a, i] = _sift(top[i], x[a, i])
    if singles < rows:  # the last four in registers, where their chains of arithmetic overlap
        last = x[singles:]
        for i in range(uint(n)):
            best, b = _sift(top[i], last[0, i])
            best, c = _sift(best, last[1, i])
            best, d = _sift(best, last[2, i])
            best, e = _sift(best, last[3, i])
            pair = exp_nonpositive(b - best) + exp_nonpositive(c - best)
            top[i], rest[i] = best, pair + (exp_nonpositive(d - best) + exp_nonpositive(e - best))
    for a in range(uint(1), singles):
        for i in range(uint(n)):
            rest[i] += exp_nonpositive(x[a, i] - top[i])
    for i in range(uint(n)):
        top[i] += log1p_nonnegative(rest[i])


@kernel
def soft_choice(x: np.ndarray, n: int, top: np.ndarray, scale: np.ndarray) -> None:
    """The same, leaving x * `scale` as the softmax of each column (Eq. 5)."""
    for i in range(uint(n)):
        top[i], scale[i] = x[0, i], 0.0
    for a in range(uint(1), uint(x.shape[0])):
        for i in range(uint(n)):
            top[i] = larger(x[a, i], top[i])
    for a in range(uint(x.shape[0])):
        for i in range(uint(n)):
            x[a, i] = weight = exp_nonpositive(x[a, i] - top[i])
            scale[i] += weight
    for i in range(uint(n)):
        top[i] += log1p_nonnegative(scale[i] - 1.0)
        scale[i] = 1.0 / scale[i]
