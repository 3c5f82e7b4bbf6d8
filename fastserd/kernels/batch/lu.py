"""An LU in lanes of M = (1 + damping) I - γ P_π, which may be incomplete.

The pattern is made symmetric. A state's entries are those that join it to later states: one in
U and its mirror in L, so that exchanging the two transposes everything. Entries are stored
without their minus sign: U's, then L's, and in a matrix then the chances of staying and a zero.
The factors are (D - L) D⁻¹ (D - U). Incomplete ones change only the pivots D.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compile import helper, kernel, uint
from ..simd.vectors import Vector, load, maximum, run, splat, store

_1, _2, _3, _4 = uint(1), uint(2), uint(3), uint(4)


class Triangle(NamedTuple):
    """A strict upper triangle, in rows that are sorted by step. All arrays are uint32."""

    order: np.ndarray  # the state that is eliminated at each step
    starts: np.ndarray  # of each step's entries
    columns: np.ndarray  # their states
    # The rest is empty unless the triangle is complete, which is to hold all fill.
    sources: np.ndarray  # of each entry of U and then of L, in the matrix
    above_starts: np.ndarray  # of the entries in each step's column
    above_steps: np.ndarray  # their rows
    above_entries: np.ndarray  # their numbers
    above_fours: np.ndarray  # 1 where the next four such rows go on through the same columns


@kernel
def trace_fill(
    indptr: np.ndarray, indices: np.ndarray, limit: int, work: np.ndarray, steps: np.ndarray
) -> int:
    """The entries of the complete U for a symmetric CSR pattern, or more than `limit`.

    Column i holds the rows on the elimination tree's paths from i's neighbours up to i. They go
    to `steps` as far as there is room. `work` is (4, S): each column's end goes to its first row,
    and to its second each state's step in an order that keeps every subtree together.
    """
    ends, turns, parent, visitor, count = work[0], work[1], work[2], work[3], 0
    for i in range(ends.size):
        parent[i], visitor[i], turns[i] = -1, i, 1
        for e in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[e])
            while j < i and visitor[j] != i:
                if parent[j] < 0:
                    parent[j], turns[i] = i, turns[i] + turns[j]  # for now, the subtree's size
                if count < steps.size:
                    steps[count] = j
                visitor[j], j, count = i, parent[j], count + 1
        ends[i] = count
        if count > limit:
            return count
    free, last_free = visitor, ends.size - 1
    for i in range(ends.size - 1, -1, -1):
        if parent[i] < 0:
            turns[i], last_free = last_free, last_free - turns[i]
        else:
            turns[i], free[parent[i]] = free[parent[i]], free[parent[i]] - turns[i]
        free[i] = turns[i] - 1
    return count


@helper
def _multipliers(
    part: Triangle, factors: np.ndarray, pivots: np.ndarray, i: int
) -> tuple[int, Vector, Vector]:
    """For an entry above the diagonal: its number, and its L and its U over its row's pivot."""
    at, scale = uint(part.above_entries[i]), load(pivots, part.order[part.above_steps[i]])
    return at, scale * load(factors, uint(part.columns.size) + at), scale * load(factors, at)


@kernel
def _eliminate(
    part: Triangle, factors: np.ndarray, pivots: np.ndarray, marks: np.ndarray, step: int
) -> None:
    """Add the earlier steps to one row of U and its column of L, whose entries are in `marks`."""
    upper, lower, i = factors, factors[part.columns.size :], uint(part.above_starts[step])
    while i < part.above_starts[step + _1]:
        a, left_a, up_a = _multipliers(part, factors, pivots, i)
        count = uint(part.starts[part.above_steps[i] + _1]) - a
        if not part.above_fours[i]:
            for k in run(1, count):
                e = marks[part.columns[a + k]]
                store(upper, e, load(upper, e) + left_a * load(upper, a + k))
                store(lower, e, load(lower, e) + up_a * load(lower, a + k))
            i += _1
            continue
        b, left_b, up_b = _multipliers(part, factors, pivots, i + _1)
        c, left_c, up_c = _multipliers(part, factors, pivots, i + _2)
        d, left_d, up_d = _multipliers(part, factors, pivots, i + _3)
        for k in run(1, count):
            e = marks[part.columns[a + k]]
            u = load(upper, e) + left_a * load(upper, a + k) + left_b * load(upper, b + k)
            store(upper, e, u + left_c * load(upper, c + k) + left_d * load(upper, d + k))
            u = load(lower, e) + up_a * load(lower, a + k) + up_b * load(lower, b + k)
            store(lower, e, u + up_c * load(lower, c + k) + up_d * load(lower, d + k))
        i += _4


@kernel
def factor(
    part: Triangle,
    matrix: np.ndarray,
    damping: float,
    factors: np.ndarray,
    pivots: np.ndarray,
    marks: np.ndarray,
) -> None:
    """Put one over each pivot in `pivots`, and for a complete triangle U and L in `factors`."""
    n, lower = uint(part.order.size), uint(part.columns.size)
    staying = uint(matrix.shape[0]) - _1 - n
    for s in run(0, n):
        store(pivots, s, (1.0 + damping) - load(matrix, staying + s))
    for step in run(0, n):
        s, low, high = part.order[step], part.starts[step], part.starts[step + _1]
        if part.sources.size:
            for e in run(low, high):
                marks[part.columns[e]] = e
                store(factors, e, load(matrix, part.sources[e]))
                store(factors, lower + e, load(matrix, part.sources[lower + e]))
            _eliminate(part, factors, pivots, marks, step)
        # M is an M-matrix, so only rounding can take a pivot to zero.
        scale = 1.0 / maximum(load(pivots, s), 1e-15)
        store(pivots, s, scale)
        for e in run(low, high):
            t = part.columns[e]
            store(pivots, t, load(pivots, t) - scale * load(factors, e) * load(factors, lower + e))


@kernel
def substitute(
    part: Triangle, factors: np.ndarray, pivots: np.ndarray, transposed: bool, z: np.ndarray
) -> None:
    """Divide z by the factors, or by their transpose."""
    size, n, starts = uint(part.columns.size), uint(part.order.size), part.starts
    upper, lower = (size, uint(0)) if transposed else (uint(0), size)
    for step in run(0, n):
        s = part.order[step]
        value = load(z, s) * load(pivots, s)
        store(z, s, value)
        for e in run(starts[step], starts[step + _1]):
            store(z, part.columns[e], load(z, part.columns[e]) + load(factors, lower + e) * value)
    for back in run(0, n):
        step, total = n - _1 - back, splat(0.0)
        for e in run(starts[step], starts[step + _1]):
            total += load(factors, upper + e) * load(z, part.columns[e])
        s = part.order[step]
        store(z, s, load(z, s) + total * load(pivots, s))
