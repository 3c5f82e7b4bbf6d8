"""Rough fits that bring theta near the maximum, before all parameters are fitted accurately."""

import contextlib
import itertools
from collections.abc import Callable

import numpy as np

from ..models.seam.likelihood import OUT_OF_BOUNDS
from ..optimisers.objective import Point, Report
from ..optimisers.scoring import fisher_scoring
from .posterior import Evaluated, Posterior, Subspace

# A surrogate's fit is abandoned after this many iterations, as it would cost more than it saves.
_MAX_SURROGATE_ITERATIONS = 30
# A smaller gain in log-likelihood changes the probabilities too little to need a new Fisher matrix.
_GAIN_PER_STEP_TO_RENEW = 1e-3
# A surrogate leaves out distant effects of the parameters, so its curvature tends to be too small.
_CURVATURE_FACTOR = 1.2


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


def start_from_surrogate(
    posterior: Posterior, start: Evaluated, columns: np.ndarray, move: bool
) -> tuple[Evaluated, np.ndarray] | None:
    """Return a point to continue from, and the curvature of the likelihood's surrogate there.

    With `move` the point is roughly the surrogate's maximum, and otherwise it is `start`. Returns
    None if there is no surrogate, or if its maximum is not found or is no better than `start`.
    """
    surrogate = posterior.surrogate()
    if surrogate is None:
        return None
    iterations = itertools.count(1)

    def count(_: Point) -> None:
        if next(iterations) > _MAX_SURROGATE_ITERATIONS:
            raise _TooSlow

    # The two maxima differ by sampling error, which costs about this much log-likelihood.
    gain = float(columns.size)
    with contextlib.suppress(_TooSlow, *OUT_OF_BOUNDS):
        if not move:
            space = Subspace(surrogate, start, columns)
            return start, _CURVATURE_FACTOR * space.curvature(space.origin)
        current = surrogate.evaluate(start.theta, gain)
        current = fit_weights_roughly(fisher_scoring, surrogate, current, columns, 0.0, count)
        space = Subspace(surrogate, current, columns)
        curvature = space.curvature(space.origin)
        point = fisher_scoring(space, space.origin, gain / 4, count, curvature)[0]
        if point.value - current.value > _GAIN_PER_STEP_TO_RENEW * surrogate.sizes.n_steps:
            curvature = space.curvature(point)
        del surrogate, space  # to free their memory for the whole problem
        found = posterior.evaluate(point.extra.theta, gain)
        if found.value > start.value:
            return found, _CURVATURE_FACTOR * curvature
    return None
