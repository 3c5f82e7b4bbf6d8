"""Reward weights under which the values at discount 1 are finite.

They are infinite where some way of never ending gains on average: weights · its features a step,
plus its entropy a step, is 0 or more. Each such way is a linear constraint on the weights, so
those that turn up are collected until the smallest weights that meet them all leave no other.
"""

import numpy as np
from scipy.optimize import linprog

from ..models.seam.likelihood import Likelihood, Loop

_ROUNDS = 300
# What a way of never ending should lose a step. Smaller margins are for when there is no room.
_MARGINS = 0.1 * 0.1 ** np.arange(7)


def with_finite_values(likelihood: Likelihood, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Theta, with other free weights if its own give infinite values."""
    theta, d = theta.copy(), likelihood.parameters.n_weights
    loops: list[Loop] = []
    for _ in range(_ROUNDS):
        if not (found := likelihood.loops(theta)):
            break
        loops += found
        theta[:d] = _smallest(loops, theta[:d], free[:d], likelihood.parameters.scales.spans)
    return theta


def _smallest(
    loops: list[Loop], weights: np.ndarray, free: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    features, entropies = map(np.array, zip(*loops, strict=True))
    slopes, held = features[:, free] / spans[free], entropies + features[:, ~free] @ weights[~free]
    # The solver takes what is below 1e-9 for zero, so each constraint gets a scale of its own.
    sizes = np.abs(slopes).max(axis=1)
    sizes[sizes == 0] = 1.0
    both = np.hstack([slopes, -slopes]) / sizes[:, None]
    for margin in _MARGINS:
        found = linprog(np.ones(both.shape[1]), both, -(held + margin) / sizes)
        if found.success:
            weights = weights.copy()
            weights[free] = np.subtract(*np.split(found.x, 2)) / spans[free]
            return weights
    raise ValueError(
        "with discount 1 the values are infinite whatever the free weights are: the agent gains by "
        "never ending (each choice earns entropy too). Free or add a feature that every step "
        "has, such as a constant or a length; give a weight that is held its value in start; or "
        "use a horizon or a discount below 1"
    )
