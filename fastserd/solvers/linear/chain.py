"""Linear systems in M = I - γ P_π, solved to a tolerance by either method."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...kernels.levels.residual import subtract_product
from ...kernels.linear.chain import assemble
from ...problem.dynamics.layout import Layout
from ..errors import ConvergenceError
from ..levels.linear import FINEST, FrontSolver, fronts_for
from .choice import choose_method
from .direct import Direct, lu_fits
from .iterative import Iterative
from .pattern import pattern_of

EPS = float(np.finfo(float).eps)
TOL = 1e-9
_ROUNDS, _BUDGET = 40, 400


class Chain:
    """M for one policy. It keeps the factors that it makes, for the next system.

    `one_minus_discount` is 1 - γ, or at discount 1 one over the longest expected time to the end.
    """

    def __init__(
        self,
        layout: Layout,
        probabilities: np.ndarray,
        policy: np.ndarray,
        discount: float,
        one_minus_discount: float,
    ) -> None:
        self._pattern = pattern = pattern_of(layout)
        self._data = assemble(
            layout.rows, probabilities, policy, discount, pattern.indptr, pattern.slots
        )
        self._gap = one_minus_discount
        self._iterative: dict[bool, Iterative] = {}
        self._in_lanes: dict[bool, FrontSolver] = {}

    @cached_property
    def _matrix(self) -> sp.csr_array:
        return self._pattern.matrix(self._data)

    @cached_property
    def _direct(self) -> Direct:
        return Direct(self._pattern, self._data)

    @property
    def iterations(self) -> int:
        """BiCGSTAB iterations so far."""
        in_lanes = sum(solver.iterations for solver in self._in_lanes.values())
        return in_lanes + sum(solver.iterations for solver in self._iterative.values())

    def choose(self, columns: int, tol: float = TOL) -> str:
        """The method that `auto` uses for so many right-hand sides."""
        if "_direct" in self.__dict__:
            return "direct"
        return choose_method(self._pattern, self._gap, columns, -math.log10(tol))

    def solve(
        self,
        b: np.ndarray,
        method: str = "auto",
        *,
        transposed: bool = False,
        tol: float = TOL,
        guess: np.ndarray | None = None,
    ) -> np.ndarray:
        """M⁻¹ b or M⁻ᵀ b, with max|residual| <= tol max|b| as far as float64 allows."""
        if (self.choose(1, tol) if method == "auto" else method) != "direct":
            try:
                return self._iterate(b, transposed, tol, guess, method == "auto")
            except ConvergenceError:
                if method != "auto" or not lu_fits(self._pattern):
                    raise
        return self._direct.solve(b, transposed)

    def solve_columns(self, b: np.ndarray, method: str = "auto", tol: float = TOL) -> None:
        """Replace b (S, n) by M⁻¹ b."""
        if (self.choose(b.shape[1], tol) if method == "auto" else method) == "direct":
            self._direct.solve_columns(b)
            return
        for column in b.T:
            column[:] = self.solve(column.copy(), method, tol=tol)

    def _front_solver(self, transposed: bool, size: float) -> FrontSolver | None:
        if (fronts := fronts_for(self._pattern, self._gap, size, transposed)) is None:
            return None
        if transposed not in self._in_lanes:
            other = self._front_solver(False, size) if transposed else None
            solver = FrontSolver(self._pattern, fronts, other)
            self._in_lanes[transposed] = solver.factor(self._data)
        return self._in_lanes[transposed]

    def _refine(
        self, solver: FrontSolver, b: np.ndarray, transposed: bool, enough: float, x: np.ndarray
    ) -> bool:
        """Correct x in float32 until its residual is down to `enough`. Returns whether it is."""
        matrix = self._pattern.by_column if transposed else self._pattern.by_row
        room, before, asked, margin = np.empty(b.size), math.inf, 1.0, 0.3
        left, error, size = b, _size(b), 0.0
        for _ in range(_ROUNDS):
            if before < math.inf or x.any():
                error, size = subtract_product(matrix, self._data, b, x, left := room)
            if error <= (reachable := max(enough, 8 * EPS * size)):
                return True
            if not error < 0.5 * before:
                # BiCGSTAB watches the preconditioned residual, which can run ahead of the true one.
                if asked < 1e-4 or error == math.inf:
                    break
                margin *= 0.1
            # Each round starts afresh, so the digits that are left are shared evenly among them.
            wanted = max(margin * reachable / error, EPS)
            asked, before = wanted ** (1 / math.ceil(math.log(wanted, FINEST))), error
            solver.add_solution(left, error, asked, _BUDGET, x)
        return False

    def _iterate(
        self,
        b: np.ndarray,
        transposed: bool,
        tol: float,
        guess: np.ndarray | None,
        may_factorise: bool,
    ) -> np.ndarray:
        size = _size(b)
        if size == 0:
            return np.zeros(b.size)
        if in_lanes := self._front_solver(transposed, size):
            guess = np.zeros(b.size) if guess is None else np.array(guess, float)
            if self._refine(
                in_lanes, np.require(b, float, ["C", "W"]), transposed, tol * size, guess
            ):
                return guess
        if transposed not in self._iterative:
            self._iterative[transposed] = Iterative(self._pattern, transposed).factor(self._data)
        solver = self._iterative[transposed]
        matrix = self._matrix.T if transposed else self._matrix
        b = b / size  # BiCGSTAB squares its vectors
        x, residual, error = np.zeros(b.size), b, 1.0
        if guess is not None and _size(left := b - matrix @ (guess / size)) < 1:
            x, residual, error = guess / size, left, _size(left)
        budget, margin = _BUDGET, 0.3
        for _ in range(_ROUNDS):
            if error <= tol:
                return x * size
            asked = max(margin * tol / error, 1e-12)
            trial = x + solver.improve(residual, asked, budget)
            trial_error = _size(left := b - matrix @ trial)
            # BiCGSTAB watches the preconditioned residual, which can run ahead of the true one.
            if trial_error > asked * error:
                margin = min(margin, 0.3 * asked * error / trial_error)
            gained = trial_error < 0.5 * error
            if trial_error < error:
                x, residual, error = trial, left, trial_error
            if error <= 8 * EPS * _size(x) * (1 if gained else math.sqrt(b.size)):
                return x * size
            if not gained and (asked <= 1e-12 or not np.isfinite(trial_error)):
                if may_factorise and lu_fits(self._pattern):
                    break
                # Eq. 17's own iteration contracts, and gives BiCGSTAB a new place to start from.
                for _ in range(budget):
                    x = x + residual
                    residual = b - matrix @ x
                error, budget = _size(residual), min(2 * budget, 10_000)
        raise ConvergenceError(
            f"a linear solve stopped at a relative residual of {error:.2g}, above {tol:.2g}; "
            'try method="direct"'
        )


def _size(x: np.ndarray) -> float:
    return float(max(x.max(), -x.min()))
