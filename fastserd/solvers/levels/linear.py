"""Linear systems in M by BiCGSTAB in float32 and vector lanes."""

import math

import numpy as np

from ...kernels.levels import krylov
from ...kernels.levels.layout import Fronts
from ...kernels.linear.krylov import N_SCALARS
from ...kernels.simd.singles import aligned, zeros
from ...kernels.structure.rows import WORK_A_CALL
from ..linear.pattern import Pattern

# Below this 1 - γ, float32 cannot tell M from a singular matrix.
_LEAST_GAP = 2e-6
FINEST = 2e-6  # the most that one solve is asked to shrink its residual by
NO_VECTOR, NO_PAIR = np.empty(0), np.empty((0, 0), np.float32)


class FrontSolver:
    """An incomplete factorisation on `Fronts`, and the vectors to iterate with.

    That of Mᵀ shares its pivots and its vectors with that of M, which is given as `other`.
    """

    def __init__(
        self, pattern: Pattern, fronts: Fronts, other: "FrontSolver | None" = None
    ) -> None:
        self._indptr = pattern.indptr
        self.fronts, self._transposed, chunks = fronts, other is not None, fronts.outer.size - 1
        rows: np.ndarray = other.factors.rows if other else zeros(3, chunks)
        self.factors: krylov.Factors = krylov.Factors(aligned(fronts.bases.size), rows)
        self.vectors: np.ndarray = other.vectors if other else zeros(krylov.N_VECTORS, chunks)
        self.work = fronts.sources.size if fronts.blocks > 1 else 1
        self.iterations = 0

    def factor(self, data: np.ndarray) -> "FrontSolver":
        """Take up a matrix with these entries."""
        krylov.factor(
            4 * self.work, self.fronts, (self._indptr, data), self.factors, self._transposed
        )
        return self

    def improve(self, b: np.ndarray, reduction: float, max_iter: int) -> np.ndarray:
        """As `Iterative.improve`, as far as float32 goes."""
        self.add_solution(
            b, np.abs(b).max(), max(reduction, FINEST), max_iter, x := np.zeros(b.size)
        )
        return x

    def add_solution(
        self,
        b: np.ndarray,
        size: float,
        reduction: float,
        max_iter: int,
        x: np.ndarray = NO_VECTOR,
        pair: np.ndarray = NO_PAIR,
    ) -> bool:
        """Iterate from zero towards M⁻¹ b, until the residual has shrunk by `reduction`.

        `size` is about max|b|, and the rest is as in `krylov.System`. Returns whether the numbers
        stayed finite; even so the caller checks the true residual.
        """
        system = krylov.System(b, 2.0 ** math.frexp(size)[1] / krylov.SIZE, x, pair)
        scalars, sums = np.zeros(N_SCALARS), np.zeros((self.fronts.blocks, 4))
        state = self.fronts, self.factors, self.vectors, system, scalars, sums, reduction
        done, ended, most = krylov.START, False, max(4, 4 * WORK_A_CALL // self.fronts.sources.size)
        while not ended:
            passes = done, done + most, 4 * max_iter
            done, ended = krylov.bicgstab(self.work, *state, passes, passes=most)
        self.iterations += (done + 2) // 4
        if not (finite := bool(np.isfinite(scalars).all())):
            self.vectors[:] = 0.0  # idle lanes multiply whatever is there by zero
        return finite


def fronts_for(
    pattern: Pattern, one_minus_discount: float, size: float, transposed: bool = False
) -> Fronts | None:
    """The lanes in which to solve for a right-hand side of this size, if float32 will do."""
    if one_minus_discount < _LEAST_GAP or not 1e-200 < size < 1e200:
        return None
    return pattern.transposed_fronts if transposed else pattern.fronts
