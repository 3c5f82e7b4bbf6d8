"""The stopping rules of the Newton loop, on scripted residuals."""

import math

import pytest

from fastserd.solvers.newton.driver import NewtonStatus, Residual, run_newton


class ScriptedSteps:
    """Steps that report the given residuals in turn, and then converge."""

    def __init__(self, residuals, max_steps=math.inf):
        self.residuals, self.max_steps = residuals, max_steps
        self.taken = self.tightened = 0

    def residual(self):
        return self.residuals[self.taken] if self.taken < len(self.residuals) else None

    def step(self, progress):
        self.taken += 1
        return self.taken < self.max_steps

    def tighten(self):
        self.tightened += 1


HALVING = [Residual(0.5**k, 0.0, False) for k in range(300)]
RISING = [Residual(1.0, k, False) for k in range(300)]


@pytest.mark.parametrize(
    ("residuals", "outcome", "taken", "tightened"),
    [
        (HALVING, NewtonStatus.CONVERGED, 300, 0),
        (RISING, NewtonStatus.TOO_SLOW, 210, 0),
        ([x._replace(at_floor=True) for x in RISING], NewtonStatus.AT_FLOOR, 3, 1),
        ([Residual(1.0, 0.0, False)] * 300, NewtonStatus.STALLED, 9, 6),
        ([Residual(1.0, 1e9, False), *RISING[:50]], NewtonStatus.CONVERGED, 51, 0),
        ([*HALVING[:2], Residual(math.nan, 0.0, False)], NewtonStatus.BREAKDOWN, 2, 0),
    ],
    ids=["halving", "rising", "floor", "idle", "high start", "nan"],
)
def test_outcomes(residuals, outcome, taken, tightened):
    steps = ScriptedSteps(residuals)
    assert (run_newton(steps, 10), steps.taken, steps.tightened) == (outcome, taken, tightened)


def test_a_method_can_stop_the_loop():
    assert run_newton(ScriptedSteps(HALVING, max_steps=4), 10) is NewtonStatus.BREAKDOWN
