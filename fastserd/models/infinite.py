"""Infinite values at discount 1: finding weights that avoid them, and explaining them to a user.

The values are infinite if a policy can follow some loop for ever without losing on average. Each
such loop is a linear constraint on the reward weights, and `with_finite_values` collects these
constraints in a cutting-plane method.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import linprog

from ..solvers.errors import InfiniteValuesError
from .seam.likelihood import OUT_OF_BOUNDS, Likelihood, LoopConstraint, OutOfBoundsError

T = TypeVar("T")

_MAX_CUTTING_ROUNDS = 300
# The loss per step that every loop should have. The next margin is tried if one is infeasible.
_MARGINS = 0.1 * 0.1 ** np.arange(7)
# The multiples of the weights that are tried for the advice in an error message.
_FACTORS = 2, 4, 16, 256, 65536


def with_finite_values(likelihood: Likelihood, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return theta, with other free reward weights if its own give infinite values."""
    theta, d = theta.copy(), likelihood.parameters.n_weights
    loops: list[LoopConstraint] = []
    for _ in range(_MAX_CUTTING_ROUNDS):
        violated = likelihood.loops(theta)
        if not violated:
            break
        loops += violated
        theta[:d] = _smallest_weights(
            loops, theta[:d], free[:d], likelihood.parameters.scales.spans
        )
    return theta


def _smallest_weights(
    loops: list[LoopConstraint], weights: np.ndarray, free: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """Return the free weights of least scaled L1 norm under which all these loops lose."""
    features = np.array([loop.features for loop in loops])
    coefficients = features[:, free] / spans[free]
    constants = [loop.entropy for loop in loops] + features[:, ~free] @ weights[~free]
    # The solver takes coefficients below 1e-9 for zero, so each constraint is normalised.
    norms = np.abs(coefficients).max(axis=1, initial=0)
    norms[norms < 1e-100] = 1.0
    # The variables are the positive and the negative part of each weight.
    matrix = np.hstack([coefficients, -coefficients]) / norms[:, None]
    for margin in _MARGINS if free.any() else ():
        solution = linprog(np.ones(matrix.shape[1]), matrix, -(constants + margin) / norms)
        if solution.success:
            positive, negative = np.split(solution.x, 2)
            weights = weights.copy()
            weights[free] = (positive - negative) / spans[free]
            return weights
    where = f", as on the loop {loops[-1].name}" if loops[-1].name else ""
    raise OutOfBoundsError(
        "with discount 1 the values are infinite whatever the free weights are: the agent gains by "
        f"never terminating (each choice earns entropy too){where}. Free or add a feature that "
        "every step has, such as a constant or a length; give a weight that is held its value in "
        "start; or use a horizon or a discount below 1"
    )


def with_advice(compute: Callable[[np.ndarray], T], theta: np.ndarray, n_weights: int) -> T:
    """Return `compute(theta)`. If values are infinite, the error names a loop and a remedy.

    That takes several more solves, so an optimiser, which only needs the error, does not use this.
    """
    try:
        return compute(theta)
    except (InfiniteValuesError, OutOfBoundsError) as error:
        # A pool raises its own error from that of a member.
        cause = error if isinstance(error, InfiniteValuesError) else error.__cause__
        if isinstance(cause, InfiniteValuesError):
            loop = cause.name_loop() if cause.name_loop else ""
            sentences = [str(error), f"One such loop is {loop}" if loop else ""]
            sentences.append(_scaling_advice(compute, theta, n_weights))
            error.args = (". ".join(filter(None, sentences)),)
        raise


def _scaling_advice(compute: Callable[[np.ndarray], Any], theta: np.ndarray, d: int) -> str:
    """Say by about what factor the first `d` entries of theta must grow to give finite values."""

    def is_finite(factor: float) -> bool:
        try:
            compute(np.append(theta[:d] * factor, theta[d:]))
        except OUT_OF_BOUNDS:
            return False
        return True

    low = 1.0
    for high in map(float, _FACTORS if theta[:d].any() else ()):
        if is_finite(high):
            while high > 1.15 * low:
                middle = math.sqrt(low * high)
                low, high = (low, middle) if is_finite(middle) else (middle, high)
            last_digit = 10.0 ** (math.floor(math.log10(high)) - 1)
            factor = math.ceil(high / last_digit) * last_digit
            return f"The values are finite if the reward weights are multiplied by {factor:g}"
        low = high
    return "Multiplying the reward weights by a large number does not make the values finite"
