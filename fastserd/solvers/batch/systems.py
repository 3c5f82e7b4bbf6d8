"""Solves linear systems in M = I - γ P_π for all problems of a chunk.

The solver is preconditioned BiCGSTAB (`kernels/batch/linear`). This file chooses between a complete
and an incomplete LU as the preconditioner, decides when to compute it again, and retries the blocks
that have not converged.
"""

import math

import numpy as np

from ...files.memory import fits_in_memory
from ...kernels.batch import linear
from ...kernels.batch.exponential import exact_step
from ...kernels.batch.linear import BlockWorkspace, SolveRequest
from ...kernels.batch.lu import UpperTriangle
from ...kernels.simd.vectors import WIDTH
from ..buffers import aligned
from ..errors import ConvergenceError
from ..wide_range import LINEAR_ROUNDING, MAX_ROUNDS, ROUND_REDUCTION, residual_limits
from .blocks import aligned_copy, zeros
from .pattern import BatchPattern

# The number of products with M that a first attempt may use, with each kind of factors.
_PRODUCTS_INCOMPLETE, _PRODUCTS_COMPLETE = 300, 6
_MAX_ATTEMPTS = 11
# Complete factors of an earlier matrix are reused until log π has changed by about this much.
_MAX_DRIFT = 0.1
# An inverse pivot of M counts the expected returns to a state. This many suggest infinite values.
_MAX_RETURNS = 1e9
# Above this many states, finding an order of elimination takes longer than it can save.
_MAX_STATES_TO_ORDER = 300_000


def choose_factors(
    pattern: BatchPattern, one_minus_discount: float, solves: int, is_linear: bool = False
) -> UpperTriangle:
    """Return the cheaper of the complete and the incomplete pattern of the factors.

    The cost is that of Newton's method and of `solves` further systems in its last matrix. The cost
    model is in nanoseconds, and was fitted to grids and road networks. It uses neither the clock
    nor the number of threads, so that the choice is reproducible.
    """
    n, bandwidth = pattern.states.size, pattern.bandwidth
    # A bandwidth above that of a planar map indicates a chain that mixes fast, with dense factors.
    if bandwidth > 16 + 8 * math.sqrt(n) or n > _MAX_STATES_TO_ORDER or pattern.complete is None:
        return pattern.incomplete
    row_lengths = np.diff(pattern.complete.starts).astype(float)
    complete_cost = 7 * np.square(row_lengths).sum() + (10 + solves) * 7 * row_lengths.sum()
    if is_linear:  # One factorisation then replaces the several of Newton's method.
        complete_cost /= 4
    products = (2.5 + solves) * 8 * math.sqrt(min(bandwidth, 0.5 / max(one_minus_discount, 1e-9)))
    incomplete_cost = products * (5 * pattern.incomplete.columns.size + 15 * n)
    if one_minus_discount == 0:  # At discount 1, inexact solves also cost more Newton steps.
        incomplete_cost *= 2
    return pattern.complete if complete_cost < incomplete_cost else pattern.incomplete


class BatchSystems:
    """The matrix M of each problem of a chunk, and LU factors of it or of an earlier matrix.

    Sweeps write to `matrix`, and their caller then reports that with `note_change`. `complete` says
    whether the factors are complete. If the rewards have a wide range, `value_sizes` (blocks, S, 8)
    holds the `relative_sizes`.
    """

    def __init__(self, pattern: BatchPattern, blocks: int, factor_pattern: UpperTriangle) -> None:
        n = pattern.states.size
        self._pattern = pattern
        self.matrix = aligned(blocks, pattern.n_entries)
        self._workspace = BlockWorkspace(
            matrix=self.matrix,
            factors=self.matrix,
            vectors=aligned(blocks, linear.N_VECTORS, n),
            scratch=np.empty((blocks, n), np.uint32),
        )
        self.value_sizes: np.ndarray | None = None
        self._use_factors(factor_pattern)

    def _use_factors(self, factor_pattern: UpperTriangle) -> None:
        """Switch to factors of the given pattern, which the next solve will compute."""
        blocks = len(self.matrix)
        self._factor_pattern = factor_pattern
        self.complete = factor_pattern is not self._pattern.incomplete
        if self.complete:
            factors = aligned(blocks, 2 * factor_pattern.columns.size)
            self._workspace = self._workspace._replace(factors=factors)
        # For each block, about how far log π has changed since the factors were computed.
        self._drift = np.full(blocks, np.inf)

    def note_change(self, blocks: np.ndarray, drift: np.ndarray | float = np.inf) -> None:
        """Record that `blocks` have new matrices, and that log π changed by about `drift`."""
        self._drift[blocks] += np.maximum(drift, 1e-300) if self.complete else np.inf

    def refresh(self) -> None:
        """Make the next solve renew factors that are out of date, since many solves will follow."""
        self._drift[self._drift > 1e-9] = np.inf

    def exact_step(self, is_final: np.ndarray, ratios: np.ndarray) -> bool:
        """Call the kernel of that name, and return False if its pivots show infinite values."""
        pattern = self._factor_pattern
        work = 32 * len(ratios) * pattern.columns.size
        exact_step(work, pattern, self._workspace, self._pattern.states, is_final, ratios)
        self._drift[:] = 0.0
        return bool(self._workspace.vectors[:, linear.INVERSE_PIVOTS].max() < _MAX_RETURNS)

    def improve(
        self,
        rhs: np.ndarray,
        out: np.ndarray,
        tolerance: np.ndarray,
        *,
        transposed: bool = False,
        damping: float = 0.0,
        attempts: int = 3,
    ) -> bool:
        """Add M⁻¹ `rhs` to `out`, and replace `rhs` by the residual. Both are (blocks, S, 8).

        `tolerance` (blocks, 8) is the largest max|residual| allowed for each problem, and inf skips
        the problem. `damping` is added to the diagonal of M. Return whether every problem has
        reached its tolerance, or else the limit of float64.
        """
        pattern = self._pattern
        residual_norm = np.zeros(tolerance.shape)
        n_products = np.zeros(len(out), int)
        blocks = np.flatnonzero((tolerance < np.inf).any(axis=1))
        incomplete_budget = _PRODUCTS_INCOMPLETE
        for attempt in range(attempts):
            refactorise = self._drift > (0.0 if attempt else _MAX_DRIFT)
            budget = _PRODUCTS_COMPLETE * (attempt + 1) if self.complete else incomplete_budget
            # Richardson iteration between two attempts gives BiCGSTAB a new point to start from.
            richardson = attempt % 2 == 1 and not self.complete
            request = SolveRequest(
                transposed,
                damping,
                budget,
                richardson,
                refactorise,
                tolerance,
                residual_norm,
                n_products,
            )
            work = 16 * blocks.size * (pattern.n_entries + 2 * self._factor_pattern.columns.size)
            system = pattern.incomplete, self._factor_pattern, self._workspace, request
            linear.improve(
                work, blocks, *system, pattern.states, pattern.shadow, rhs, out, passes=budget
            )
            self._drift[blocks[refactorise[blocks]]] = 0.0
            blocks = blocks[(residual_norm > tolerance)[blocks].any(axis=1)]
            if not blocks.size:
                return True
            if richardson:
                incomplete_budget *= 2
            if not self.complete and (attempt > 1 or n_products[blocks].max() >= budget):
                self._complete_if_possible()
        return False

    def _complete_if_possible(self) -> None:
        """Switch to complete factors, unless they have too much fill or do not fit in memory."""
        complete = self._pattern.complete
        if complete is None:
            return
        if fits_in_memory(16 * WIDTH * complete.columns.size * len(self.matrix)):
            self._use_factors(complete)

    def solve(self, rhs: np.ndarray, tol: float, *, transposed: bool = False) -> np.ndarray:
        """Return M⁻¹ `rhs` or M⁻ᵀ `rhs`, with max|residual| <= tol max|rhs| for each problem.

        `rhs` is (blocks, S, 8), and is overwritten.
        """
        if self.value_sizes is not None:
            limits = residual_limits(rhs, self.value_sizes, tol, transposed, axis=1)
            return self.solve_by_state(rhs, limits, transposed=transposed)
        out = zeros(*rhs.shape[:2])
        tolerance = tol * linear.max_norms(rhs)
        if not self.improve(rhs, out, tolerance, transposed=transposed, attempts=_MAX_ATTEMPTS):
            raise ConvergenceError(f"a linear solve did not reach a relative residual of {tol:.2g}")
        return out

    def solve_by_state(
        self,
        rhs: np.ndarray,
        limits: np.ndarray | float,
        *,
        transposed: bool = False,
        damping: float = 0.0,
    ) -> np.ndarray:
        """Return M⁻¹ `rhs` or M⁻ᵀ `rhs`, with each state's residual within `limits` or rounding.

        BiCGSTAB sees only the largest residuals, so it runs again on those that are left.
        """
        out, residual = zeros(*rhs.shape[:2]), aligned_copy(rhs)
        lowest_limit = np.broadcast_to(limits, rhs.shape).min(axis=1)
        for _ in range(MAX_ROUNDS):
            residual[np.abs(residual) <= LINEAR_ROUNDING * np.abs(out)] = 0.0
            unfinished = (np.abs(residual) > limits).any(axis=1)
            if not unfinished.any():
                return out
            tolerance = np.maximum(ROUND_REDUCTION * linear.max_norms(residual), lowest_limit)
            tolerance[~unfinished] = np.inf
            self.improve(residual, out, tolerance, transposed=transposed, damping=damping)
        raise ConvergenceError("a linear solve did not converge, as the values differ too widely")
