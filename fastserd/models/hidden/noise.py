"""Estimates the noise of positions, by maximising the likelihood over it at each theta.

The noise belongs to the demonstrations and not to the model, so it is no part of theta. What a fit
sees is the profile likelihood, whose gradient is the usual one at the best noise.

The variable here is x = log(σ₀² / σ²), where the readings' likelihoods were computed for σ₀. A
reading at distance d then has the log-density x - log(2π σ₀²) - eˣ d² / (2 σ₀²).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...problem.demonstrations.steps import first_readings_of
from .paths import PathPosterior
from .variants import MatchedReadings

# The noise stays between a thousandth and ten times the one that was given.
_LOWEST, _HIGHEST = -2 * math.log(10), 6 * math.log(10)
# The search ends when this much log-likelihood is left to gain, per unit of weight.
_TOL = 1e-12
_MAX_STEPS = 100


class NoiseSearch(NamedTuple):
    """The state of the search for the best x, from which the next search starts."""

    x: float = 0.0
    # Minus the second derivative in x, as a share of what it would be if the states were seen.
    curvature: float = 0.5


class NoiseModel:
    """The part of the trajectories' log-likelihoods that the sums over their paths leave out."""

    def __init__(self, matched: MatchedReadings) -> None:
        self.given = matched.readings.learned_noise  # σ₀, or None if the noise is not learned
        self._offsets, steps = matched.offsets, matched.source
        if self.given is not None:
            first_readings = first_readings_of(steps.bounds)
            is_seen = (matched.readings.sizes > 0).astype(float)
            self._n_readings = np.add.reduceat(is_seen, first_readings) * (steps.lengths > 0)
            self._constants = -self._n_readings * math.log(2 * math.pi * self.given**2)

    def offsets(self, x: float) -> np.ndarray:
        """Return what to add to `PathPosterior.values` at the power eˣ, (N,)."""
        if self.given is None:
            return self._offsets
        exponents = self._offsets - self._constants
        return self._constants + x * self._n_readings + math.exp(x) * exponents

    def scores(self, x: float, posterior: PathPosterior) -> np.ndarray:
        """Return the derivative in x of each trajectory's log-likelihood, (N,)."""
        exponents = self._offsets - self._constants + posterior.mean_log_weights
        return self._n_readings + math.exp(x) * exponents

    def maximise(
        self,
        posterior_at: Callable[[float], PathPosterior],
        weights: np.ndarray,
        start: NoiseSearch,
    ) -> tuple[NoiseSearch, PathPosterior]:
        """Find the best x by the secant method. Return it, with the posterior there."""
        x, curvature = start
        posterior = posterior_at(x)
        if self.given is None:
            return start, posterior
        total, unit = weights @ self._n_readings, weights[weights > 0].mean()
        slope = weights @ self.scores(x, posterior) / total
        low, high = _LOWEST, _HIGHEST  # A maximum lies between these.
        for _ in range(_MAX_STEPS):
            low, high = (x, high) if slope > 0 else (low, x)
            if total * slope**2 / curvature < _TOL * unit or high - low < 1e-12:
                break
            trial = x + min(max(slope / curvature, -2), 2)
            if not low < trial < high:
                bound = high if slope > 0 else low
                trial = bound if bound in (_LOWEST, _HIGHEST) else (low + high) / 2
            posterior = posterior_at(trial)
            new_slope = weights @ self.scores(trial, posterior) / total
            curvature = min(max((slope - new_slope) / (trial - x), 1e-3), 10)
            x, slope = trial, new_slope
        return NoiseSearch(x, curvature), posterior
