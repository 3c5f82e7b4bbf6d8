"""Optimisers that need only the gradient."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from ..problem.checks import as_positive
from .objective import Objective, Point, Report


def gradient_ascent(
    objective: Objective,
    point: Point,
    columns: np.ndarray,
    tol: float,
    report: Report,
    step_size: Callable[[int], float] | float,
) -> tuple[Point, bool]:
    """The paper's update θ ← θ + α(t) ∇L, until the gradient's squared length is below `tol`."""
    t, units = 0, objective.units[columns]
    while np.linalg.norm((gradient := point.gradient[columns]) * units) ** 2 > tol:
        alpha = as_positive(step_size(t), f"step_size({t})") if callable(step_size) else step_size
        moved = objective.try_step(point, columns, alpha * gradient)
        if moved is None:
            return point, False
        point, t = moved, t + 1
        report(point)
    return point, True


def lbfgs(
    objective: Objective, point: Point, columns: np.ndarray, tol: float, report: Report
) -> tuple[Point, bool]:
    """SciPy's L-BFGS, begun anew from its own answer until a whole run gains less than `tol`."""
    units, origin, last = objective.units[columns], point, point

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal last
        trial = objective.try_step(origin, columns, x * units)
        if trial is None:  # worse than the origin, so that the line search backs off
            return abs(origin.value) + 1, np.zeros(x.size)
        last = trial
        return origin.value - trial.value, -trial.gradient[columns] * units

    while True:
        slack = max(tol, 1e-11 * abs(origin.value))
        options = {"maxcor": 30, "ftol": 0.01 * tol, "gtol": tol, "maxiter": 10**9, "maxfun": 10**9}
        minimize(
            loss,
            np.zeros(columns.size),
            jac=True,
            method="L-BFGS-B",
            callback=lambda _: report(last),
            options=options,
        )
        best = objective.best or origin
        if not best.value - origin.value > slack:
            steepest = np.abs(best.gradient[columns] * units).max()
            return best, bool(steepest <= np.sqrt(max(tol, 1e-6) * (1 + abs(best.value))))
        origin = best
