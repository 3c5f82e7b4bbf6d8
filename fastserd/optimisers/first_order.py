"""Optimisers that need only the gradient: the paper's gradient ascent, and L-BFGS."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from .objective import Objective, Point, Report


def gradient_ascent(
    objective: Objective,
    point: Point,
    tol: float,
    report: Report,
    step_size: Callable[[int], np.ndarray],
) -> tuple[Point, bool]:
    """Maximise by the update of the paper's Algorithm 1, x ← x + α(t) ∇L, with α = `step_size`.

    Returns the last point and whether it converged, which means that the squared norm of the
    gradient is at most `tol`. A step to a point without a finite value stops the run unconverged.
    """
    t = 0
    while np.linalg.norm(point.gradient) ** 2 > tol:
        trial = objective.try_at(point.x + step_size(t) * point.gradient)
        if trial is None:
            return point, False
        point, t = trial, t + 1
        report(point)
    return point, True


def lbfgs(objective: Objective, point: Point, tol: float, report: Report) -> tuple[Point, bool]:
    """Maximise with SciPy's L-BFGS, restarted from its best point until a run gains at most `tol`.

    Returns the best point and whether it converged, which means that its gradient is small.
    """
    origin = last = best = point

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        """Return what SciPy minimises: the decrease from the origin's value, and its gradient."""
        nonlocal last, best
        trial = objective.try_at(origin.x + step)
        if trial is None:  # Report a value worse than the origin's, so the line search backtracks.
            return abs(origin.value) + 1, np.zeros(step.size)
        last = trial
        if trial.value > best.value:
            best = trial
        return origin.value - trial.value, -trial.gradient

    options = {"maxcor": 30, "ftol": 0.01 * tol, "gtol": tol, "maxiter": 10**9, "maxfun": 10**9}
    while True:
        minimize(
            loss,
            np.zeros(point.x.size),
            jac=True,
            method="L-BFGS-B",
            callback=lambda _: report(last),
            options=options,
        )
        negligible_gain = max(tol, 1e-11 * abs(origin.value))
        if not best.value - origin.value > negligible_gain:
            gradient_tol = np.sqrt(max(tol, 1e-6) * (1 + abs(best.value)))
            return best, bool(np.abs(best.gradient).max() <= gradient_tol)
        origin = best
