"""Rough solutions of linear systems in M, by preconditioned BiCGSTAB in float64.

This is the Python side of `kernels/linear/krylov.py`.
"""

import numpy as np

from ...kernels.linear import krylov
from ...kernels.structure.rows import WORK_PER_CALL
from .pattern import Pattern


class Iterative:
    """BiCGSTAB for M or for Mᵀ, with its incomplete LU factors and its work vectors."""

    def __init__(self, pattern: Pattern, transposed: bool = False) -> None:
        n = pattern.n_states
        self._order = pattern.order
        self._split = pattern.transposed_split if transposed else pattern.split
        entries = np.empty(self._split.columns.size)
        self._factors = krylov.IncompleteFactors(entries, np.empty(n), np.empty(n))
        self._vectors = np.empty((krylov.N_VECTORS, n))
        self._work = 8 * pattern.indices.size if pattern.blocks > 1 else 1
        self._passes_per_call = max(4, WORK_PER_CALL // pattern.indices.size)
        self.iterations = 0  # in all solves so far

    def factor(self, data: np.ndarray) -> "Iterative":
        """Compute the incomplete factors for the entries `data` of M, and return this solver."""
        krylov.factor(self._work, self._split, data, self._factors)
        return self

    def improve(self, b: np.ndarray, reduction: float, max_iter: int) -> np.ndarray:
        """Return about M⁻¹ b, by iterating from zero until the residual shrinks by `reduction`.

        After a breakdown the result can be arbitrary, so the caller must check the true residual.
        """
        vectors, scalars = self._vectors, np.zeros(krylov.N_SCALARS)
        vectors[krylov.R] = b if self._order is None else b[self._order]
        vectors[krylov.T] = 0.0
        done, limit = -1, 4 * max_iter + 1  # these count passes, of which an iteration has four
        state = self._split, self._factors, vectors, scalars
        while done < limit:
            until = min(limit, done + self._passes_per_call)
            done = krylov.bicgstab(self._work, *state, reduction, done, until, passes=until - done)
            if done < until:  # it converged or broke down
                break
        self.iterations += (done + 3) // 4
        x = np.empty(b.size)
        x[slice(None) if self._order is None else self._order] = vectors[krylov.X]
        return x
