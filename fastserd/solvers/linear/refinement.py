"""Iterative refinement: solve roughly for a correction, check the true residual, and repeat.

BiCGSTAB watches only its preconditioned residual, which can be smaller than the true one, and it
can break down. So `Chain` runs it inside `refine`, which holds the rules for stopping. The
corrections come from `Float32Refinement` on a large problem, and otherwise, or if that fails, from
`Float64Refinement`.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ...kernels.linear.matrix import compute_residual
from ..levels.solver import FINEST_REDUCTION, LevelSolver
from .iterative import Iterative

EPS = float(np.finfo(float).eps)
_MAX_ROUNDS = 40
# The limit on BiCGSTAB's iterations per round: at first, and after any number of stalls.
_FIRST_BUDGET, _MAX_BUDGET = 400, 10_000
# BiCGSTAB is at first asked for this share of the residual that is needed, because the true
# residual lags behind the preconditioned one.
_FIRST_MARGIN = 0.3
_FINEST_FLOAT64_REDUCTION = 1e-12
_ROUGH_TOL = 1e-6  # relative to max|b|


class RefinementMethod(Protocol):
    """What a solver supplies to `refine`. It keeps the current solution itself."""

    x: np.ndarray
    x_norm: float  # max|x|
    residual: float  # max|b - M x|, computed in float64

    def step(self, target: float) -> None:
        """Correct x, with the aim of bringing the residual down to `target`."""

    def tighten(self) -> bool:
        """React to a step that did not halve the residual. Return False to give up."""


def refine(steps: RefinementMethod, target: float) -> bool:
    """Correct a solution until its residual is at most `target`, and return whether that worked.

    A residual that is as small as rounding in float64 allows also counts as a success.
    """
    halved = True
    for _ in range(_MAX_ROUNDS):
        floor = 8 * EPS * steps.x_norm
        if not halved:  # rounding errors can add up over the states, and may have done so here
            floor *= math.sqrt(steps.x.size)
        if steps.residual <= max(target, floor) < math.inf:
            return True
        if not halved and not steps.tighten():
            return False
        before = steps.residual
        if before > target:  # `tighten` may have reached the target
            steps.step(target)
        halved = steps.residual < 0.5 * before
    return False


class Float32Refinement:
    """`RefinementMethod` with corrections in float32, which are added to `x` in place.

    `pattern` and `data` describe M or Mᵀ, in the form that `compute_residual` takes.
    """

    def __init__(
        self, solver: LevelSolver, pattern: tuple, data: np.ndarray, b: np.ndarray, x: np.ndarray
    ) -> None:
        self._solver, self._pattern, self._data = solver, pattern, data
        self._b = np.require(b, float, ["C", "W"])
        self.x, self._b_norm = x, max_norm(b)
        self._margin = _FIRST_MARGIN
        self._reduction = 1.0  # what the last step asked for
        self._buffer = np.empty(b.size)
        if x.any():
            self._update_residual()
        else:
            self._remainder = self._b  # the vector b - M x
            self.residual, self.x_norm = self._b_norm, 0.0

    def step(self, target: float) -> None:
        reachable = max(target, 8 * EPS * self.x_norm)
        needed = max(self._margin * reachable / self.residual, EPS)
        # Each round starts BiCGSTAB afresh, so the missing digits are shared evenly among rounds.
        rounds = math.ceil(math.log(needed, FINEST_REDUCTION))
        self._reduction = needed ** (1 / rounds)
        # Stopping right at the target leaves a smooth residual, whose effects add up along a long
        # trip. So only a rough solve does that.
        last = rounds == 1 and target > _ROUGH_TOL * self._b_norm
        self._solver.add_solution(
            self._remainder, self.residual, self._reduction, _FIRST_BUDGET, self.x, last=last
        )
        self._update_residual()

    def tighten(self) -> bool:
        self._margin *= 0.1
        # Asking for more can help only if the last step asked for little.
        return self._reduction >= 1e-4 and self.residual < math.inf

    def _update_residual(self) -> None:
        self._remainder = self._buffer
        self.residual, self.x_norm = compute_residual(
            self._pattern, self._data, self._b, self.x, self._remainder
        )


class Float64Refinement:
    """`RefinementMethod` in float64, which keep a correction only if it lowers the residual.

    `matrix` is M or Mᵀ, and `b` must be scaled to max|b| = 1. If BiCGSTAB stalls, `can_use_lu` is
    asked whether the caller has a better method than continuing.
    """

    def __init__(
        self,
        solver: Iterative,
        matrix: sp.csr_array | sp.csc_array,
        b: np.ndarray,
        guess: np.ndarray | None,
        can_use_lu: Callable[[], bool],
    ) -> None:
        self._solver, self._matrix, self._b = solver, matrix, b
        self._can_use_lu = can_use_lu
        self._margin, self._budget = _FIRST_MARGIN, _FIRST_BUDGET
        self._stalled = False  # whether asking for more than in the last step would be useless
        self.x, self.x_norm = np.zeros(b.size), 0.0
        self._remainder, self.residual = b, 1.0  # the vector b - M x, and its norm
        if guess is not None:
            self._try(guess)

    def step(self, target: float) -> None:
        before = self.residual
        reduction = max(self._margin * target / before, _FINEST_FLOAT64_REDUCTION)
        after = self._try(self.x + self._solver.improve(self._remainder, reduction, self._budget))
        if after > reduction * before:  # the true residual lagged, so allow for that from now on
            self._margin = min(self._margin, _FIRST_MARGIN * reduction * before / after)
        self._stalled = reduction <= _FINEST_FLOAT64_REDUCTION or not math.isfinite(after)

    def tighten(self) -> bool:
        if not self._stalled:
            return True  # `step` has already lowered the margin
        if self._can_use_lu():
            return False
        # Richardson's iteration, which is that of Eq. 17, is a contraction. It gives BiCGSTAB a
        # new point to start from.
        for _ in range(self._budget):
            self.x = self.x + self._remainder
            self._remainder = self._b - self._matrix @ self.x
        self.residual, self.x_norm = max_norm(self._remainder), max_norm(self.x)
        self._budget = min(2 * self._budget, _MAX_BUDGET)
        return True

    def _try(self, x: np.ndarray) -> float:
        """Return the residual of `x`, and adopt `x` if that is lower than the current one."""
        remainder = self._b - self._matrix @ x
        residual = max_norm(remainder)
        if residual < self.residual:
            self.x, self.x_norm = x, max_norm(x)
            self._remainder, self.residual = remainder, residual
        return residual


def max_norm(x: np.ndarray) -> float:
    """Return max|x|, without making a temporary array."""
    return float(max(x.max(), -x.min()))
