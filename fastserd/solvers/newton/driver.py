"""The loop of Newton's method for V = T(V), which is also known as soft policy iteration.

A step is V ← V + M⁻¹ (T(V) - V), where M = I - γ P_π for the policy of the current V. The linear
system is usually solved only roughly, which makes this an inexact Newton method.

`run_newton` holds the rules for measuring progress and for stopping. A method supplies the
arithmetic, as `NewtonMethod`, and decides what to do about the `NewtonStatus`.
"""

import enum
import math
from typing import NamedTuple, Protocol

# A step is idle if it makes no progress (see `NewtonProgress`). These are the numbers of idle steps
# in a row after which the loop tightens the linear solves, accepts a residual that is at the
# rounding floor, and gives up.
_IDLE_TO_TIGHTEN, _IDLE_AT_FLOOR, _IDLE_TO_STALL = 2, 3, 8
# A change of policy can spread as slowly as one state per step. So the residual may take one step
# per state to halve, and this many more.
_EXTRA_STEPS = 200


class NewtonStatus(enum.Enum):
    """Why `run_newton` stopped."""

    CONVERGED = enum.auto()  # the residual met the method's tolerance
    AT_FLOOR = enum.auto()  # it stopped shrinking, and rounding may be all that is left of it
    STALLED = enum.auto()  # too many steps in a row were idle
    TOO_SLOW = enum.auto()  # V kept rising, but the residual took too many steps to halve
    BREAKDOWN = enum.auto()  # the residual is not finite, or the method could not take a step

    @property
    def solved(self) -> bool:
        """Whether the values are as accurate as was asked for, or as rounding allows."""
        return self is NewtonStatus.CONVERGED or self is NewtonStatus.AT_FLOOR


class Residual(NamedTuple):
    """What the loop needs to know about values that have not converged."""

    norm: float  # max|T(V) - V|, or inf if that is not finite
    v_sum: float  # Σ V
    at_floor: bool  # whether rounding may be all that is left of the norm


class NewtonProgress:
    """Tracks whether the steps of one run make progress.

    Exact steps raise V monotonically, but the residual may grow for a while, and inexact steps
    guarantee nothing. So a step counts as progress if the residual is half of what it was at the
    last halving, or if Σ V reaches a new maximum while the residual is above the rounding floor.
    Any other step is idle.
    """

    def __init__(self) -> None:
        self.residual = math.inf  # the norm of the latest residual
        self.idle = 0  # the number of idle steps in a row
        self.since_halved = 0  # the number of steps since the residual was last halved
        self._norm_at_last_halving = math.inf
        self._highest_sum = -math.inf

    def update(self, residual: Residual) -> None:
        """Record the residual after a step, or at the start."""
        self.residual = residual.norm
        rose = residual.v_sum > self._highest_sum and not residual.at_floor
        # The start is ignored, as it may lie above the solution.
        if rose and self._norm_at_last_halving < math.inf:
            self._highest_sum = residual.v_sum
        if residual.norm <= 0.5 * self._norm_at_last_halving:
            self._norm_at_last_halving = residual.norm
            self.since_halved = self.idle = 0
        else:
            self.since_halved += 1
            self.idle = 0 if rose else self.idle + 1


class NewtonMethod(Protocol):
    """What a method supplies to `run_newton`. It keeps the current values itself."""

    def residual(self) -> Residual | None:
        """Return the residual at the current values, or None if they have converged."""

    def step(self, progress: NewtonProgress) -> bool:
        """Move the values by one Newton step. Return False if the method cannot continue."""

    def tighten(self) -> None:
        """Solve the linear systems of later steps more accurately."""


def run_newton(steps: NewtonMethod, n_states: int) -> NewtonStatus:
    """Take Newton steps until the values converge or stop improving, and return the reason.

    The loop always stops, because it allows only finitely many steps to halve the residual.
    """
    progress = NewtonProgress()
    while (residual := steps.residual()) is not None:
        if not residual.norm < math.inf:
            return NewtonStatus.BREAKDOWN
        progress.update(residual)
        if residual.at_floor and progress.idle >= _IDLE_AT_FLOOR:
            return NewtonStatus.AT_FLOOR
        if progress.idle >= _IDLE_TO_STALL:
            return NewtonStatus.STALLED
        if progress.since_halved >= n_states + _EXTRA_STEPS:
            return NewtonStatus.TOO_SLOW
        if progress.idle >= _IDLE_TO_TIGHTEN:
            steps.tighten()
        if not steps.step(progress):
            return NewtonStatus.BREAKDOWN
    return NewtonStatus.CONVERGED


class ForcingTerm:
    """Chooses the relative tolerance η of a step's linear solve."""

    def __init__(self, one_minus_discount: float) -> None:
        # The error of a loose solve is amplified by up to 1 / (1 - γ) and misleads the next policy.
        self._loosest = min(0.06, 6 * one_minus_discount)

    def tighten(self, factor: float = 0.3) -> None:
        """Multiply the largest η that is allowed by `factor`."""
        self._loosest = max(1e-10, factor * self._loosest)

    def reduction(self, residual: float, target: float) -> float:
        """Return η for a step that starts at `residual`.

        The step need not bring the residual below `target`. If that is near, η may rise to 0.1.
        """
        # Near the solution even an exact step leaves about residual², so more accuracy is wasted.
        return min(max(min(self._loosest, residual), target / residual), 0.1)
