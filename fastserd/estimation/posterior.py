"""What a fit maximises: the log-likelihood plus the log-prior, as an optimiser sees it.

The sum is divided by the mean weight of the steps, so that the optimisers' tolerances mean the same
whether the weights are about 1 or about a million.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..models.seam.likelihood import INFORMATION_TOL, OUT_OF_BOUNDS, VALUE_TOL, Likelihood
from ..optimisers.objective import Point
from .limits import highest_discount
from .prior import LogPrior

# The Fisher information only shapes the steps, so one or three digits of it are enough.
_ONE_DIGIT = 0.1
_THREE_DIGITS = 1e-3
# That fails if features are so nearly collinear that they differ only in later digits. For each
# tolerance, this has the smallest eigenvalue of their correlations that it can resolve, and the
# tolerance to use below that.
_REFINEMENTS = {_ONE_DIGIT: (0.02, _THREE_DIGITS), _THREE_DIGITS: (1e-4, INFORMATION_TOL)}
# Problems with fewer states are always solved accurately, as more digits cost them little.
_INEXACT_FROM_STATES = 8000
# A step that gains less than this is likely to be the last, whose point is needed accurately.
_LAST_GAIN = 2e-7


class Evaluated(NamedTuple):
    """The posterior at one theta."""

    theta: np.ndarray
    value: float  # the scaled log-posterior
    gradient: np.ndarray  # its gradient with respect to all of theta
    log_likelihood: float  # not scaled
    error: float = 0.0  # about how far off `value` may be, if it was computed inexactly


class Posterior:
    """Evaluates the log-posterior at one theta after another, and remembers the best."""

    def __init__(self, likelihood: Likelihood, log_prior: LogPrior, free: np.ndarray) -> None:
        self.likelihood = likelihood
        self.sizes = likelihood.sizes
        self.evaluations = 0
        self.best: Evaluated | None = None
        self.last_infinite = -math.inf  # the number of the last evaluation without a finite value
        self._log_prior = log_prior
        self._free = free
        self._inexact = self.sizes.n_states >= _INEXACT_FROM_STATES
        self._information_tol = _ONE_DIGIT if self._inexact else _THREE_DIGITS

    def evaluate(self, theta: np.ndarray, gain: float = 0.0) -> Evaluated:
        """Do the body of Algorithm 1's loop: solve for the policy, and compute the gradient.

        `gain` is what the optimiser expects from its step to theta, and sets how accurately a large
        problem is solved. Such a step changes log π by about √(gain / steps), and log π may be off
        by a twentieth of that, or by a sixtieth near the maximum.
        """
        n_steps, unit = self.sizes.n_steps, self.sizes.mean_weight
        tol, error = VALUE_TOL, 0.0
        loose_tol = 0.05 * min(math.sqrt(max(gain, 0) * min(max(gain, 0.1), 1) / n_steps), 1)
        if self._inexact and gain > _LAST_GAIN and loose_tol > VALUE_TOL:
            tol, error = loose_tol, loose_tol * math.sqrt(n_steps)
        self.evaluations += 1
        try:
            log_likelihood, gradient = self.likelihood.value_and_grad(theta, self._free, tol)
        except OUT_OF_BOUNDS:
            self.last_infinite = self.evaluations
            raise
        log_prior, prior_gradient = self._log_prior.value_and_grad(theta)
        value, gradient = (log_prior + log_likelihood) / unit, (prior_gradient + gradient) / unit
        evaluated = Evaluated(theta, value, gradient, log_likelihood, error)
        if self.best is None or value > self.best.value - self.best.error:
            self.best = evaluated
        return evaluated

    def surrogate(self) -> "Posterior | None":
        """Return the posterior under the likelihood's surrogate, if it has one."""
        likelihood = self.likelihood.surrogate()
        if likelihood is None:
            return None
        posterior = Posterior(likelihood, self._log_prior, self._free)
        posterior.sizes = self.sizes  # so that both are scaled alike
        return posterior

    def exact(self, evaluated: Evaluated) -> Evaluated:
        """Return the same point, evaluated again if it was evaluated inexactly."""
        if evaluated.error:
            with contextlib.suppress(*OUT_OF_BOUNDS):
                return self.evaluate(evaluated.theta)
        return evaluated

    def information(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the Fisher information plus the prior's, accurate enough to shape a step."""
        d = np.count_nonzero(columns < self.likelihood.parameters.n_weights)
        while True:
            matrix = self.likelihood.information(theta, columns, self._information_tol)
            matrix += self._log_prior.information(theta, columns)
            resolvable, finer_tol = _REFINEMENTS.get(self._information_tol, (None, 0.0))
            if resolvable is None or not _nearly_singular(matrix[:d, :d], resolvable):
                return matrix / self.sizes.mean_weight
            self._information_tol = finer_tol

    def information_without_policy(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the part of `information` that needs no solve: the transitions' and prior's."""
        matrix = self.likelihood.transition_information(theta, columns)
        return (matrix + self._log_prior.information(theta, columns)) / self.sizes.mean_weight


class Subspace:
    """The posterior as an `Objective` of x, which stands for theta[columns] and is 0 at `origin`.

    A reward weight is scaled by its feature's span. A discount moves on a logit scale.
    """

    def __init__(self, posterior: Posterior, origin: Evaluated, columns: np.ndarray) -> None:
        parameters = posterior.likelihood.parameters
        self._posterior = posterior
        self._theta = origin.theta
        self._columns = columns
        units = np.ones(parameters.size)
        units[: parameters.n_weights] = 1 / parameters.scales.spans
        self.units = units[columns]  # d theta / d x, except for discounts

        block = parameters.block("discount")
        self._is_discount = (columns >= block.start) & (columns < block.stop)
        discount_columns = columns[self._is_discount]
        self._bounds = highest_discount(parameters)[discount_columns - block.start]
        fractions = origin.theta[discount_columns] / self._bounds
        self._logits = logit(np.clip(fractions, 1e-15, 1 - 1e-15))

        self.noise = min(1e-8 * posterior.sizes.n_steps + 1e-7, 1e-3)
        self.columns_per_evaluation = posterior.sizes.columns_per_evaluation
        self.origin = self._point(np.zeros(columns.size), origin)

    def _derivatives(self, x: np.ndarray) -> np.ndarray:
        """Return d theta / d x for each entry."""
        derivatives, logits = self.units.copy(), self._logits + x[self._is_discount]
        derivatives[self._is_discount] = self._bounds * expit(logits) * expit(-logits)
        return derivatives

    def _point(self, x: np.ndarray, evaluated: Evaluated) -> Point:
        gradient = evaluated.gradient[self._columns] * self._derivatives(x)
        return Point(x, evaluated.value, gradient, evaluated, evaluated.error)

    def try_at(self, x: np.ndarray, gain: float = 0.0) -> Point | None:
        if not np.isfinite(x).all():
            return None
        theta = self._theta.copy()
        theta[self._columns] += x * self.units
        discounts = self._bounds * expit(self._logits + x[self._is_discount])
        theta[self._columns[self._is_discount]] = discounts
        try:
            return self._point(x, self._posterior.evaluate(theta, gain))
        except OUT_OF_BOUNDS:
            return None

    def curvature(self, point: Point) -> np.ndarray:
        return self._in_x(self._posterior.information(point.extra.theta, self._columns), point)

    def approximate_curvature(self, of_policy: np.ndarray, point: Point) -> np.ndarray:
        """Return `curvature`, with `of_policy` in place of the policy's part of the information."""
        rest = self._posterior.information_without_policy(point.extra.theta, self._columns)
        return self._in_x(of_policy + rest, point)

    def _in_x(self, matrix: np.ndarray, point: Point) -> np.ndarray:
        """Return the curvature in x, given the information about theta[columns]."""
        derivatives = self._derivatives(point.x)
        # As a discount nears a bound, only the curvature of the logit transform is left.
        of_transform = np.abs(point.gradient) * self._is_discount
        return matrix * np.outer(derivatives, derivatives) + np.diag(of_transform)


def _nearly_singular(matrix: np.ndarray, threshold: float) -> bool:
    """Return whether the matrix, scaled to a unit diagonal, has an eigenvalue below `threshold`."""
    scale = np.sqrt(np.diag(matrix))
    used = np.flatnonzero(scale > 0)
    correlations = matrix[np.ix_(used, used)] / np.outer(scale[used], scale[used])
    return used.size > 1 and np.linalg.eigvalsh(correlations)[0] < threshold
