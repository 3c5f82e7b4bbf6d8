"""Estimates that are no interior maximum: weights that diverge, and discounts at a bound."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ..files.memory import fits_in_memory
from ..models.seam.likelihood import OUT_OF_BOUNDS, Likelihood
from ..models.seam.parameters import Parameters

# Beyond either of these, the information matrix would cost more than the fit, so divergence is not
# looked for: the number of reward weights, and the floats in all their columns.
_MAX_WEIGHTS = 2000
_MAX_FLOATS = 10**9
# Going back by this many Newton steps makes a separated choice uncertain again.
_NEWTON_STEPS = 30
# L-BFGS can overshoot so far that the way back is up to this many times as long as theta.
_OVERSHOOT = 100


class Limits(NamedTuple):
    """The parameters whose estimate is no interior maximum. Each field has theta's length."""

    no_standard_error: np.ndarray  # bool: they have no standard error
    held: np.ndarray  # bool: the fewest of those that must be held for the others to have one
    divergence_signs: np.ndarray  # 1 or -1 for a weight that diverges to that infinity, or else 0

    @classmethod
    def none(cls, size: int) -> "Limits":
        """Return the limits of an interior maximum."""
        return cls(np.zeros(size, bool), np.zeros(size, bool), np.zeros(size, np.int8))


def highest_discount(parameters: Parameters) -> np.ndarray:
    """Return the upper bound of each learned discount.

    With a horizon it is 1. Otherwise it is 0.9999, or the MDP's own discount if that is higher,
    because each further 9 costs the policy one digit and the solver many iterations.
    """
    own = parameters.defaults[parameters.block("discount")]
    return np.where(parameters.has_horizon, 1.0, np.clip(own, 0.9999, 1 - 1e-9))


def discounts_at_bounds(parameters: Parameters, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return the mask over theta of the free discounts that are at a bound of their range."""
    at_bounds, block = np.zeros(theta.size, bool), parameters.block("discount")
    distance = np.minimum(theta[block], highest_discount(parameters) - theta[block])
    at_bounds[block] = free[block] & (distance < 1e-5)
    return at_bounds


def diverging_weights(
    likelihood: Likelihood, theta: np.ndarray, free: np.ndarray, tol: float
) -> Limits:
    """Find the reward weights along which the log-likelihood rises for ever from theta.

    This is separation, as in logistic regression. An optimiser stops once the separated choices are
    almost certain, and there the information in that direction has almost vanished. It is also
    small in a direction that is flat or weakly identified, so each candidate direction is tested:
    under separation, going further loses nothing and going back loses much.
    """
    parameters, sizes, limits = likelihood.parameters, likelihood.sizes, Limits.none(theta.size)
    columns = np.flatnonzero(free[: parameters.n_weights])
    floats = columns.size * sizes.column_size
    if not 0 < columns.size <= _MAX_WEIGHTS or floats > _MAX_FLOATS:
        return limits
    if not fits_in_memory(16 * floats):
        return limits
    # Weights are scaled by their features' spans, and log-likelihoods by the steps' mean weight.
    spans, unit = parameters.scales.spans[columns], sizes.mean_weight
    wanted = np.isin(np.arange(theta.size), columns)
    information = likelihood.information(theta, columns) / np.outer(spans, spans) / unit
    eigenvalues, directions = np.linalg.eigh(information)
    thresholds = max(1e-2, 1e3 * tol) * 0.1 ** np.arange(12)
    sizes_of_weak_subspaces = set(np.searchsorted(eigenvalues, thresholds).tolist()) - {0}
    if not sizes_of_weak_subspaces:
        return limits
    value, gradient_at_theta = likelihood.value_and_grad(theta, wanted)
    noise = 1e-6 + 1e-10 * abs(value) / unit

    def loss(step: np.ndarray, n_weak: int) -> float:
        """Return the loss from a step, less what a Newton step in the strong directions regains.

        The path along which the likelihood rises may be curved.
        """
        moved = theta.copy()
        moved[columns] += step / spans
        try:
            moved_value, gradient = likelihood.fork().value_and_grad(moved, wanted)
        except OUT_OF_BOUNDS:
            return np.inf
        strong = gradient[columns] / spans / unit @ directions[:, n_weak:]
        regained = 0.5 * float(strong**2 @ (1 / eigenvalues[n_weak:]))
        return (value - moved_value) / unit - min(regained, 1e-2)

    def outward_steps(n_weak: int) -> Iterator[np.ndarray]:
        """Yield steps in the weak subspace that may lead further towards infinity."""
        weak = directions[:, :n_weak]
        yield weak @ (weak.T @ (theta[columns] * spans))
        # Theta's own part may point elsewhere, if its weights differ greatly in size. Under
        # separation, each Newton step changes the log-odds of a separated choice by about 1.
        gradient = gradient_at_theta[columns] / spans / unit @ weak
        curvatures = np.maximum(eigenvalues[:n_weak], 1e-14 * eigenvalues[-1] + 1e-300)
        yield weak @ (_NEWTON_STEPS * gradient / curvatures)
        if n_weak == 1:  # Far beyond that, the gradient is zero too, and gives no direction.
            yield from np.outer([1, -1], weak) * np.linalg.norm(theta[columns] * spans)

    def rising_step(n_weak: int) -> np.ndarray | None:
        """Return a step in the weak subspace that loses nothing, and whose opposite loses much."""
        for step in outward_steps(n_weak):
            if loss(0.3 * step, n_weak) <= noise and loss(-step, columns.size) > 100 * noise:
                return step
        if n_weak == 1:
            length = _OVERSHOOT * np.linalg.norm(theta[columns] * spans)
            for step in np.outer([length, -length], directions[:, 0]):
                # So long a step magnifies the error of a flat direction, so it must lose more.
                if 1 < loss(-step, columns.size) < np.inf and loss(0.3 * step, 1) <= noise:
                    return step
        return None

    for n_weak in sorted(sizes_of_weak_subspaces, reverse=True):
        if (outward := rising_step(n_weak)) is not None:
            weak = directions[:, :n_weak]
            involved = np.linalg.norm(weak, axis=1) > 1e-3
            moving = np.abs(outward) > 1e-3 * np.abs(outward).max()
            pivots = qr(weak.T, mode="r", pivoting=True)[1]
            limits.no_standard_error[columns[involved]] = True
            limits.held[columns[pivots[:n_weak]]] = True
            limits.divergence_signs[columns] = np.sign(outward) * (involved & moving)
            return limits
    return limits
