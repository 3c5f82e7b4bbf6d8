"""The loop of Newton's method for V = T(V), which is also known as soft policy iteration.

A step is V ← V + M⁻¹ (T(V) - V), where M = I - γ P_π for the policy of the current V. The linear
system is usually solved only roughly, which makes this an inexact Newton method.

`run_newton` holds the rules for measuring progress and for stopping. A method supplies the
arithmetic, as `NewtonSteps`, and decides what to do about the `NewtonOutcome`.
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


class NewtonOutcome(enum.Enum):
    """Why `run_newton` stopped."""

    CONVERGED = enum.auto()  # the residual met the method's tolerance
    AT_FLOOR = enum.auto()  # it stopped shrinking, and rounding may be all that is left of it
    STALLED = enum.auto()  # too many steps in a row were idle
    TOO_SLOW = enum.auto()  # V kept rising, but the residual took too many steps to halve
    BREAKDOWN = enum.auto()  # the residual is not finite, or the method could not take a step

    @property
    def solved(self) -> bool:
        """Whether the values are as accurate as was asked for, or as rounding allows."""
        return self is NewtonOutcome.CONVERGED or self is NewtonOutcome.AT_FLOOR


class Residual(NamedTuple):
    """What the loop needs to know about values that have not converged."""

    norm: float  # max|T(V) - V|, or inf if that is not finite
    v_sum: float  # Σ V
    at_floor: bool  # whether rounding may be all that is left of the norm


class NewtonProgress:
    """Tracks whether the steps of one run make progress.

    Exact steps raise V monotonically, but the residual may grow for a while, and inexact steps
    guarantee nothing. So a step counts as progress if it halves the best residual, or if it raises
    Σ V to a new maximum while the residual is above the rounding floor. Any other step is idle.
    """

    def __init__(self) -> None:
        self.residual = math.inf  # the norm of the latest residual
        self.idle = 0  # the number of idle steps in a row
        self.since_halved = 0  # the number of steps since the best residual was last halved
        self._best = math.inf
        self._highest_sum = -math.inf

    def update(self, residual: Residual) -> None:
        """Take account of the residual after a step, or at the start."""
        self.residual = residual.norm
        rose = residual.v_sum > self._highest_sum and not residual.at_floor
        if rose and self._best < math.inf:  # the start is ignored, as it may lie above the solution
            self._highest_sum = residual.v_sum
        if residual.norm <= 0.5 * self._best:
            self._best = residual.norm
            self.since_halved = self.idle = 0
        else:
            self.since_halved += 1
            self.idle = 0 if rose else self.idle + 1


class NewtonSteps(Protocol):
    """What a method supplies to `run_newton`. It keeps the current values itself."""

    def residual(self) -> Residual | None:
        """Return the residual at the current values, or None if they have converged."""

    def step(self, progress: NewtonProgress) -> bool:
        """Move the values by one Newton step. Return False if the method cannot continue."""

    def tighten(self) -> None:
        """Solve the linear systems of later steps more accurately."""


def run_newton(steps: NewtonSteps, n_states: int) -> NewtonOutcome:
    """Take Newton steps until the values converge or stop improving, and return the reason.

    The loop always stops, because it allows only finitely many steps to halve the residual.
    """
    progress = NewtonProgress()
    while (residual := steps.residual()) is not None:
        if not residual.norm < math.inf:
            return NewtonOutcome.BREAKDOWN
        progress.update(residual)
        if residual.at_floor and progress.idle >= _IDLE_AT_FLOOR:
            return NewtonOutcome.AT_FLOOR
        if progress.idle >= _IDLE_TO_STALL:
            return NewtonOutcome.STALLED
        if progress.since_halved >= n_states + _EXTRA_STEPS:
            return NewtonOutcome.TOO_SLOW
        if progress.idle >= _IDLE_TO_TIGHTEN:
            steps.tighten()
        if not steps.step(progress):
            return NewtonOutcome.BREAKDOWN
    return NewtonOutcome.CONVERGED


class ForcingTerm:
    """Chooses by what factor the linear solve of a step should reduce its residual."""

    def __init__(self, one_minus_discount: float) -> None:
        # The error of a loose solve is amplified by up to 1 / (1 - γ) and misleads the next policy.
        self._loosest = min(0.06, 6 * one_minus_discount)

    def tighten(self, factor: float = 0.3) -> None:
        """Multiply the loosest reduction that is allowed by `factor`."""
        self._loosest = max(1e-10, factor * self._loosest)

    def reduction(self, residual: float, enough: float) -> float:
        """Return the factor for a step from `residual`, which need not go below `enough`."""
        # Near the solution even an exact step leaves about residual², so more accuracy is wasted.
        return min(max(min(self._loosest, residual), enough / residual), 0.1)
