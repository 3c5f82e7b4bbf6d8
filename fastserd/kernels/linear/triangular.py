"""Forward and back substitution with sparse LU factors, for eight right-hand sides at once.

SuperLU solves for them almost one by one, and spends most of that time reading the factors. Here
each SIMD lane holds one right-hand side, so the factors are read once for all eight.
"""

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.prefetch import prefetch
from ..jit.threads import SerialOrParallel
from ..simd.vectors import WIDTH, load, store
from ..structure.rows import task_range

_1, _16 = uint(1), uint(16)


@helper
def _eliminate(factor: tuple, j: int, scale: float, work: np.ndarray) -> None:
    """Scale row j of `work`, and subtract its multiples given by column j of a CSC factor."""
    starts, rows, entries = factor
    x = load(work, j) * scale
    for e in range(uint(starts[j]), uint(starts[j + _1])):
        store(work, uint(rows[e]), load(work, uint(rows[e])) - entries[e] * x)
    store(work, j, x)


@kernel
def _solve_columns(
    lower: tuple,
    upper: tuple,
    pivots: np.ndarray,
    permutations: tuple,
    b: np.ndarray,
    work: np.ndarray,
    first: int,
) -> None:
    """Solve in place for up to eight columns of `b`, from column `first` on. `work` is (S, 8)."""
    row_of, column_of = permutations
    n, stride = uint(pivots.size), uint(b.shape[1])
    width = uint(min(WIDTH, b.shape[1] - first))
    for s in range(n):
        prefetch(b, (s + _16) * stride + uint(first) + width)
        store(work, uint(row_of[s]), 0.0)
        for k in range(width):
            work[uint(row_of[s]), k] = b[s, uint(first) + k]
    for j in range(n):
        _eliminate(lower, j, 1.0, work)
    for j in range(n):
        _eliminate(upper, n - _1 - j, 1 / pivots[n - _1 - j], work)
    for s in range(n):
        prefetch(b, (s + _16) * stride + uint(first) + width)
        for k in range(width):
            b[s, uint(first) + k] = work[uint(column_of[s]), k]


@SerialOrParallel
def solve_in_place(
    lower: tuple,
    upper: tuple,
    pivots: np.ndarray,
    permutations: tuple,
    b: np.ndarray,
    work: np.ndarray,
) -> None:
    """Replace `b` (S, n) by (L U)⁻¹ b.

    `lower` and `upper` are CSC matrices (indptr, indices, data), and `pivots` is the diagonal of U.
    `permutations` holds each state's row and each state's column in the factors. `work` is work
    space (tasks, S, 8).
    """
    for task in prange(len(work)):
        low, high = task_range(task, len(work), (b.shape[1] + WIDTH - 1) // WIDTH)
        for block in range(low, high):
            _solve_columns(
                lower, upper, pivots, permutations, b, work[task], np.int64(block) * WIDTH
            )
