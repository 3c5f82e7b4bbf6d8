"""Newton's method for a large problem, with nearly all its work in float32 on `Levels`.

It runs in two stages. The approach computes both residuals and steps in float32, until rounding
hides the residual. The polish still computes steps in float32, but takes its residuals from sweeps
in float64. Only those sweeps decide `error_bound`.
"""

import math

import numpy as np

from ...files.memory import fits_in_memory
from ...kernels.levels.krylov import R
from ...kernels.levels.layout import MAX_ROW_LENGTH
from ...kernels.levels.newton import LevelProblem, ProblemArrays, convert_problem, linearise
from ...kernels.simd.singles import aligned, zeros
from ...kernels.structure.rows import count_outcomes
from ..levels.solver import FINEST_REDUCTION, NO_VECTOR, LevelSolver
from ..linear.iterative import Iterative
from ..linear.pattern import pattern_of
from .bellman import Bellman
from .driver import ForcingTerm, NewtonProgress, NewtonStatus, Residual, run_newton

_FLOAT32_EPS = float(np.finfo(np.float32).eps)
# A `LevelProblem` stores a probability for every action and every neighbour. If many actions each
# have their own successors, nearly all of those are zero, so their number is limited.
_MAX_LANES_PER_OUTCOME = 24
_MAX_RESIDUAL = 1e20  # keeps the values far from overflow in float32
# One step can often reach a residual above this. For a smaller one, rounding in float32 and the
# curvature of T call for another step, however accurate this one is.
_ROUGH_TARGET = 1e-8


def step_solver_for(bellman: Bellman) -> Iterative | LevelSolver:
    """Return a solver for Newton's linear systems, in float32 if the problem suits that."""
    pattern = pattern_of(bellman.layout)
    levels = pattern.levels_for(bellman.one_minus_discount, bellman.residual)
    return Iterative(pattern) if levels is None else LevelSolver(pattern.indptr, levels)


def suits_levels(bellman: Bellman) -> bool:
    """Return whether `solve_in_levels` can continue from the last sweep, and is needed."""
    layout = bellman.layout
    levels = pattern_of(layout).levels_for(bellman.one_minus_discount)
    if levels is None or bellman.done or not bellman.residual < _MAX_RESIDUAL:
        return False
    lanes = levels.sources.size * layout.n_actions
    dense_enough = lanes <= _MAX_LANES_PER_OUTCOME * count_outcomes(layout.rows)
    return dense_enough and fits_in_memory(8 * lanes)


def solve_in_levels(bellman: Bellman) -> bool:
    """Take `bellman` from its last sweep towards the fixed point, and return whether it got there.

    If it did not, `bellman` is left with a residual no larger than at the start.
    """
    start, first_residual = bellman.v, bellman.residual
    state = _Linearisation(bellman)
    solved = False
    outcome = run_newton(_ApproachMethod(bellman, state), start.size)
    # A stall may be due to rounding in float32, so the polish still gets its turn.
    if outcome.solved or outcome is NewtonStatus.STALLED:
        bellman.apply(state.values(), policy=state.residual < bellman.target)
        solved = run_newton(_PolishMethod(bellman, state), start.size).solved
    bellman.inner_iterations += state.solver.iterations
    if not (solved or bellman.residual <= first_residual):
        bellman.apply(start, policy=True)
    return solved


class _Linearisation:
    """The problem and its current values in float32, with the residual and M's factors there."""

    residual: float  # max|T(V) - V|, or inf if that is not finite
    rounding: float  # an estimate of the rounding error of `residual`
    v_sum: float

    def __init__(self, bellman: Bellman) -> None:
        self._bellman = bellman
        layout, pattern = bellman.layout, pattern_of(bellman.layout)
        levels, order = pattern.levels, pattern.level_order
        assert levels is not None
        assert order is not None
        self._positions = order.positions
        self.solver = LevelSolver(pattern.indptr, levels)
        self.forcing = ForcingTerm(bellman.one_minus_discount)
        self._budget = 300 + math.isqrt(layout.n_states)  # BiCGSTAB iterations per step
        self._work = 4 * layout.n_actions * self.solver.work

        slices = levels.outer.size - 1
        max_windows = int(np.diff(levels.outer + levels.upper).max())
        self._split_values = zeros(2, slices)
        self._scratch = zeros(levels.blocks, (max_windows + 1) * (layout.n_actions + 1))
        self._problem = LevelProblem(
            probabilities=aligned(levels.bases.size * layout.n_actions),
            rewards=aligned(slices * bellman.reward.shape[1]),
            leaks=aligned(slices),
            n_actions=layout.n_actions,
        )
        problem = bellman.probabilities, bellman.reward, bellman.discount
        arrays = ProblemArrays(*problem, pattern.indptr, pattern.slots, bellman.v)
        scratch = self._scratch, np.empty((levels.blocks, 2 * MAX_ROW_LENGTH), np.uint64)
        convert_problem(
            self._work, levels, layout.rows, arrays, self._problem, self._split_values, scratch
        )
        self.update()

    def update(self) -> None:
        """Compute the residual and factorise M at the current values."""
        solver = self.solver
        statistics = np.empty((solver.levels.blocks, 3))
        outputs = solver.factors, solver.vectors[R], self._scratch, statistics
        linearise(self._work, solver.levels, self._problem, self._split_values, *outputs)
        residual, largest_term, _ = statistics.max(axis=0).tolist()
        self.v_sum = sum(statistics[:, 2].tolist())
        self.residual = residual if math.isfinite(self.v_sum) else math.inf
        self.rounding = 4 * _FLOAT32_EPS * (largest_term + 1)

    def reduction(self, residual: float, target: float) -> float:
        """Return the forcing term for a step, limited to what one solve in float32 can reach."""
        return max(self.forcing.reduction(residual, target), FINEST_REDUCTION)

    def add_step(
        self, norm: float, target: float, b: np.ndarray = NO_VECTOR, v: np.ndarray = NO_VECTOR
    ) -> bool:
        """Add M⁻¹ b to the current values, and return whether float32 can continue from there.

        `b` is by default the residual of the last `update`, and `norm` is its maximum norm. The
        step need not bring that below `target`. If `v` (S,) is given, the step is also added to it,
        in float64.
        """
        solver = self.solver
        limit = solver.iterations + self._budget
        reduction = self.reduction(norm, target)
        last = self._bellman.target > _ROUGH_TARGET and reduction <= target / norm
        finite = solver.add_solution(
            b, norm, reduction, self._budget, v, self._split_values, last=last
        )
        # At discount 1, a solve that uses its whole budget may have met an improper policy.
        return finite and (self._bellman.discount < 1 or solver.iterations < limit)

    def values(self) -> np.ndarray:
        """Return the current values in float64, (S,)."""
        return np.add(*self._split_values, dtype=float)[self._positions]


class _ApproachMethod:
    """`NewtonMethod` entirely in float32. They converge when rounding begins to matter."""

    def __init__(self, bellman: Bellman, state: _Linearisation) -> None:
        self._bellman, self._state = bellman, state

    def residual(self) -> Residual | None:
        state = self._state
        if state.residual < max(30 * state.rounding, 0.8 * self._bellman.target):
            return None
        return Residual(state.residual, state.v_sum, at_floor=False)

    def step(self, progress: NewtonProgress) -> bool:
        bellman, state = self._bellman, self._state
        if bellman.iterations >= bellman.max_iter:
            return False
        bellman.iterations += 1
        if not state.add_step(state.residual, max(0.2 * bellman.target, state.rounding)):
            return False
        state.update()
        return True

    def tighten(self) -> None:
        self._state.forcing.tighten()


class _PolishMethod:
    """`NewtonMethod` that are solved in float32, for residuals from sweeps in float64."""

    def __init__(self, bellman: Bellman, state: _Linearisation) -> None:
        self._bellman, self._state = bellman, state

    def residual(self) -> Residual | None:
        bellman, state = self._bellman, self._state
        if bellman.done:
            return None
        norm = bellman.residual if state.residual < math.inf else math.inf
        # The sum is computed in float32. Once the steps are too small for that, it shows nothing.
        v_sum = state.v_sum if norm > state.rounding else -math.inf
        return Residual(norm, v_sum, bellman.at_floor)

    def step(self, progress: NewtonProgress) -> bool:
        bellman, state = self._bellman, self._state
        if bellman.iterations >= bellman.max_iter:
            return False
        norm, target, v = bellman.residual, 0.2 * bellman.target, bellman.v.copy()
        reduction = state.reduction(norm, target)
        if not state.add_step(norm, target, bellman.new_v - v, v):
            return False
        # Only a sweep that is likely to be the last needs to write the policy.
        bellman.apply(v, policy=reduction * norm <= 3 * bellman.target)
        if not bellman.done:
            state.update()
        return True

    def tighten(self) -> None:
        self._state.forcing.tighten()
