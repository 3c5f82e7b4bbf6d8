"""exp, log and log-sum-exp written as arithmetic, so that loops over them vectorise.

Numba calls libm for each `exp` and `log`, one value at a time, which is five times as slow.
"""

import math

import numpy as np

from .compile import helper, kernel, uint

_LOG2_E = 1 / math.log(2)
# ln 2 in two parts: a small integer times the first is exact.
_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.4286068203094173e-06
# Adding this leaves the nearest integer in the low bits of a float.
_ROUND = 1.5 * 2.0**52
_ROUND_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP = tuple(1 / math.factorial(n) for n in range(14))
_ATANH = tuple(2 / n for n in range(3, 23, 2))


@helper
def exp_nonpositive(x: float) -> float:
    """exp(x) for x <= 0; zero where that would be subnormal, and NaN for NaN."""
    shifted = max(x, -708.0) * _LOG2_E + _ROUND
    k = shifted - _ROUND
    r = (max(x, -708.0) - k * _LN2_HIGH) - k * _LN2_LOW
    # Even and odd terms apart: two short chains keep the pipeline fuller than one long one.
    c, z = _EXP, r * r
    even = c[2] + z * (c[4] + z * (c[6] + z * (c[8] + z * (c[10] + z * c[12]))))
    odd = c[3] + z * (c[5] + z * (c[7] + z * (c[9] + z * (c[11] + z * c[13]))))
    series = 1.0 + (r + z * (even + r * odd))
    two_to_k = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return series * two_to_k if x >= -708.0 else (0.0 if x < -708.0 else x)


@helper
def log1p_nonnegative(x: float) -> float:
    """log(1 + x) for finite x >= 0."""
    whole = 1.0 + x
    bits = np.float64(whole).view(np.int64)
    power = ((bits - _SQRT_HALF_BITS) >> 52) & 0x7FF
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    k = np.int64(power + _ROUND_BITS).view(np.float64) - _ROUND
    s = (mantissa - 1.0) / (mantissa + 1.0)
    c, z = _ATANH, s * s
    w = z * z
    even = c[0] + w * (c[2] + w * (c[4] + w * (c[6] + w * c[8])))
    odd = c[1] + w * (c[3] + w * (c[5] + w * (c[7] + w * c[9])))
    lost = (x - (whole - 1.0)) / whole
    return k * _LN2_HIGH + (2.0 * s + (s * z * (even + z * odd) + (k * _LN2_LOW + lost)))


@kernel
def soft_maximum(x: np.ndarray, n: int, top: np.ndarray, rest: np.ndarray) -> None:
    """Eq. 3 down each of the first `n` columns of x (A, lanes), whose maxima must be finite.

    Leaves the log-sum-exp in `top`. x becomes exp(x - max), and `rest` its sum less one.
    """
    for i in range(uint(n)):
        top[i] = x[0, i]
        rest[i] = 0.0
    for a in range(uint(1), uint(x.shape[0])):
        for i in range(uint(n)):
            top[i] = max(top[i], x[a, i])
    for a in range(uint(x.shape[0])):
        for i in range(uint(n)):
            x[a, i] = exp_nonpositive(x[a, i] - top[i])
    # The ones are summed apart, so that a remainder far below one keeps its digits.
    for a in range(uint(x.shape[0])):
        for i in range(uint(n)):
            rest[i] += 1.0 if x[a, i] == 1.0 else 0.0
    for i in range(uint(n)):
        rest[i] -= 1.0
    for a in range(uint(x.shape[0])):
        for i in range(uint(n)):
            rest[i] += 0.0 if x[a, i] == 1.0 else x[a, i]
    for i in range(uint(n)):
        top[i] += log1p_nonnegative(rest[i])
