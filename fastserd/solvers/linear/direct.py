"""Linear systems in M by sparse LU."""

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
from ...kernels.simd.vectors import WIDTH
from ...kernels.structure.graph import count_fill
from ..batch.blocks import aligned
from ..errors import ConvergenceError
from .pattern import Pattern, Shape

# SuperLU counts the bytes of its work arrays in 32 bits.
_MAX_FILL = 4 * 10**8
# Before it factorises, it sets aside 30 places for each entry and 47 integers for each state.
_MAX_ENTRIES = 2**31 // 30
_MAX_STATES = 2**31 // (47 * 4)
_BYTES_AN_ENTRY = 24
# Up to this many states a dense LU is the quickest of all, and needs no kernel to be compiled.
DENSE_STATES = 32
# From this many, solving eight columns at once is worth compiling.
_WORTH_A_KERNEL = 4000  # states
# SuperLU's wide panels pay only where separators are wider than this.
_NARROW = 600  # states


def estimate_fill(shape: Shape) -> float:
    """About how many entries L and U will have: nested separators, and a line for each hub."""
    n, width = shape.n_states, shape.width
    nested = min(n, 4 * width**2) * math.log2(1 + min(width, math.sqrt(n))) ** 2 + 2 * width**2
    return min(n * n, 2 * shape.entries + nested + 2 * n * shape.hubs)


def _options(pattern: Pattern) -> dict[str, Any]:
    # M is diagonally dominant, so no pivoting is needed. Minimum degree gives the least fill,
    # but takes quadratic time on a hub, which COLAMD sets aside.
    ordering = "COLAMD" if pattern.shape.hubs else "MMD_AT_PLUS_A"
    return {"permc_spec": ordering, "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def too_large_for_superlu(n_states: int, entries: int) -> bool:
    """Whether SuperLU would overflow on such a matrix, however little its factors fill in."""
    return entries > _MAX_ENTRIES or n_states > _MAX_STATES


def _room_for(fill: float) -> bool:
    return fill <= _MAX_FILL and fits_in_memory(_BYTES_AN_ENTRY * fill)


def exact_fill(pattern: Pattern) -> int:
    """How many entries L and U will have. Counting takes an ordering, but little memory."""
    if pattern.fill is None:
        data = np.full(pattern.indices.size, -1 / pattern.n_states)
        data[pattern.indptr[:-1]] = 2.0
        matrix = pattern.columns(data)
        # An incomplete LU that drops everything is SciPy's one way to SuperLU's ordering.
        order = np.argsort(spilu(matrix, 1.0, 1, "basic", **_options(pattern)).perm_c)
        both = (matrix + matrix.T)[:, order].tocsr()[order]
        indptr, indices = (np.asarray(x, np.int32) for x in (both.indptr, both.indices))
        pattern.fill = count_fill(indptr, indices, _MAX_FILL)
    return pattern.fill


def _sure_fill(pattern: Pattern) -> float:
    """The fill, exactly if the estimate leaves a doubt whether there is room."""
    n, estimate = pattern.n_states, estimate_fill(pattern.shape)
    # A band as wide as two fronts holds the factors of an ordering far worse than SuperLU's.
    band = min(n * n, 2 * n * (2 * pattern.shape.width + pattern.shape.hubs + 1))
    if _room_for(band) or not _room_for(estimate / 2):
        return min(estimate, band)
    return exact_fill(pattern)


def lu_fits(pattern: Pattern) -> bool:
    """Whether there is room for the factors."""
    if too_large_for_superlu(pattern.n_states, pattern.indices.size):
        return False
    return pattern.n_states <= DENSE_STATES or _room_for(_sure_fill(pattern))


class _Dense:
    """LAPACK's factors, with the `solve` of SuperLU's."""

    def __init__(self, pattern: Pattern, data: np.ndarray) -> None:
        matrix = np.zeros((pattern.n_states, pattern.n_states))
        matrix.reshape(-1)[pattern.dense_places] = data
        self._lu, self._pivots, zero_pivot = dgetrf(matrix.T, overwrite_a=True)  # of Mᵀ, in place
        if zero_pivot:
            raise ConvergenceError(f"an LU of {len(matrix)} states failed: it is exactly singular")

    def solve(self, b: np.ndarray, trans: str) -> np.ndarray:
        return dgetrs(self._lu, self._pivots, b, trans=trans == "N")[0]


class Direct:
    """The factors of M, which serve any number of right-hand sides, and Mᵀ too."""

    _order: np.ndarray | None
    _factors: Any

    def __init__(self, pattern: Pattern, data: np.ndarray) -> None:
        if pattern.n_states <= DENSE_STATES:
            self._order, self._factors = None, _Dense(pattern, data)
            return
        what, way_out = f"an LU of {pattern.n_states:,} states", 'Use method="iterative".'
        if too_large_for_superlu(pattern.n_states, pattern.indices.size):
            raise TooLargeError(
                f"{what} and {pattern.indices.size:,} entries is beyond SuperLU's limits of "
                f"{_MAX_STATES:,} states and {_MAX_ENTRIES:,} entries. {way_out}"
            )
        fill = _sure_fill(pattern)
        require_memory(_BYTES_AN_ENTRY * fill, what, way_out)
        if fill > _MAX_FILL:
            raise TooLargeError(
                f"{what} has over {_MAX_FILL:,} entries, SuperLU's limit. {way_out}"
            )
        self._order = pattern.order  # it halves SuperLU's time on states that are scattered
        try:
            narrow = pattern.shape.width <= min(_NARROW, pattern.n_states / 8)
            panels = {"panel_size": 2} if narrow else {}
            self._factors = splu(pattern.columns(data), **_options(pattern), **panels)
        except MemoryError:
            raise TooLargeError(f"{what} ran out of memory. {way_out}") from None
        except RuntimeError as error:
            raise ConvergenceError(f"{what} failed: {error}") from None

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        """M⁻¹ b, or M⁻ᵀ b, for b (S,) or (S, n)."""
        trans = "T" if transposed else "N"
        if self._order is None:
            return self._factors.solve(b, trans)
        x = np.empty(b.shape)
        x[self._order] = self._factors.solve(b[self._order], trans)
        return x

    @cached_property
    def _triangles(self) -> tuple | None:
        """Copies of the factors for `solve_in_place`, if they are large and there is room."""
        factors = self._factors
        if isinstance(factors, _Dense) or factors.shape[0] < _WORTH_A_KERNEL:
            return None
        if numba.config.DISABLE_JIT or not fits_in_memory(_BYTES_AN_ENTRY * factors.nnz):
            return None
        places = slice(None) if self._order is None else np.argsort(self._order)
        turns = tuple(x[places].astype(np.int32) for x in (factors.perm_r, factors.perm_c))
        lower, upper = ((x.indptr, x.indices, x.data) for x in (factors.L, factors.U))
        return lower, upper, factors.U.diagonal(), turns

    def solve_columns(self, b: np.ndarray) -> None:
        """Replace b (S, n) by M⁻¹ b."""
        if b.shape[1] >= WIDTH // 2 and b.flags.c_contiguous and self._triangles:
            work = aligned(min(usable_threads(), -(-b.shape[1] // WIDTH)), len(b))
            solve_in_place(b.shape[1] * self._factors.nnz, *self._triangles, b, work)
            return
        for first in range(0, b.shape[1], WIDTH):
            b[:, first : first + WIDTH] = self.solve(np.asfortranarray(b[:, first : first + WIDTH]))
