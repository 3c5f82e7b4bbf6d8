"""Log-sum-exp over the rows of a matrix."""

import numpy as np
from numba import prange

from ..jit.compile import allocating, kernel, uint
from ..jit.threads import Twins
from ..simd.elementary import exp_nonpositive, larger, log1p_nonnegative, soft_maximum
from ..structure.rows import count_tasks, task_range

_LANES = 128
_SHORT = 48


@kernel
def _long_row(row: np.ndarray, lanes: np.ndarray) -> float:
    """One row, of any values: the lanes run along it."""
    tops, ones, small = lanes[0], lanes[1], lanes[2]
    width = min(row.size, _LANES)
    for i in range(uint(width)):
        tops[i], ones[i], small[i] = -np.inf, 0.0, 0.0
    for start in range(0, row.size, width):
        for i in range(uint(min(width, row.size - start))):
            tops[i] = larger(row[uint(start) + i], tops[i])
    top = -np.inf
    for i in range(uint(width)):
        top = larger(tops[i], top)
    if not np.isfinite(top):
        for value in row:
            if value != value:
                return np.nan
        return top
    for start in range(0, row.size, width):
        for i in range(uint(min(width, row.size - start))):
            # The ones are counted apart, so that a remainder far below 1 keeps its digits.
            term = exp_nonpositive(row[uint(start) + i] - top)
            one = 1.0 if term == 1.0 else 0.0
            ones[i] += one
            small[i] += term - one
    whole, part = -1.0, 0.0
    for i in range(uint(width)):
        whole, part = whole + ones[i], part + small[i]
    return top + log1p_nonnegative(whole + part)


@allocating
def _some_rows(x: np.ndarray, out: np.ndarray, low: int, high: int) -> None:
    width, lanes = x.shape[1], np.empty((3, _LANES))
    if width > _SHORT:
        for s in range(low, high):
            out[s] = _long_row(x[s], lanes)
        return
    block, top, rest = np.empty((width, _LANES)), np.empty(_LANES), lanes[1]
    for start in range(low, high, _LANES):
        n = min(_LANES, high - start)
        for a in range(uint(width)):
            for i in range(uint(n)):
                block[a, i] = x[uint(start) + i, a]
        soft_maximum(block, n, top, rest)
        for i in range(uint(n)):
            # A row whose maximum is infinite can leave NaN here, and takes the careful way.
            s = uint(start) + i
            out[s] = top[i] if top[i] == top[i] else _long_row(x[s], lanes)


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
