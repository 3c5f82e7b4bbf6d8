"""Log-sum-exp over the rows of a matrix."""

import numpy as np
from numba import prange

from .compile import Twins, allocating, kernel, reduction, uint
from .lanes import exp_nonpositive, log1p_nonnegative, soft_maximum
from .rows import count_tasks, task_range

_LANES = 128
_SHORT = 48


@reduction
def _sum_exp(row: np.ndarray, top: float) -> tuple[float, float]:
    # The ones are counted apart, so that a remainder far below one keeps its digits.
    ones = small = 0.0
    for i in range(uint(row.size)):
        term = exp_nonpositive(row[i] - top)
        ones += 1.0 if term == 1.0 else 0.0
        small += 0.0 if term == 1.0 else term
    return ones, small


@kernel
def _long_row(row: np.ndarray) -> float:
    """One row, of any values: the exponentials run along it."""
    a = b = c = d = row[row.size - 1]
    for i in range(uint(0), uint(row.size & ~3), uint(4)):
        a, b = max(a, row[i]), max(b, row[i + uint(1)])
        c, d = max(c, row[i + uint(2)]), max(d, row[i + uint(3)])
    for j in range(row.size & ~3, row.size):
        a = max(a, row[j])
    top = max(max(a, b), max(c, d))
    if not np.isfinite(top):
        for value in row:
            if value != value:
                return np.nan
        return top
    ones = small = 0.0
    for start in range(0, row.size, 4096):  # short sums keep the rounding error small
        more_ones, more_small = _sum_exp(row[start : start + 4096], top)
        ones += more_ones
        small += more_small
    return top + log1p_nonnegative((ones - 1.0) + small)


@allocating
def _some_rows(x: np.ndarray, out: np.ndarray, low: int, high: int) -> None:
    width = x.shape[1]
    if width > _SHORT:
        for s in range(low, high):
            out[s] = _long_row(x[s])
        return
    block, top, rest = np.empty((width, _LANES)), np.empty(_LANES), np.empty(_LANES)
    for start in range(low, high, _LANES):
        n = min(_LANES, high - start)
        for a in range(uint(width)):
            for i in range(uint(n)):
                block[a, i] = x[uint(start) + i, a]
        soft_maximum(block, n, top, rest)
        for i in range(uint(n)):
            # A row whose maximum is infinite leaves NaN here, and takes the careful way.
            s = uint(start) + i
            out[s] = top[i] if rest[i] == rest[i] else _long_row(x[s])


@Twins
def _all_rows(x: np.ndarray, out: np.ndarray, tasks: int) -> None:
    for task in prange(tasks):
        low, high = task_range(task, tasks, x.shape[0])
        _some_rows(x, out, low, high)


def logsumexp_rows(x: np.ndarray) -> np.ndarray:
    """log Σ exp over each row of x (n, width >= 1)."""
    out = np.empty(x.shape[0])
    _all_rows(2 * x.size, x, out, count_tasks(x.size, x.shape[0]))
    return out
