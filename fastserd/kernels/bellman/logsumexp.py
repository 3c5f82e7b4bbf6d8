"""Log-sum-exp over the rows of a dense matrix, for the public function `logsumexp`.

Short rows are transposed into tiles, so that the loops vectorise across rows. For a long row the
loops vectorise along the row.
"""

import numpy as np
from numba import prange

from ..jit.compile import allocating, kernel, uint
from ..jit.threads import SerialOrParallel
from ..simd.elementary import exp_nonpositive, larger, log1p_nonnegative, soft_maximum
from ..structure.rows import count_tasks, task_range

_TILE = 128  # how many rows, or entries of a long row, one vectorised loop handles
_MAX_SHORT_ROW = 48


@kernel
def _logsumexp_row(row: np.ndarray, scratch: np.ndarray) -> float:
    """Return log Σ exp of one row, which may hold inf or NaN. `scratch` is (3, _TILE)."""
    maxima, ones, small = scratch[0], scratch[1], scratch[2]
    width = min(row.size, _TILE)
    for i in range(uint(width)):
        maxima[i], ones[i], small[i] = -np.inf, 0.0, 0.0
    for start in range(0, row.size, width):
        for i in range(uint(min(width, row.size - start))):
            maxima[i] = larger(row[uint(start) + i], maxima[i])
    maximum = -np.inf
    for i in range(uint(width)):
        maximum = larger(maxima[i], maximum)
    if not np.isfinite(maximum):
        for value in row:
            if value != value:
                return np.nan
        return maximum
    for start in range(0, row.size, width):
        for i in range(uint(min(width, row.size - start))):
            # Terms equal to 1 are summed separately, so that a tiny remainder keeps its digits.
            term = exp_nonpositive(row[uint(start) + i] - maximum)
            one = 1.0 if term == 1.0 else 0.0
            ones[i] += one
            small[i] += term - one
    sum_of_ones, sum_of_small = -1.0, 0.0  # log1p adds the 1 back
    for i in range(uint(width)):
        sum_of_ones, sum_of_small = sum_of_ones + ones[i], sum_of_small + small[i]
    return maximum + log1p_nonnegative(sum_of_ones + sum_of_small)


@allocating
def _logsumexp_range(x: np.ndarray, out: np.ndarray, low: int, high: int) -> None:
    """Write log Σ exp of rows `low` to `high` - 1 of `x` to `out`."""
    width = x.shape[1]
    scratch = np.empty((3, _TILE))
    if width > _MAX_SHORT_ROW:
        for s in range(low, high):
            out[s] = _logsumexp_row(x[s], scratch)
        return
    tile = np.empty((width, _TILE))
    results, rest = np.empty(_TILE), scratch[1]
    for start in range(low, high, _TILE):
        n = min(_TILE, high - start)
        for a in range(uint(width)):
            for i in range(uint(n)):
                tile[a, i] = x[uint(start) + i, a]
        soft_maximum(tile, n, results, rest)
        for i in range(uint(n)):
            # A row whose maximum is infinite can give NaN here, and is then computed again.
            s = uint(start) + i
            out[s] = results[i] if results[i] == results[i] else _logsumexp_row(x[s], scratch)


@SerialOrParallel
def _logsumexp_all(x: np.ndarray, out: np.ndarray, tasks: int) -> None:
    for task in prange(tasks):
        low, high = task_range(task, tasks, x.shape[0])
        _logsumexp_range(x, out, low, high)


def logsumexp_rows(x: np.ndarray) -> np.ndarray:
    """Return log Σ exp over each row of `x` (n, width), where width is at least 1."""
    out = np.empty(x.shape[0])
    _logsumexp_all(2 * x.size, x, out, count_tasks(x.size, x.shape[0]))
    return out
