"""Solving with the factors of a sparse LU for eight right-hand sides at once.

SuperLU takes them nearly one by one, and spends most of that time on reading the factors.
"""

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.prefetch import prefetch
from ..jit.threads import Twins
from ..simd.vectors import WIDTH, load, store
from ..structure.rows import task_range

_1, _16 = uint(1), uint(16)


@helper
def _eliminate(factor: tuple, j: int, scale: float, work: np.ndarray) -> None:
    """Scale row j, and take it off the others as column j of a CSC factor says."""
    (starts, rows, entries), x = factor, load(work, j) * scale
    for e in range(uint(starts[j]), uint(starts[j + _1])):
        store(work, uint(rows[e]), load(work, uint(rows[e])) - entries[e] * x)
    store(work, j, x)


@kernel
def _solve_some(
    lower: tuple,
    upper: tuple,
    pivots: np.ndarray,
    turns: tuple,
    b: np.ndarray,
    work: np.ndarray,
    first: int,
) -> None:
    n, width, stride = uint(pivots.size), uint(min(WIDTH, b.shape[1] - first)), uint(b.shape[1])
    for s in range(n):
        prefetch(b, (s + _16) * stride + uint(first) + width)
        store(work, uint(turns[0][s]), 0.0)
        for k in range(width):
            work[uint(turns[0][s]), k] = b[s, uint(first) + k]
    for j in range(n):
        _eliminate(lower, j, 1.0, work)
    for j in range(n):
        _eliminate(upper, n - _1 - j, 1 / pivots[n - _1 - j], work)
    for s in range(n):
        prefetch(b, (s + _16) * stride + uint(first) + width)
        for k in range(width):
            b[s, uint(first) + k] = work[uint(turns[1][s]), k]


@Twins
def solve_in_place(
    lower: tuple, upper: tuple, pivots: np.ndarray, turns: tuple, b: np.ndarray, work: np.ndarray
) -> None:
    """Replace b (S, n) by (L U)⁻¹ b. `turns` says which row, and which column, each state is.

    `work` is (tasks, S, 8).
    """
    for task in prange(len(work)):
        low, high = task_range(task, len(work), (b.shape[1] + WIDTH - 1) // WIDTH)
        for block in range(low, high):
            _solve_some(lower, upper, pivots, turns, b, work[task], np.int64(block) * WIDTH)
