"""Fisher scoring in a trust region, with damped BFGS updates between Fisher matrices.

Fisher scoring is Newton's method with the Fisher information in place of the negative Hessian. That
matrix can cost as much as many gradients, so it is only recomputed every few steps.
"""

from collections.abc import Callable

import numpy as np

from .objective import Objective, Point, Report

_INITIAL_RADIUS = 3.0
# A step is poor if it leaves more than this share of the predicted gain. A curvature that the
# caller supplied is given up after this many poor steps.
_POOR_SHARE, _MAX_POOR_STEPS = 0.5, 3


class _QuadraticModel:
    """The predicted gain g·s - s·B s / 2 of a step s, for the gradient g and the curvature B.

    It is stored in the eigenbasis of B. `max_gain` is the gain of the full Newton step.
    """

    def __init__(self, gradient: np.ndarray, curvature: np.ndarray, noise: float) -> None:
        eigenvalues, self._eigenvectors = np.linalg.eigh(curvature)
        floor = 1e-13 * abs(eigenvalues[-1]) + 1e-10
        self._eigenvalues = np.maximum(eigenvalues, 0) + floor
        self._gradient = gradient @ self._eigenvectors
        # Along a direction without curvature, noise in the gradient would always predict a gain.
        # Such components are dropped, so that the iteration can stop.
        self._gradient[(eigenvalues <= floor) & (np.abs(self._gradient) <= noise)] = 0.0
        self.max_gain = 0.5 * float((self._gradient**2 / self._eigenvalues).sum())

    def solve_subproblem(self, radius: float) -> tuple[np.ndarray, float]:
        """Solve the trust-region subproblem, and return the step and its predicted gain.

        The step is (B + λI)⁻¹ g, with a damping λ ≥ 0 that makes it at most 10% longer than
        `radius`. As in the method of Moré and Sorensen, λ comes from Newton's method on the secular
        equation 1 / ‖step‖ = 1 / radius, which is nearly linear in λ.
        """
        damping = 0.0
        for _ in range(50):
            damped = self._eigenvalues + damping
            step = self._gradient / damped
            length = np.linalg.norm(step)
            if length <= 1.1 * radius:
                break
            damping += (length / radius - 1) * length**2 / (step**2 / damped).sum()
        gain = step @ (self._gradient - 0.5 * self._eigenvalues * step)
        return self._eigenvectors @ step, float(gain)


def _damped_bfgs_update(curvature: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the curvature B after a step `s` along which the gradient decreased by `y`.

    This is Powell's damped BFGS update. If the observed curvature s·y is less than a fifth of the
    predicted s·B s, then y is mixed with B s, which keeps B positive definite.
    """
    predicted_y = curvature @ s
    predicted, observed = s @ predicted_y, s @ y
    if not predicted > 0:
        return curvature
    if observed < 0.2 * predicted:
        weight = 0.8 * predicted / (predicted - observed)
        y = weight * y + (1 - weight) * predicted_y
        observed = 0.2 * predicted
    return curvature - np.outer(predicted_y, predicted_y / predicted) + np.outer(y, y / observed)


def _value_resolution(point: Point) -> float:
    """Return the smallest change of the value that an evaluation at full accuracy can show."""
    return 1e-6 + 1e-9 * abs(point.value)


def _actual_gain(point: Point, trial: Point, step: np.ndarray, predicted_gain: float) -> float:
    """Return the increase of the objective along the `step` from `point` to `trial`.

    A very small increase is lost in the errors of the two values. The trapezoidal rule on the two
    gradients is more accurate then.
    """
    gain = trial.value - point.value
    resolution = _value_resolution(point) + 5 * (point.error + trial.error)
    if max(predicted_gain, abs(gain)) < resolution:
        return 0.5 * (point.gradient + trial.gradient) @ step
    return gain


def fisher_scoring(
    objective: Objective,
    point: Point,
    tol: float,
    report: Report,
    approximation: Callable[[Point], np.ndarray] | None = None,
) -> tuple[Point, bool]:
    """Maximise until the quadratic model predicts a further gain of at most `tol`.

    A cheap `approximation` of the curvature replaces the Fisher matrix for as long as its steps
    converge fast. It is computed anew at each point, and gets the BFGS updates of all steps so far.
    Returns the last accepted point, and whether it converged.
    """
    # The age of a Fisher matrix is the number of steps accepted since it was computed. It is kept
    # for as many evaluations as it costs, and beyond that while `keep_curvature` is set.
    max_age = 1 + int(point.x.size / objective.columns_per_evaluation)
    curvature, age = np.empty(0), max_age
    keep_curvature = False
    poor_steps_left = 0  # positive while the approximation is in use
    if approximation is not None:
        curvature, poor_steps_left = approximation(point), _MAX_POOR_STEPS
    secants: list[tuple[np.ndarray, np.ndarray]] = []  # each step, and the gradient's decrease
    radius = _INITIAL_RADIUS
    while True:
        if age >= max_age and not keep_curvature and not poor_steps_left:
            curvature, age = objective.curvature(point), 0
        model = _QuadraticModel(point.gradient, curvature, objective.noise)
        if model.max_gain <= tol:
            if point.error <= tol:
                return point, True
            # The point was evaluated at low accuracy, so repeat the test at full accuracy.
            exact = objective.try_at(point.x)
            if exact is None:
                return point, True
            point = exact
            continue

        step, predicted_gain = model.solve_subproblem(radius)
        trial = objective.try_at(point.x + step, predicted_gain)
        ratio = -1.0  # of the actual to the predicted gain
        if trial is not None:
            ratio = _actual_gain(point, trial, step, predicted_gain) / predicted_gain
            if ratio > -1:
                secants.append((step, point.gradient - trial.gradient))
                curvature = _damped_bfgs_update(curvature, *secants[-1])
            if ratio > 0:
                point = trial
                age += 1
                if approximation is not None and poor_steps_left:
                    curvature = approximation(point)
                    for secant in secants:
                        curvature = _damped_bfgs_update(curvature, *secant)
            elif predicted_gain < point.error and trial.error < point.error:
                # The step may have failed only because the gradient that chose it was too rough.
                point = objective.try_at(point.x, predicted_gain) or point

        length = float(np.linalg.norm(step))
        if ratio < 0.25:
            radius = length / (2 if ratio > 0 else 4)
        elif ratio > 0.6:
            radius = max(radius, 2.5 * length)

        # Near the maximum, BFGS approximates the true Hessian better than the Fisher matrix does.
        keep_curvature = model.max_gain < 1 and age < 3 * point.x.size
        if poor_steps_left:
            next_model = _QuadraticModel(point.gradient, curvature, objective.noise)
            poor_steps_left -= ratio <= 0 or next_model.max_gain > _POOR_SHARE * model.max_gain
            keep_curvature = next_model.max_gain <= tol
        elif point.error and not keep_curvature:
            # A problem that is evaluated at low accuracy has an expensive Fisher matrix. A new one
            # is not needed if the current curvature already passes the stopping test.
            next_model = _QuadraticModel(point.gradient, curvature, objective.noise)
            keep_curvature = next_model.max_gain <= tol
        report(point)

        if radius < 1e-10:
            # The trust region has collapsed. Try again at full accuracy and with a new Fisher
            # matrix, or stop if both were in use already.
            if point.error:
                point = objective.try_at(point.x) or point._replace(error=0.0)
            elif age == 0:
                return point, model.max_gain < _value_resolution(point)
            radius = 1e-3
            age, poor_steps_left = max_age, 0
            keep_curvature = False
