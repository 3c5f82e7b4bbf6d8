"""Linear systems in M by sparse LU."""

import math

import numpy as np
from scipy.sparse.linalg import splu

from ..files.memory import TooLargeError, fits_in_memory, require_memory
from .errors import ConvergenceError
from .pattern import Pattern, Shape

# SuperLU counts the bytes of its work arrays in 32 bits.
_MAX_FILL = 4e8
_BYTES_AN_ENTRY = 24


def estimate_fill(shape: Shape) -> float:
    """About how many entries L and U will have: nested separators, and a line for each hub."""
    n, width = shape.n_states, shape.width
    nested = min(n, 4 * width**2) * math.log2(1 + width) ** 2 + 2 * width**2
    return min(n * n, 2 * shape.entries + nested + 2 * n * shape.hubs)


def lu_fits(shape: Shape) -> bool:
    """Whether there is room for the factors."""
    fill = estimate_fill(shape)
    return fill <= _MAX_FILL and fits_in_memory(_BYTES_AN_ENTRY * fill)


class Direct:
    """The factors of M, which serve any number of right-hand sides, and Mᵀ too."""

    def __init__(self, pattern: Pattern, data: np.ndarray) -> None:
        fill = estimate_fill(pattern.shape)
        what, way_out = f"an LU of {pattern.n_states:,} states", 'Use method="iterative".'
        require_memory(_BYTES_AN_ENTRY * fill, what, way_out)
        if fill > _MAX_FILL:
            raise TooLargeError(
                f"{what} has about {fill:.1e} entries, too many to index. {way_out}"
            )
        # M is diagonally dominant, so no pivoting is needed. Minimum degree gives the least fill,
        # but takes quadratic time on a hub, which COLAMD sets aside.
        ordering = "COLAMD" if pattern.shape.hubs else "MMD_AT_PLUS_A"
        try:
            self._factors = splu(
                pattern.columns(data),
                permc_spec=ordering,
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise ConvergenceError(f"{what} failed: {error}") from None

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        """M⁻¹ b, or M⁻ᵀ b, for b (S,) or (S, n)."""
        return self._factors.solve(b, trans="T" if transposed else "N")
