"""The true residual of a linear system, in float64, which corrections in float32 are held to."""

import numpy as np
from numba import prange

from ..jit.compile import kernel, uint
from ..jit.threads import Twins
from ..simd.elementary import larger
from ..simd.singles import following
from ..structure.rows import count_tasks, task_range

_1 = uint(1)


@kernel
def _subtract_some(
    matrix: tuple, data: np.ndarray, b: np.ndarray, x: np.ndarray, out: np.ndarray, span: tuple
) -> tuple[float, float]:
    (indptr, indices, places), error, size, check = matrix, 0.0, 0.0, 0.0
    e = uint(indptr[span[0]])
    for s in range(uint(span[0]), uint(span[1])):
        left, end = b[s], uint(indptr[s + _1])
        while e < end:
            left -= data[uint(places[e]) if places.size else e] * x[uint(indices[e])]
            e = following(e)
        out[s], check = left, check + left
        error, size = larger(abs(left), error), larger(abs(x[s]), size)
    return error if np.isfinite(check) else np.inf, size


@Twins
def _subtract(
    matrix: tuple,
    data: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    sizes: np.ndarray,
) -> None:
    for task in prange(len(sizes)):
        span = task_range(task, len(sizes), b.size)
        sizes[task, 0], sizes[task, 1] = _subtract_some(matrix, data, b, x, out, span)


def subtract_product(
    matrix: tuple, data: np.ndarray, b: np.ndarray, x: np.ndarray, out: np.ndarray
) -> list[float]:
    """out = b - M x, for a CSR matrix of places in `data`. Returns max|out| and max|x|."""
    sizes = np.empty((count_tasks(data.size, b.size), 2))
    _subtract(2 * data.size, matrix, data, b, x, out, sizes)
    return sizes.max(axis=0).tolist()
