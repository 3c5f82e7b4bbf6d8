"""Linear systems in M by preconditioned BiCGSTAB."""

import numpy as np

from ...kernels.linear import krylov
from ...kernels.structure.rows import WORK_A_CALL
from .pattern import Pattern


class Iterative:
    """An incomplete factorisation of M or of Mᵀ, and the vectors to iterate with."""

    def __init__(self, pattern: Pattern, transposed: bool = False) -> None:
        n = pattern.n_states
        self._order = pattern.order
        self._split = pattern.transposed_split if transposed else pattern.split
        self._factors = krylov.Factors(np.empty(self._split.columns.size), np.empty(n), np.empty(n))
        self._vectors = np.empty((krylov.N_VECTORS, n))
        self._work = 8 * pattern.indices.size if pattern.blocks > 1 else 1
        self._passes_a_call = max(4, WORK_A_CALL // pattern.indices.size)
        self.iterations = 0

    def factor(self, data: np.ndarray) -> "Iterative":
        """Take up a matrix with these entries."""
        krylov.factor(self._work, self._split, data, self._factors)
        return self

    def improve(self, b: np.ndarray, reduction: float, max_iter: int) -> np.ndarray:
        """Iterate from zero towards M⁻¹ b until the residual has shrunk by `reduction`.

        After a breakdown the answer need not be any good, so the caller checks the true residual.
        """
        vectors, scalars = self._vectors, np.zeros(krylov.N_SCALARS)
        vectors[krylov.R] = b if self._order is None else b[self._order]
        vectors[krylov.T] = 0.0
        done, limit = -1, 4 * max_iter + 1
        state = self._split, self._factors, vectors, scalars
        while done < limit:
            until = min(limit, done + self._passes_a_call)
            done = krylov.bicgstab(self._work, *state, reduction, done, until, passes=until - done)
            if done < until:
                break
        self.iterations += (done + 3) // 4
        x = np.empty(b.size)
        x[slice(None) if self._order is None else self._order] = vectors[krylov.X]
        return x
