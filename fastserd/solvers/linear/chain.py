"""Linear systems in M = I - γ P_π, solved to a tolerance by LU or by BiCGSTAB.

Gradients, Fisher information and expected visits all come from such systems.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...kernels.simd.vectors import WIDTH
from ...problem.dynamics.layout import Layout
from ..errors import ConvergenceError
from ..levels.solver import LevelSolver
from ..paths.columns import COLUMNS_PER_ELIMINATION
from .choice import choose_method, multifrontal_solver
from .direct import Direct, lu_fits
from .iterative import Iterative
from .pattern import pattern_of
from .refinement import Float32Refinement, Float64Refinement, max_norm, refine

TOL = 1e-9  # the default relative residual of a linear solve


class Chain:
    """The matrix M for one policy (S, A). It keeps its factors, to reuse them for later systems.

    `one_minus_discount` is 1 - γ. At discount 1 it is one over the longest expected time to
    termination.
    """

    def __init__(
        self,
        layout: Layout,
        probabilities: np.ndarray,
        policy: np.ndarray,
        discount: float,
        one_minus_discount: float,
    ) -> None:
        self._pattern = pattern_of(layout)
        self._data = self._pattern.assemble(probabilities, policy, discount)
        self._one_minus_discount = one_minus_discount
        # The solvers are made on first use. The key says whether one is for Mᵀ.
        self._direct: Direct | None = None
        self._iterative: dict[bool, Iterative] = {}
        self._in_levels: dict[bool, LevelSolver] = {}

    @property
    def iterations(self) -> int:
        """The number of BiCGSTAB iterations so far."""
        in_levels = sum(solver.iterations for solver in self._in_levels.values())
        return in_levels + sum(solver.iterations for solver in self._iterative.values())

    def choose(self, columns: int, tol: float = TOL) -> str:
        """Return the method that "auto" uses for `columns` right-hand sides."""
        if self._direct is not None:
            return "direct"
        return choose_method(self._pattern, self._one_minus_discount, columns, -math.log10(tol))

    def solve(
        self,
        b: np.ndarray,
        method: str = "auto",
        *,
        transposed: bool = False,
        tol: float = TOL,
        guess: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return M⁻¹ b or M⁻ᵀ b, with max|residual| <= tol max|b| as far as float64 allows.

        `b` and `guess` are (S,). With "auto", an LU takes over if BiCGSTAB fails and the factors
        fit in memory.
        """

        def can_use_lu() -> bool:
            return method == "auto" and lu_fits(self._pattern)

        chosen = self.choose(1, tol) if method == "auto" else method
        if chosen != "direct":
            try:
                return self._iterate(b, transposed, tol, guess, can_use_lu)
            except ConvergenceError:
                if not can_use_lu():
                    raise
        return self._lu().solve(b, transposed)

    def solve_columns(
        self,
        b: np.ndarray,
        method: str = "auto",
        tol: float = TOL,
        wanted: np.ndarray | None = None,
    ) -> None:
        """Replace `b` (S, n) by M⁻¹ b, at least in the rows `wanted`, which by default are all."""
        chosen = self.choose(b.shape[1], tol) if method == "auto" else method
        if chosen != "direct":
            for column in b.T:
                column[:] = self.solve(column.copy(), method, tol=tol)
            return
        solver = None if self._direct else multifrontal_solver(self._pattern, b.shape[1])
        if solver is None:
            self._lu().solve_columns(b)
        elif not solver.solve(self._transitions(), b, wanted):
            raise ConvergenceError(f"an LU of {len(b):,} states failed: it is singular")

    def plan_columns(self, columns: int, tol: float) -> tuple[str, int]:
        """Return the method for `columns` columns, and how many `solve_columns` gets at once.

        Fewer at once need less memory, but each multifrontal solve factorises M anew.
        """
        if self.choose(columns, tol) != "direct":
            return "auto", WIDTH
        is_multifrontal = not self._direct and multifrontal_solver(self._pattern, columns)
        return "direct", COLUMNS_PER_ELIMINATION if is_multifrontal else WIDTH

    def _transitions(self) -> sp.csr_array:
        """Return γ P_π, which is I - M."""
        entries = -self._data
        entries[self._pattern.indptr[:-1]] += 1.0
        return self._pattern.matrix(entries)

    def _lu(self) -> Direct:
        """Return the LU factors of M."""
        if self._direct is None:
            self._direct = Direct(self._pattern, self._data)
        return self._direct

    def _level_solver(self, transposed: bool, b_norm: float) -> LevelSolver | None:
        """Return the float32 solver for M or Mᵀ, or None if the system does not suit it."""
        levels = self._pattern.levels_for(self._one_minus_discount, b_norm, transposed)
        if levels is None:
            return None
        if transposed not in self._in_levels:
            untransposed = self._level_solver(False, b_norm) if transposed else None
            solver = LevelSolver(self._pattern.indptr, levels, untransposed)
            self._in_levels[transposed] = solver.factor(self._data)
        return self._in_levels[transposed]

    def _iterate(
        self,
        b: np.ndarray,
        transposed: bool,
        tol: float,
        guess: np.ndarray | None,
        can_use_lu: Callable[[], bool],
    ) -> np.ndarray:
        """Solve by iterative refinement: first in float32 if possible, and else in float64."""
        b_norm = max_norm(b)
        if b_norm == 0:
            return np.zeros(b.size)

        level_solver = self._level_solver(transposed, b_norm)
        if level_solver is not None:
            guess = np.zeros(b.size) if guess is None else np.array(guess, float)
            pattern = self._pattern.by_column if transposed else self._pattern.by_row
            if refine(Float32Refinement(level_solver, pattern, self._data, b, guess), tol * b_norm):
                return guess

        if transposed not in self._iterative:
            self._iterative[transposed] = Iterative(self._pattern, transposed).factor(self._data)
        # BiCGSTAB squares its vectors, so the system is scaled to avoid overflow and underflow.
        steps = Float64Refinement(
            self._iterative[transposed],
            self._pattern.matrix(self._data, transposed),
            b / b_norm,
            None if guess is None else guess / b_norm,
            can_use_lu,
        )
        if refine(steps, tol):
            return steps.x * b_norm
        raise ConvergenceError(
            f"a linear solve stopped at a relative residual of {steps.residual:.2g}, above "
            f'{tol:.2g}; try method="direct"'
        )
