"""What a fit of latent classes needs: starts at which the classes differ, and an order for them."""

import numpy as np
from scipy.special import expit, logit

from ..models.seam.likelihood import OUT_OF_BOUNDS, Likelihood
from ..models.seam.parameters import SHARES, Parameters
from .limits import Limits, highest_discount
from .run import Estimate, Run, Status

# The fit without classes is only the centre of the starts, so it need not be accurate.
_CENTRE_TOL = 0.01
_MAX_HALVINGS = 30
# At a start, one class has four times the share of each other class.
_LARGE_LOG_ODDS = np.log(4)


def class_starts(run: Run, theta: np.ndarray, n: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return `n` starts, scattered about a fit without classes from theta.

    If the classes differ at theta, it is the first of them. Otherwise it is left out, since no
    gradient could ever tell its classes apart.
    """
    indices = np.array(run.likelihood.parameters.class_indices)
    given = [] if (theta[indices] == theta[indices[0]]).all() else [theta]
    if len(given) == n:
        return given
    one_class = Run(
        likelihood=run.likelihood.without_classes(),
        prior=run.prior,
        free=run.free[indices].any(axis=0),
        tol=_CENTRE_TOL,
        progress=run.progress,
        rewards_first=True,
    )
    estimate = one_class((theta[indices[0]], None))
    if estimate.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    centre = theta.copy()
    centre[indices] = np.where(run.free[indices], estimate.theta, theta[indices])
    likelihood = run.likelihood.fork()
    drawn = (
        _scattered(likelihood.parameters, centre, run.free, rng) for _ in range(n - len(given))
    )
    return given + [_with_finite_values(likelihood, x, centre, theta) for x in drawn]


def _scattered(
    parameters: Parameters, centre: np.ndarray, free: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return a theta in which one large class is at `centre`, and the others are random.

    Their weights tend to be larger, because a fit that pools different agents shrinks them.
    """
    d, discounts = parameters.n_weights, parameters.block("discount")
    noise = rng.normal(size=(2, centre.size))
    theta = centre + noise[0]  # for energies, and any block of a model's own
    theta[:d] = centre[:d] * np.exp(0.5 + noise[0, :d]) + noise[1, :d] / parameters.scales.spans
    bounds = highest_discount(parameters)
    fractions = np.clip(centre[discounts] / bounds, 0.1, 0.9)
    theta[discounts] = bounds * expit(logit(fractions) + 1.5 * noise[0, discounts])
    large = int(rng.integers(parameters.n_classes))
    stays = parameters.class_indices[large]  # This includes all that the classes share.
    theta[stays] = centre[stays]
    theta[parameters.block(SHARES)] = _LARGE_LOG_ODDS * (np.arange(parameters.n_classes) == large)
    return np.where(free, theta, centre)


def _with_finite_values(
    likelihood: Likelihood, theta: np.ndarray, centre: np.ndarray, fallback: np.ndarray
) -> np.ndarray:
    """Move theta towards `centre` until its values are finite, or else return `fallback`."""
    for _ in range(_MAX_HALVINGS):
        try:
            likelihood.value(theta)
        except OUT_OF_BOUNDS:
            theta = (theta + centre) / 2
        else:
            return theta
    return fallback


def largest_class_first(estimate: Estimate, parameters: Parameters, free: np.ndarray) -> Estimate:
    """Return the estimate with its classes in descending order of their shares.

    Classes trade places only if they are alike in what is fixed, and in the values that it has.
    """
    if parameters.n_classes == 1:
        return estimate
    theta, shares = estimate.theta, np.r_[parameters.block(SHARES)]
    indices = np.column_stack([parameters.class_indices, shares])
    held = np.hstack([free[indices], np.where(free, 0.0, theta)[indices]])
    groups = np.unique(held, axis=0, return_inverse=True)[1].reshape(-1)
    order = np.arange(theta.size)
    for group in range(groups.max() + 1):
        classes = np.flatnonzero(groups == group)
        order[indices[classes]] = indices[
            classes[np.argsort(-theta[shares[classes]], kind="stable")]
        ]
    limits = Limits(*(field[order] for field in estimate.limits))
    return estimate._replace(theta=theta[order], limits=limits)
