"""Priors, which keep a fit to few demonstrations from overfitting."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..models.seam.dynamics import chain_rule, placed_jacobian, possible_outcomes
from ..models.seam.parameters import Parameters, Scales
from ..models.steps.information import weighted_gram
from ..problem.checks import as_number, as_positive

# Degrees of freedom. A Gaussian narrow enough for one or two demonstrations would go on
# shrinking large weights that more of them determine well.
_TAILS = 8


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A Student t on the reward weights, and pseudo-counts on the dynamics and the belief.

    Parameters
    ----------
    reward_scale : float or None
        Weight i is `reward_scale` / (range of feature i) times a t variable with 8 degrees of
        freedom. So it is what one feature typically adds to the reward of a step, whatever the
        feature's units; the tails let the data overrule it. None puts no prior on the weights.
    dynamics_weight : float
        The imagined steps for each group, spread evenly over its possible outcomes: a Dirichlet
        prior, whose mode is the m-estimate. 0 puts no prior on the dynamics.

    Examples
    --------
    >>> import fastserd as fs
    >>> fs.Prior(reward_scale=None, dynamics_weight=5.0)
    Prior(reward_scale=None, dynamics_weight=5.0)
    """

    reward_scale: float | None = 1.0
    dynamics_weight: float = 2.0

    def __post_init__(self) -> None:
        if self.reward_scale is not None:
            object.__setattr__(self, "reward_scale", as_positive(self.reward_scale, "reward_scale"))
        weight = as_number(self.dynamics_weight, "dynamics_weight")
        if weight < 0:
            raise ValueError(f"dynamics_weight must be 0 or more, not {weight}")
        object.__setattr__(self, "dynamics_weight", weight)


def pseudo_counts(dynamics: Any, weight: float) -> np.ndarray:
    """`weight` spread evenly over the possible outcomes of each group, (G, K)."""
    possible = possible_outcomes(dynamics)
    return weight * possible / possible.sum(axis=1, keepdims=True)


def on_weights(
    prior: Prior | None, scales: Scales, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """The log-density of the weights, and precisions: its gradient is -precisions * weights."""
    units = (scales.ranges / ((prior and prior.reward_scale) or np.inf)) ** 2
    squares = units * weights**2
    value = -0.5 * (_TAILS + 1) * float(np.log1p(squares / _TAILS).sum())
    return value, units * (_TAILS + 1) / (_TAILS + squares)


class Penalty:
    """A prior's log-density on the free parameters, up to a constant."""

    def __init__(
        self, prior: Prior | None, parameters: Parameters, start: np.ndarray, free: np.ndarray
    ) -> None:
        self._prior, self._scales = prior, parameters.scales
        self._weights = slice(parameters.n_weights)
        self._counts = [
            (table, pseudo_counts(table.at(start), prior.dynamics_weight) * table.counted[:, None])
            for table in parameters.tables
            if prior and prior.dynamics_weight and free[table.indices].any()
        ]

    def _parts(self, theta: np.ndarray) -> Iterator[tuple[np.ndarray, Any, np.ndarray, np.ndarray]]:
        for table, counts in self._counts:
            dynamics = table.at(theta)
            yield table.indices, dynamics, counts, np.maximum(dynamics.probabilities, 1e-250)

    def value_and_grad(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        gradient, weights = np.zeros(theta.size), theta[self._weights]
        value, precisions = on_weights(self._prior, self._scales, weights)
        gradient[self._weights] = -precisions * weights
        for indices, dynamics, counts, p in self._parts(theta):
            value += float((counts * np.log(p)).sum())
            gradient[indices] += chain_rule(dynamics, (counts / p).reshape(-1))
        return value, gradient

    def information(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        # In the tails the true curvature has the wrong sign; the precisions bound it safely.
        precisions = np.zeros(theta.size)
        precisions[self._weights] = on_weights(self._prior, self._scales, theta[self._weights])[1]
        matrix = np.diag(precisions[columns])
        for indices, dynamics, counts, p in self._parts(theta):
            if (jacobian := placed_jacobian(dynamics, indices, columns)) is not None:
                trials = counts.sum(axis=1, keepdims=True)
                matrix += weighted_gram(jacobian, (trials / p).reshape(-1))
        return matrix
