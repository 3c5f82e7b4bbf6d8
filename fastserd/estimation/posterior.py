"""What a fit maximises: the log-likelihood plus the log-prior, as an optimiser sees it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..models.seam.likelihood import INFORMATION_TOL, OUT_OF_BOUNDS, VALUE_TOL, Likelihood
from ..optimisers.objective import Point
from .limits import highest_discount
from .prior import Penalty

# Fisher's matrix only shapes the steps, so a digit or three are plenty, unless some features are
# so nearly redundant that their differences lie in the later ones.
# For each tolerance, `_FINER` has the eigenvalue of their correlations that calls for the next.
_SKETCH, _ROUGH = 0.1, 1e-3
_FINER = {_SKETCH: (0.02, _ROUGH), _ROUGH: (1e-4, INFORMATION_TOL)}
# Smaller problems are always solved exactly, as digits cost them little.
_WORTH_LOOSENESS = 8000  # states


class Evaluated(NamedTuple):
    """The posterior at one theta."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray  # with respect to all of theta
    log_likelihood: float
    error: float = 0.0  # about how far off both values may be, if they were found loosely


class Posterior:
    """Evaluates one theta after another, and keeps the best."""

    def __init__(self, likelihood: Likelihood, penalty: Penalty, free: np.ndarray) -> None:
        self.likelihood, self.penalty, self.free = likelihood, penalty, free
        self._large = likelihood.census.n_states >= _WORTH_LOOSENESS
        self.evaluations, self.curvature_tol = 0, _SKETCH if self._large else _ROUGH
        self.best: Evaluated | None = None

    def evaluate(self, theta: np.ndarray, gain: float = 0.0) -> Evaluated:
        """Algorithm 1's loop body: SoftQIteration, DerivePolicy, then the gradient of Eq. 13.

        A step that promises a `gain` moves log π by about √(gain / steps), and a twentieth of
        that is error enough for V. Near the top, the error shrinks as fast as the gain.
        """
        census, tol, error = self.likelihood.census, VALUE_TOL, 0.0
        loose = 0.05 * min(math.sqrt(max(gain, 0) * min(gain, 1) / census.n_steps), 1)
        if self._large and loose > 10 * VALUE_TOL:
            tol, error = loose, loose * math.sqrt(census.n_steps)
        self.evaluations += 1
        log_likelihood, slopes = self.likelihood.value_and_grad(theta, self.free, tol)
        value, gradient = self.penalty.value_and_grad(theta)
        at = Evaluated(theta, value + log_likelihood, gradient + slopes, log_likelihood, error)
        if self.best is None or at.value > self.best.value - self.best.error:
            self.best = at
        return at

    def exact(self, at: Evaluated) -> Evaluated:
        """The same point, evaluated anew if that was done loosely."""
        return self.evaluate(at.theta) if at.error else at


class Subspace:
    """The posterior as an `Objective` of theta[columns], with x = 0 at `origin`.

    A weight is scaled by its feature's span. A discount moves on the logit scale, within its range.
    """

    def __init__(self, posterior: Posterior, origin: Evaluated, columns: np.ndarray) -> None:
        self._posterior, self._theta, self._columns = posterior, origin.theta, columns
        parameters = posterior.likelihood.parameters
        units = np.ones(parameters.size)
        units[: parameters.n_weights] = 1 / parameters.scales.spans
        self.units = units[columns]
        self._discounts = np.isin(columns, np.r_[parameters.block("discount")])
        self._top = highest_discount(parameters)[
            columns[self._discounts] - parameters.block("discount").start
        ]
        shares = origin.theta[columns[self._discounts]] / self._top
        self._logits = logit(np.clip(shares, 1e-15, 1 - 1e-15))
        self.noise = min(1e-8 * posterior.likelihood.census.n_steps + 1e-7, 1e-3)
        self.columns_an_evaluation = posterior.likelihood.census.columns_an_evaluation
        self.origin = self._point(np.zeros(columns.size), origin)

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        """d theta / d x."""
        slopes, logits = self.units.copy(), self._logits + x[self._discounts]
        slopes[self._discounts] = self._top * expit(logits) * expit(-logits)
        return slopes

    def _point(self, x: np.ndarray, at: Evaluated) -> Point:
        return Point(x, at.value, at.gradient[self._columns] * self._slopes(x), at, at.error)

    def try_at(self, x: np.ndarray, gain: float = 0.0) -> Point | None:
        theta = self._theta.copy()
        theta[self._columns] += x * self.units
        theta[self._columns[self._discounts]] = self._top * expit(self._logits + x[self._discounts])
        try:
            return (
                self._point(x, self._posterior.evaluate(theta, gain))
                if np.isfinite(x).all()
                else None
            )
        except OUT_OF_BOUNDS:
            return None

    def curvature(self, point: Point) -> np.ndarray:
        """Fisher's matrix of the data, plus the prior's."""
        posterior, theta = self._posterior, point.extra.theta
        matrix = posterior.likelihood.information(theta, self._columns, posterior.curvature_tol)
        matrix += posterior.penalty.information(theta, self._columns)
        d = np.count_nonzero(self._columns < posterior.likelihood.parameters.n_weights)
        least, finer = _FINER.get(posterior.curvature_tol, (None, 0.0))
        if least and _nearly_singular(matrix[:d, :d], least):
            posterior.curvature_tol = finer
            return self.curvature(point)
        # The logit's own bend is all the curvature that is left as a discount nears 0 or 1.
        slopes, bend = self._slopes(point.x), np.abs(point.gradient) * self._discounts
        return matrix * np.outer(slopes, slopes) + np.diag(bend)


def _nearly_singular(matrix: np.ndarray, least: float) -> bool:
    sizes = np.sqrt(np.diag(matrix))
    some = np.flatnonzero(sizes > 0)
    correlations = matrix[np.ix_(some, some)] / np.outer(sizes[some], sizes[some])
    return some.size > 1 and np.linalg.eigvalsh(correlations)[0] < least
