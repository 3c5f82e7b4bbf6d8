"""Newton's method for rewards with a wide range, which judges each state by its own rounding error.

The ordinary solver first solves the problem with its huge rewards clipped. The policy of that
solution already avoids them where it can, so few steps with the true rewards remain.

`solve_by_state` works on a `WideProblem`, so that single problems and batches share it. Its arrays
are (..., S, problems).
"""

import math
from typing import Protocol

import numpy as np

from ..errors import ConvergenceError, InfiniteValuesError, PolicyLoop

# Beyond this many expected steps, float64 cannot tell slow termination from none.
_MAX_EXPECTED_STEPS = 1e9
# At discount 1 this is added to the diagonal of M, which is singular for an improper policy.
_DAMPING = 1e-11
# At discount 1, a rounding error above the first number can hide what a step loses, so that a loop
# seems as good as terminating. Such a state is charged the second number of rounding errors.
_COARSE_ROUNDING, _CHARGE = 1e-2, 16
# The numbers of steps after which residuals near rounding are accepted, and a stalled run fails.
_STEPS_NEAR_ROUNDING, _IDLE_TO_FAIL = 4, 40


class WideProblem(Protocol):
    """What `solve_by_state` needs. M and π are those of the last sweep."""

    v: np.ndarray  # the values that the next sweep starts from, which are changed in place
    discount: float

    def solve_clipped(self, limit: float) -> None:
        """Solve by the ordinary method, with the rewards clipped to the size `limit`."""

    def clipped_part(self) -> np.ndarray:
        """Return Σ_a π (r - clipped r) for the last call of `solve_clipped`."""

    def has_clipped_penalty(self, loop: PolicyLoop) -> bool:
        """Return whether the last call of `solve_clipped` raised a reward in the loop."""

    def sweep(self) -> np.ndarray:
        """Return T(v) for the true rewards."""

    def rounding(self, new_v: np.ndarray) -> np.ndarray:
        """Return each state's rounding error in the last sweep, whose result was `new_v`."""

    def solve(self, b: np.ndarray, limit: np.ndarray | float, damping: float) -> np.ndarray:
        """Return M⁻¹ b. Each state's residual is at most `limit`, or is its own rounding error."""

    def name(self, index: tuple[int, ...]) -> str:
        """Return the words for the state at an index into `v`."""


def solve_by_state(problem: WideProblem, limit: float, tol: float, *, warm: bool) -> np.ndarray:
    """Take `problem` to its fixed point, and return 1 - γ or what replaces it at discount 1.

    `limit` comes from `moderate_limit`. With `warm`, `problem.v` holds values to start from.
    """
    if problem.discount == 1:
        return _solve_undiscounted(problem, limit, min(tol, 1e-6))
    if not warm:
        problem.solve_clipped(limit)
        problem.v[:] = problem.sweep()  # the states with a huge reward get a huge value at once
    return _converge(problem, tol)


def _solve_undiscounted(problem: WideProblem, limit: float, tol: float) -> np.ndarray:
    """Solve at discount 1. A warm start is not used, as its huge values can hide a gaining loop."""
    try:
        problem.solve_clipped(limit)
    except InfiniteValuesError as error:
        if error.loop is None or not problem.has_clipped_penalty(error.loop):
            raise
    else:
        try:
            _evaluate_clipped_policy(problem)
            return _converge(problem, tol)
        except InfiniteValuesError:
            pass  # the ordinary method below also finds the loop
    problem.solve_clipped(math.inf)
    return _converge(problem, tol)


def _evaluate_clipped_policy(problem: WideProblem) -> None:
    """Set `v` just below the values that the clipped problem's policy has under the true rewards.

    Then v <= T(v), from which Newton's method rises through proper policies only.
    """
    step = problem.solve(problem.clipped_part(), 1e-6, damping=0.0)
    problem.v += step - problem.solve(1e-11 * np.abs(step), 1e-6, damping=0.0)


def _converge(problem: WideProblem, tol: float) -> np.ndarray:
    """Take Newton steps until each state's residual meets `tol` or is its own rounding error."""
    v, undiscounted = problem.v, problem.discount == 1
    one_minus_discount = np.full_like(v[..., :1, :], 1e-3 if undiscounted else 1 - problem.discount)
    best_norm, highest = np.full_like(one_minus_discount, np.inf), np.full_like(v, -np.inf)
    idle = near_rounding = 0
    for count in range(200 + v.shape[-2]):
        new_v = problem.sweep()
        change, rounding = new_v - v, problem.rounding(new_v)
        if undiscounted:
            change -= _CHARGE * np.maximum(rounding - _COARSE_ROUNDING, 0.0)
        size = np.abs(change)
        is_near = (size <= np.maximum(0.5 * tol * one_minus_discount, 16 * rounding)).all()
        near_rounding = near_rounding + 1 if is_near else 0
        if undiscounted and is_near:
            one_minus_discount = 0.5 / _longest_time(problem)
        target = 0.5 * tol * one_minus_discount
        unfinished = ~(size <= np.maximum(target, 2 * rounding))
        if not unfinished.any() or near_rounding > _STEPS_NEAR_ROUNDING:
            return one_minus_discount

        # As in `driver.py`, a step makes progress if it halves the residual or raises the values.
        norm = np.where(unfinished, size, 0.0).max(axis=-2, keepdims=True)
        halved = norm < 0.5 * best_norm
        best_norm = np.where(halved, norm, best_norm)
        idle = 0 if halved.any() or (v > highest + 16 * rounding + target).any() else idle + 1
        if count:  # the start may lie above the solution
            highest = np.maximum(highest, v)
        if idle >= _IDLE_TO_FAIL or not np.isfinite(norm).all():
            break

        change[size <= 0.5 * rounding] = 0.0
        forcing = np.minimum(0.02, 6 * one_minus_discount) * 0.1 ** min(idle, 6)
        limit = np.maximum(forcing * np.minimum(norm, 1.0) ** 2, 0.2 * target)
        step = problem.solve(change, limit, _DAMPING if undiscounted else 0.0)
        if undiscounted:
            # A step raises a value by at most the residual times the expected time to termination.
            largest = np.abs(change).max(axis=-2, keepdims=True)
            _reject_infinite(problem, step > _MAX_EXPECTED_STEPS * largest)
        v += step
    raise ConvergenceError(
        f"the value of {problem.name(tuple(np.argwhere(unfinished)[0]))} has not converged, as the "
        "rewards differ too widely; forbid actions with MDP(allowed=...) instead of a huge penalty"
    )


def _longest_time(problem: WideProblem) -> np.ndarray:
    """Return the most steps to termination that each problem's policy expects from any state."""
    times = problem.solve(np.ones_like(problem.v), 0.1, _DAMPING)
    _reject_infinite(problem, times > _MAX_EXPECTED_STEPS)
    return times.max(axis=-2, keepdims=True)


def _reject_infinite(problem: WideProblem, is_infinite: np.ndarray) -> None:
    if is_infinite.any():
        raise InfiniteValuesError(problem.name(tuple(np.argwhere(is_infinite)[0])))
