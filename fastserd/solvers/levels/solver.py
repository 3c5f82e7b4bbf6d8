"""Rough solutions of linear systems in M, by preconditioned BiCGSTAB in float32.

This is the Python side of `kernels/levels/krylov.py`.
"""

import math

import numpy as np

from ...kernels.levels import krylov
from ...kernels.levels.layout import Levels
from ...kernels.linear.krylov import FIRST_NORM, N_SCALARS
from ...kernels.simd.singles import aligned, zeros
from ...kernels.structure.rows import WORK_PER_CALL

FINEST_REDUCTION = 2e-6  # no single solve is asked to shrink its residual by a smaller factor
# Late in a solve, the preconditioned residual is typically this many times the true one.
_PRECONDITIONED_RATIO = 3.0
NO_VECTOR = np.empty(0)
_NO_SPLIT_VALUES = np.empty((0, 0), np.float32)


class LevelSolver:
    """BiCGSTAB on `Levels`, with its incomplete LU factors and its work vectors.

    `indptr` holds the starts of the rows of M. To solve systems in Mᵀ, pass the solver for M as
    `untransposed`. The two then share their pivots and their work vectors.
    """

    def __init__(
        self, indptr: np.ndarray, levels: Levels, untransposed: "LevelSolver | None" = None
    ) -> None:
        self._indptr = indptr
        self._transposed = untransposed is not None
        self.levels = levels
        slices = levels.outer.size - 1
        rows = untransposed.factors.rows if untransposed else zeros(3, slices)
        self.factors: krylov.LevelFactors = krylov.LevelFactors(aligned(levels.bases.size), rows)
        self.vectors: np.ndarray = (
            untransposed.vectors if untransposed else zeros(krylov.N_VECTORS, slices)
        )
        self.work = levels.sources.size if levels.blocks > 1 else 1  # operations per pass
        self.iterations = 0  # in all solves so far

    def factor(self, data: np.ndarray) -> "LevelSolver":
        """Compute the incomplete factors for the entries `data` of M, and return this solver."""
        krylov.factor(
            4 * self.work, self.levels, (self._indptr, data), self.factors, self._transposed
        )
        return self

    def improve(self, b: np.ndarray, reduction: float, max_iter: int) -> np.ndarray:
        """Return about M⁻¹ b, by iterating from zero until the residual shrinks by `reduction`.

        The reduction is limited to what float32 can reach. The caller must check the true residual.
        """
        x = np.zeros(b.size)
        self.add_solution(b, np.abs(b).max(), max(reduction, FINEST_REDUCTION), max_iter, x)
        return x

    def add_solution(
        self,
        b: np.ndarray,
        b_norm: float,
        reduction: float,
        max_iter: int,
        x: np.ndarray = NO_VECTOR,
        split_values: np.ndarray = _NO_SPLIT_VALUES,
        *,
        last: bool = False,
    ) -> bool:
        """Add an approximation of M⁻¹ b to `x` and to `split_values`, where they are given.

        BiCGSTAB iterates from zero until its preconditioned residual has shrunk by `reduction`.
        That residual can start far above max|b|, and the true one then shrinks by much less. So a
        solve that is meant to be the `last` measures its reduction from `b_norm`, which is about
        max|b|.

        `LevelSystem` describes the arrays. Returns whether all numbers stayed finite. Even if they
        did, the caller must check the true residual.
        """
        unit = 2.0 ** math.frexp(b_norm)[1] / krylov.RHS_NORM
        system = krylov.LevelSystem(b, unit, x, split_values)
        scalars, sums = np.zeros(N_SCALARS), np.zeros((self.levels.blocks, 5))
        if last:
            scalars[FIRST_NORM] = _PRECONDITIONED_RATIO * b_norm / unit
        state = self.levels, self.factors, self.vectors, system, scalars, sums
        passes_per_call = max(4, 4 * WORK_PER_CALL // self.levels.sources.size)
        done, finished = krylov.START, False
        while not finished:
            passes = done, done + passes_per_call, 4 * max_iter
            done, finished = krylov.bicgstab(
                self.work, *state, reduction, self._transposed, passes, passes=passes_per_call
            )
        self.iterations += (done + 2) // 4
        finite = bool(np.isfinite(scalars).all())
        if not finite:
            # An unused lane multiplies whatever it reads by zero, which would spread a NaN.
            self.vectors[:] = 0.0
        return finite
