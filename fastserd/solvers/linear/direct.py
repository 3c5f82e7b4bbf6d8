"""Linear systems in M by LU factorisation: LAPACK's for a tiny problem, and else SuperLU's.

The fill of a factorisation is the number of entries in L and U. This file also predicts it, so that
no factorisation starts that would not fit in memory.
"""

import math
from functools import cached_property
from typing import Any

import numba
import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import spilu, splu

from ...files.memory import TooLargeError, fits_in_memory, require_memory
from ...kernels.jit.threads import usable_threads
from ...kernels.linear.triangular import solve_in_place
from ...kernels.paths.tree import count_fill
from ...kernels.simd.vectors import WIDTH
from ..buffers import aligned
from ..errors import ConvergenceError
from .pattern import Pattern, PatternShape

# SuperLU counts the bytes of its work arrays in 32 bits.
_MAX_FILL = 4 * 10**8
# Before it factorises, it reserves 30 elements per entry and 47 integers per state.
_MAX_ENTRIES = 2**31 // 30
_MAX_STATES = 2**31 // (47 * 4)
_BYTES_PER_ENTRY = 24
# Up to this many states a dense LU is the fastest method, and it needs no kernel to be compiled.
DENSE_STATES = 32
# From this many states on, the kernel that solves eight columns at once is worth compiling.
_MIN_STATES_FOR_KERNEL = 4000
# SuperLU's wide panels are faster only if separators have more states than this.
_MAX_NARROW_WIDTH = 600


def estimate_fill(shape: PatternShape) -> float:
    """Estimate the fill as that of nested dissection, plus a full row and column per hub."""
    n, width = shape.n_states, shape.width
    nested = min(n, 4 * width**2) * math.log2(1 + min(width, math.sqrt(n))) ** 2 + 2 * width**2
    return min(n * n, 2 * shape.entries + nested + 2 * n * shape.hubs)


def _superlu_options(pattern: Pattern) -> dict[str, Any]:
    """Return SuperLU's options for ordering and pivoting."""
    # M is diagonally dominant, so no pivoting is needed. Minimum degree gives the least fill,
    # but takes quadratic time on a hub, which COLAMD sets aside.
    ordering = "COLAMD" if pattern.shape.hubs else "MMD_AT_PLUS_A"
    return {"permc_spec": ordering, "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def too_large_for_superlu(n_states: int, entries: int) -> bool:
    """Return whether SuperLU's integers would overflow on such a matrix, whatever its fill."""
    return entries > _MAX_ENTRIES or n_states > _MAX_STATES


def _has_room_for(fill: float) -> bool:
    return fill <= _MAX_FILL and fits_in_memory(_BYTES_PER_ENTRY * fill)


def exact_fill(pattern: Pattern) -> int:
    """Return the exact fill. This needs an ordering of the states, but little memory."""
    if pattern.fill is None:
        data = np.full(pattern.indices.size, -1 / pattern.n_states)
        data[pattern.indptr[:-1]] = 2.0
        matrix = pattern.columns(data)
        # An incomplete LU that drops everything is the only way to get SuperLU's ordering in SciPy.
        order = np.argsort(spilu(matrix, 1.0, 1, "basic", **_superlu_options(pattern)).perm_c)
        symmetric = (matrix + matrix.T)[:, order].tocsr()[order]
        pattern.fill = count_fill(symmetric.indptr, symmetric.indices, _MAX_FILL)
    return pattern.fill


def _reliable_fill(pattern: Pattern) -> float:
    """Return the fill: exactly if an estimate cannot decide whether it fits, else estimated."""
    n = pattern.n_states
    estimate = estimate_fill(pattern.shape)
    # A band as wide as two levels holds the factors even of an ordering far worse than SuperLU's.
    band = min(n * n, 2 * n * (2 * pattern.shape.width + pattern.shape.hubs + 1))
    if _has_room_for(band) or not _has_room_for(estimate / 2):
        return min(estimate, band)
    return exact_fill(pattern)


def lu_fits(pattern: Pattern) -> bool:
    """Return whether the factors fit in memory and within SuperLU's limits."""
    if too_large_for_superlu(pattern.n_states, pattern.indices.size):
        return False
    return pattern.n_states <= DENSE_STATES or _has_room_for(_reliable_fill(pattern))


class _DenseLU:
    """A dense LU from LAPACK, with the same `solve` method as SuperLU's factors."""

    def __init__(self, pattern: Pattern, data: np.ndarray) -> None:
        matrix = np.zeros((pattern.n_states, pattern.n_states))
        matrix.reshape(-1)[pattern.dense_indices] = data
        # LAPACK expects columns to be contiguous, so it can factorise Mᵀ without a copy.
        self._lu, self._pivots, zero_pivot = dgetrf(matrix.T, overwrite_a=True)
        if zero_pivot:
            raise ConvergenceError(f"an LU of {len(matrix)} states failed: it is exactly singular")

    def solve(self, b: np.ndarray, trans: str) -> np.ndarray:
        """Return M⁻¹ b if `trans` is "N", and M⁻ᵀ b if it is "T"."""
        return dgetrs(self._lu, self._pivots, b, trans=trans == "N")[0]


class Direct:
    """The LU factors of M. They solve systems in M and in Mᵀ, for any number of columns."""

    _order: np.ndarray | None
    _factors: Any

    def __init__(self, pattern: Pattern, data: np.ndarray) -> None:
        if pattern.n_states <= DENSE_STATES:
            self._order, self._factors = None, _DenseLU(pattern, data)
            return
        what = f"an LU of {pattern.n_states:,} states"
        advice = 'Use method="iterative".'
        if too_large_for_superlu(pattern.n_states, pattern.indices.size):
            raise TooLargeError(
                f"{what} and {pattern.indices.size:,} entries is beyond SuperLU's limits of "
                f"{_MAX_STATES:,} states and {_MAX_ENTRIES:,} entries. {advice}"
            )
        fill = _reliable_fill(pattern)
        require_memory(_BYTES_PER_ENTRY * fill, what, advice)
        if fill > _MAX_FILL:
            raise TooLargeError(f"{what} has over {_MAX_FILL:,} entries, SuperLU's limit. {advice}")
        self._order = pattern.order  # this halves SuperLU's time if the numbering is scattered
        try:
            narrow = pattern.shape.width <= min(_MAX_NARROW_WIDTH, pattern.n_states / 8)
            panels = {"panel_size": 2} if narrow else {}
            self._factors = splu(pattern.columns(data), **_superlu_options(pattern), **panels)
        except MemoryError:
            raise TooLargeError(f"{what} ran out of memory. {advice}") from None
        except RuntimeError as error:
            raise ConvergenceError(f"{what} failed: {error}") from None

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return M⁻¹ b or M⁻ᵀ b, for `b` of shape (S,) or (S, n)."""
        trans = "T" if transposed else "N"
        if self._order is None:
            return self._factors.solve(b, trans)
        x = np.empty(b.shape)
        x[self._order] = self._factors.solve(b[self._order], trans)
        return x

    @cached_property
    def _triangles(self) -> tuple | None:
        """Copies of the factors for `solve_in_place`, or None if they are small or do not fit."""
        factors = self._factors
        if isinstance(factors, _DenseLU) or factors.shape[0] < _MIN_STATES_FOR_KERNEL:
            return None
        if numba.config.DISABLE_JIT or not fits_in_memory(_BYTES_PER_ENTRY * factors.nnz):
            return None
        inverse = slice(None) if self._order is None else np.argsort(self._order)
        permutations = tuple(x[inverse].astype(np.int32) for x in (factors.perm_r, factors.perm_c))
        lower, upper = ((x.indptr, x.indices, x.data) for x in (factors.L, factors.U))
        return lower, upper, factors.U.diagonal(), permutations

    def solve_columns(self, b: np.ndarray) -> None:
        """Replace `b` (S, n) by M⁻¹ b."""
        if b.shape[1] >= WIDTH // 2 and b.flags.c_contiguous and self._triangles:
            work = aligned(min(usable_threads(), -(-b.shape[1] // WIDTH)), len(b))
            solve_in_place(b.shape[1] * self._factors.nnz, *self._triangles, b, work)
            return
        for first in range(0, b.shape[1], WIDTH):
            b[:, first : first + WIDTH] = self.solve(np.asfortranarray(b[:, first : first + WIDTH]))
