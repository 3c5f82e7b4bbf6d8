"""Rough fits that bring theta near the maximum, before all parameters are fitted accurately."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..models.seam.likelihood import OUT_OF_BOUNDS
from ..optimisers.objective import Point, Report
from ..optimisers.scoring import fisher_scoring
from .posterior import Evaluated, Posterior, Subspace

# A surrogate's fit is abandoned after this many iterations, as it would cost more than it saves.
_MAX_SURROGATE_ITERATIONS = 30
# A smaller gain in log-likelihood changes the probabilities too little to need a new Fisher matrix.
_GAIN_PER_STEP_TO_RENEW = 1e-3
# A surrogate leaves out the parameters' distant effects on the policy. So the policy's part of its
# information tends to be too small, and is multiplied by this.
_POLICY_FACTOR = 1.3


class _TooSlow(Exception):
    """Leaves the fit of a surrogate from inside its report."""


def fit_weights_roughly(
    method: Callable[..., tuple[Point, bool]],
    posterior: Posterior,
    start: Evaluated,
    columns: np.ndarray,
    tol: float,
    report: Report,
) -> Evaluated:
    """Fit the reward weights among theta[columns] by themselves, unless they are all of those.

    While they are far off, the dynamics would adapt to explain the choices, and can settle in a
    poor local maximum.
    """
    weight_columns = columns[columns < posterior.likelihood.parameters.n_weights]
    if not 0 < weight_columns.size < columns.size:
        return start
    space = Subspace(posterior, start, weight_columns)
    rough_tol = max(tol, 0.5, 2e-4 * posterior.sizes.n_steps)
    return method(space, space.origin, rough_tol, report)[0].extra


class Start(NamedTuple):
    """Where the fit of the whole problem starts."""

    point: Evaluated
    policy_information: np.ndarray | None  # a surrogate's estimate, if that can shape the steps


class _SurrogateFit(NamedTuple):
    """Roughly the maximum of a surrogate."""

    point: Evaluated
    gain: float  # the increase of the surrogate's value from the start to `point`
    policy_information: np.ndarray


def start_from_surrogate(
    posterior: Posterior,
    theta: np.ndarray,
    evaluate_start: Callable[[], Evaluated],
    columns: np.ndarray,
    move: bool,
) -> Start:
    """Use the likelihood's surrogate, if it has one, to prepare the fit of theta[columns].

    With `move` the fit starts from roughly the surrogate's maximum, unless that is not found or is
    no better than `theta`. `evaluate_start` evaluates the posterior at `theta`, and is called only
    if that is needed.
    """
    if not move:
        start, surrogate = evaluate_start(), posterior.surrogate()
        if surrogate is not None:
            with contextlib.suppress(*OUT_OF_BOUNDS):
                return Start(start, _POLICY_FACTOR * _policy_information(surrogate, theta, columns))
        return Start(start, None)

    # The two maxima differ by sampling error, which costs about this much log-likelihood.
    sampling_loss = float(columns.size)
    try:
        fitted = _fit_surrogate(posterior, theta, columns, sampling_loss)
        if fitted is not None:
            found = posterior.evaluate(fitted.point.theta, sampling_loss)
    except (_TooSlow, *OUT_OF_BOUNDS):
        fitted = None
    if fitted is None:
        return Start(evaluate_start(), None)
    # If the surrogate is off by far less than it has gained, the whole problem has gained too.
    if abs(found.value - fitted.point.value) >= 0.25 * fitted.gain:
        guess = posterior.likelihood.guess
        start = evaluate_start()
        if start.value >= found.value:
            return Start(start, None)
        posterior.likelihood.guess = guess  # The next solve is near `found`.
    return Start(found, _POLICY_FACTOR * fitted.policy_information)


def _fit_surrogate(
    posterior: Posterior, theta: np.ndarray, columns: np.ndarray, sampling_loss: float
) -> _SurrogateFit | None:
    """Fit theta[columns] to the posterior's surrogate, or return None if it has none."""
    surrogate = posterior.surrogate()
    if surrogate is None:
        return None
    iterations = itertools.count(1)

    def count(_: Point) -> None:
        if next(iterations) > _MAX_SURROGATE_ITERATIONS:
            raise _TooSlow

    start = surrogate.evaluate(theta, sampling_loss)
    current = fit_weights_roughly(fisher_scoring, surrogate, start, columns, 0.0, count)
    space = Subspace(surrogate, current, columns)
    of_policy = _policy_information(surrogate, current.theta, columns)
    curvature = functools.partial(space.approximate_curvature, of_policy)
    point = fisher_scoring(space, space.origin, sampling_loss / 4, count, curvature)[0].extra
    if point.value - current.value > _GAIN_PER_STEP_TO_RENEW * surrogate.sizes.n_steps:
        of_policy = _policy_information(surrogate, point.theta, columns)
    return _SurrogateFit(point, point.value - start.value, of_policy)


def _policy_information(posterior: Posterior, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the part of the posterior's information that depends on the policy."""
    whole = posterior.information(theta, columns)
    return whole - posterior.information_without_policy(theta, columns)
