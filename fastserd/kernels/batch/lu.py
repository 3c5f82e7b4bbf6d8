"""Sparse LU factorisation of M = (1 + damping) I - γ P_π without pivoting, eight problems at once.

The factors are written (D - L) D⁻¹ (D - U), with a diagonal D of pivots, a strictly lower
triangular L and a strictly upper triangular U. A complete factorisation holds all fill. An
incomplete one (diagonal ILU) takes L and U from the matrix as they are, and computes only D.

The sparsity pattern is made symmetric, so each entry of U has a mirror image in L. The two have
the same index within their triangles, and exchanging the triangles transposes the matrix. Entries
are stored without their minus sign, one vector for each:

- factors: the entries of U, and then those of L;
- matrix: the entries of U, those of L, the diagonal of γ P_π, and one entry that is always zero.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compile import helper, kernel, uint
from ..jit.loops import run
from ..simd.vectors import Vector, load, maximum, splat, store

_1, _2, _3, _4 = uint(1), uint(2), uint(3), uint(4)


class UpperTriangle(NamedTuple):
    """The sparsity pattern of a strictly upper triangle, by rows. All arrays are uint32.

    Row k belongs to the state that is eliminated at step k. Within a row, the entries are sorted by
    the step of their column.
    """

    order: np.ndarray  # (S,): the state that is eliminated at each step
    starts: np.ndarray  # (S + 1,): row k has the entries starts[k] to starts[k + 1] - 1
    columns: np.ndarray  # (entries,): the state of each entry's column
    # The remaining arrays are empty unless this is the pattern of a complete factorisation.
    matrix_indices: np.ndarray  # (2 * entries,): where the matrix has each entry of U, then of L
    # The same entries by columns:
    column_starts: np.ndarray  # (S + 1,): where the column of each step starts in the next three
    column_rows: np.ndarray  # (entries,): the row (step) of each entry
    column_entries: np.ndarray  # (entries,): the index of each entry in `columns`
    # (entries,): 1 if this entry's row and the next three have the same pattern from this column on
    begins_four_rows: np.ndarray


@helper
def _multipliers(
    pattern: UpperTriangle, factors: np.ndarray, inverse_pivots: np.ndarray, i: int
) -> tuple[int, Vector, Vector]:
    """Return the index of the i-th entry by columns, and its L and U divided by its row's pivot."""
    entry = uint(pattern.column_entries[i])
    scale = load(inverse_pivots, pattern.order[pattern.column_rows[i]])
    lower = scale * load(factors, uint(pattern.columns.size) + entry)
    return entry, lower, scale * load(factors, entry)


@kernel
def _apply_earlier_steps(
    pattern: UpperTriangle,
    factors: np.ndarray,
    inverse_pivots: np.ndarray,
    entry_of_state: np.ndarray,
    step: int,
) -> None:
    """Add the updates from all earlier steps to one step's row of U and column of L.

    `entry_of_state[t]` must be the index of this row's entry in the column of state t. Four earlier
    rows with the same pattern are applied together, which saves loads and stores.
    """
    upper, lower = factors, factors[pattern.columns.size :]
    i = uint(pattern.column_starts[step])
    while i < pattern.column_starts[step + _1]:
        a, l_a, u_a = _multipliers(pattern, factors, inverse_pivots, i)
        length = uint(pattern.starts[pattern.column_rows[i] + _1]) - a
        if not pattern.begins_four_rows[i]:
            for k in run(1, length):
                e = entry_of_state[pattern.columns[a + k]]
                store(upper, e, load(upper, e) + l_a * load(upper, a + k))
                store(lower, e, load(lower, e) + u_a * load(lower, a + k))
            i += _1
            continue
        b, l_b, u_b = _multipliers(pattern, factors, inverse_pivots, i + _1)
        c, l_c, u_c = _multipliers(pattern, factors, inverse_pivots, i + _2)
        d, l_d, u_d = _multipliers(pattern, factors, inverse_pivots, i + _3)
        for k in run(1, length):
            e = entry_of_state[pattern.columns[a + k]]
            total = load(upper, e) + l_a * load(upper, a + k) + l_b * load(upper, b + k)
            store(upper, e, total + l_c * load(upper, c + k) + l_d * load(upper, d + k))
            total = load(lower, e) + u_a * load(lower, a + k) + u_b * load(lower, b + k)
            store(lower, e, total + u_c * load(lower, c + k) + u_d * load(lower, d + k))
        i += _4


@kernel
def factorise(
    pattern: UpperTriangle,
    matrix: np.ndarray,
    damping: float,
    factors: np.ndarray,
    inverse_pivots: np.ndarray,
    entry_of_state: np.ndarray,
) -> None:
    """Factorise the matrix of one block: by left-looking (Crout) LU, or by diagonal ILU.

    D⁻¹ is written to `inverse_pivots` (S, 8). For a complete `pattern`, U and L are written to
    `factors` (2 * entries, 8). For an incomplete one, `factors` must be `matrix` itself, and is
    only read. `entry_of_state` (S,) is scratch space.
    """
    n, lower = uint(pattern.order.size), uint(pattern.columns.size)
    diagonal = uint(matrix.shape[0]) - _1 - n
    pivots = inverse_pivots  # A row holds the pivot itself until its state is eliminated.
    for s in run(0, n):
        store(pivots, s, (1.0 + damping) - load(matrix, diagonal + s))
    for step in run(0, n):
        s = pattern.order[step]
        start, stop = pattern.starts[step], pattern.starts[step + _1]
        if pattern.matrix_indices.size:
            for e in run(start, stop):
                entry_of_state[pattern.columns[e]] = e
                store(factors, e, load(matrix, pattern.matrix_indices[e]))
                store(factors, lower + e, load(matrix, pattern.matrix_indices[lower + e]))
            _apply_earlier_steps(pattern, factors, inverse_pivots, entry_of_state, step)
        # M is an M-matrix, so only rounding errors can make a pivot zero or negative.
        scale = 1.0 / maximum(load(pivots, s), 1e-15)
        store(inverse_pivots, s, scale)
        for e in run(start, stop):
            t = pattern.columns[e]
            store(pivots, t, load(pivots, t) - scale * load(factors, e) * load(factors, lower + e))


@kernel
def substitute(
    pattern: UpperTriangle,
    factors: np.ndarray,
    inverse_pivots: np.ndarray,
    transposed: bool,
    z: np.ndarray,
) -> None:
    """Solve with the factors or their transpose by forward and back substitution.

    z (S, 8) holds the right-hand side, and is overwritten with the solution.
    """
    n, n_entries = uint(pattern.order.size), uint(pattern.columns.size)
    starts = pattern.starts
    upper, lower = (n_entries, uint(0)) if transposed else (uint(0), n_entries)
    for step in run(0, n):
        s = pattern.order[step]
        value = load(z, s) * load(inverse_pivots, s)
        store(z, s, value)
        for e in run(starts[step], starts[step + _1]):
            t = pattern.columns[e]
            store(z, t, load(z, t) + load(factors, lower + e) * value)
    for steps_from_end in run(0, n):
        step = n - _1 - steps_from_end
        total = splat(0.0)
        for e in run(starts[step], starts[step + _1]):
            total += load(factors, upper + e) * load(z, pattern.columns[e])
        s = pattern.order[step]
        store(z, s, load(z, s) + total * load(inverse_pivots, s))
