"""Priors, which keep a fit to few demonstrations from overfitting."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..models.seam.dynamics import SMALLEST_PROBABILITY, chain_rule, jacobian_in, possible_outcomes
from ..models.seam.parameters import Parameters, Scales
from ..models.steps.information import weighted_gram
from ..problem.checks import as_number, as_positive

# The degrees of freedom of the t distribution. A Gaussian that is narrow enough for one or two
# demonstrations would go on shrinking large weights that more demonstrations determine well.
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
        The number of pseudo-counts for each group, spread evenly over its possible outcomes. This
        is a Dirichlet prior, whose mode is the m-estimate. 0 puts no prior on the dynamics.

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
    """Return `weight` spread evenly over the possible outcomes of each group, (G, K)."""
    possible = possible_outcomes(dynamics)
    return weight * possible / possible.sum(axis=1, keepdims=True)


def reward_log_prior(
    prior: Prior | None, scales: Scales, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the log-density of the reward weights, and the precision of each at this point.

    The gradient of the log-density is -precisions * weights.
    """
    reward_scale = np.inf if prior is None or prior.reward_scale is None else prior.reward_scale
    inverse_variances = (scales.ranges / reward_scale) ** 2
    squares = inverse_variances * weights**2
    value = -0.5 * (_TAILS + 1) * float(np.log1p(squares / _TAILS).sum())
    return value, inverse_variances * (_TAILS + 1) / (_TAILS + squares)


class LogPrior:
    """The log-density of a prior as a function of theta, up to a constant."""

    def __init__(
        self, prior: Prior | None, parameters: Parameters, start: np.ndarray, free: np.ndarray
    ) -> None:
        self._prior = prior
        self._scales = parameters.scales
        self._weights = slice(parameters.n_weights)
        self._pseudo_counts = []
        for model in parameters.transition_models:
            if prior is not None and prior.dynamics_weight and free[model.indices].any():
                counts = pseudo_counts(model.at(start), prior.dynamics_weight)
                self._pseudo_counts.append((model, counts * model.prior_groups[:, None]))

    def _dirichlet_terms(
        self, theta: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Any, np.ndarray, np.ndarray]]:
        """Yield each transition model's indices, dynamics, pseudo-counts and probabilities."""
        for model, counts in self._pseudo_counts:
            dynamics = model.at(theta)
            probabilities = np.maximum(dynamics.probabilities, SMALLEST_PROBABILITY)
            yield model.indices, dynamics, counts, probabilities

    def value_and_grad(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density and its gradient."""
        gradient, weights = np.zeros(theta.size), theta[self._weights]
        value, precisions = reward_log_prior(self._prior, self._scales, weights)
        gradient[self._weights] = -precisions * weights
        for indices, dynamics, counts, probabilities in self._dirichlet_terms(theta):
            value += float((counts * np.log(probabilities)).sum())
            gradient[indices] += chain_rule(dynamics, (counts / probabilities).reshape(-1))
        return value, gradient

    def information(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return a positive semidefinite approximation of minus the Hessian in theta[columns]."""
        # In the t distribution's tails the true curvature changes sign. The precisions bound it.
        precisions, weights = np.zeros(theta.size), theta[self._weights]
        precisions[self._weights] = reward_log_prior(self._prior, self._scales, weights)[1]
        matrix = np.diag(precisions[columns])
        for indices, dynamics, counts, probabilities in self._dirichlet_terms(theta):
            jacobian = jacobian_in(dynamics, indices, columns)
            if jacobian is not None:
                totals = counts.sum(axis=1, keepdims=True)
                matrix += weighted_gram(jacobian, (totals / probabilities).reshape(-1))
        return matrix
