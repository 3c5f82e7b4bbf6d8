"""Where a fit starts. At discount 1 the start must give finite values; see `models/infinite.py`."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..models.estimable import pack
from ..models.infinite import with_finite_values
from ..models.seam.likelihood import Likelihood
from ..models.seam.parameters import Parameters
from .limits import discounts_at_bounds
from .m_estimate import m_energies


def starting_point(likelihood: Likelihood, start: Any, free: np.ndarray) -> np.ndarray:
    """Return theta from the `start` argument of `fit`, with defaults for what it leaves out.

    Reward weights are then those that the likelihood proposes, free energies are m-estimates, and
    all else is the model's own.
    """
    parameters = likelihood.parameters
    if start is not None and not isinstance(start, Mapping):
        return _off_the_bounds(parameters, parameters.check(start, "start"), free)
    given, free_weights = dict(start or {}), free[: parameters.n_weights]
    completed = _completed_weights(likelihood, given.get("reward_weights", {}), free_weights)
    packed = pack(parameters, given if completed is None else given | {"reward_weights": completed})
    if "reward_weights" not in given and not free_weights.any():
        raise ValueError('to hold the reward fixed, give it: start={"reward_weights": ...}')
    theta = _off_the_bounds(parameters, parameters.check(packed, "start"), free)
    theta = _with_counted_energies(likelihood, theta, free, given)
    if likelihood.sizes.undiscounted and completed is not None:
        return with_finite_values(likelihood, theta, free)
    return theta


def random_starts(
    likelihood: Likelihood, theta: np.ndarray, free: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `n` copies of theta in which the free reward weights are random, (n, len(theta))."""
    d, spans = likelihood.parameters.n_weights, likelihood.parameters.scales.spans
    thetas = np.tile(theta, (n, 1))
    drawn = rng.uniform(-10, 10, (n, d)) / spans
    if not likelihood.sizes.undiscounted:
        thetas[:, :d] = np.where(free[:d], drawn, theta[:d])
        return thetas
    # Enlarge theta's own weights, which tends to make steps more costly and values finite.
    thetas[:, :d] = np.where(free[:d], theta[:d] * (1 + np.abs(drawn * spans)), theta[:d])
    for row in thetas:
        for _ in range(30):  # the weights with finite values form a convex set around theta's
            if not likelihood.loops(row):
                break
            row[:d] = (row[:d] + theta[:d]) / 2
    return thetas


def _initial_weights(likelihood: Likelihood, free: np.ndarray) -> np.ndarray:
    """Return the likelihood's own initial weights, changed so that huge features are penalties.

    At a weight of 0, such a feature's curvature would hide what the other states have to gain.
    """
    weights, scales = likelihood.initial_reward_weights(free), likelihood.parameters.scales
    is_no_penalty = (
        free & (scales.huge_signs != 0) & (weights * scales.huge_signs > -1e-3 / scales.spans)
    )
    return np.where(is_no_penalty, -scales.huge_signs / scales.spans, weights)


def _completed_weights(likelihood: Likelihood, weights: Any, free: np.ndarray) -> Any:
    """Complete a dict that names some reward weights. Return None if nothing is missing."""
    if not isinstance(weights, Mapping):
        return None
    if not weights:
        return _initial_weights(likelihood, free)
    parameters, named = likelihood.parameters, {str(key): x for key, x in weights.items()}
    names = zip(parameters.names[: free.size], parameters.plain_names, strict=False)
    missing = np.array([named.keys().isdisjoint(both) for both in names])
    if not missing.any():
        return None
    initial = _initial_weights(likelihood, free & missing)
    return named | {parameters.names[i]: initial[i] for i in np.flatnonzero(missing)}


def _with_counted_energies(
    likelihood: Likelihood, theta: np.ndarray, free: np.ndarray, given: dict[str, Any]
) -> np.ndarray:
    """Set the free energies in theta to their m-estimates, except in the blocks that were given."""
    parameters, sizes = likelihood.parameters, likelihood.sizes
    # If few actions are observed, only the model's own energies tell the actions apart.
    if sizes.unobserved_weight > 0.5 * sizes.total_weight:
        _warn_if_uniform(parameters, theta, free)
        return theta
    unset, counts = free.copy(), likelihood.outcome_counts()
    for model in parameters.transition_models:
        if model.block in given or (model.block, model.member) not in counts:
            continue
        estimate = m_energies(model.dynamics, counts[model.block, model.member], 1.0)
        energies = theta[model.indices].reshape(estimate.shape)
        movable = unset[model.indices].reshape(estimate.shape)
        possible = (energies > -np.inf) & (estimate > -np.inf)
        # A row's constant is free. Choose it so that the estimate matches the energies that stay.
        staying = possible & ~movable
        differences = np.subtract(energies, estimate, out=np.zeros(estimate.shape), where=staying)
        shifts = differences.sum(axis=1) / np.maximum(staying.sum(axis=1), 1)
        np.copyto(energies, estimate + shifts[:, None], where=possible & movable)
        theta[model.indices] = energies.reshape(-1)
        unset[model.indices] = False
    return theta


def _off_the_bounds(parameters: Parameters, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Move a free discount away from a bound, from which it could not move on the logit scale."""
    return np.where(discounts_at_bounds(parameters, theta, free), np.clip(theta, 0.01, 0.99), theta)


def _warn_if_uniform(parameters: Parameters, theta: np.ndarray, free: np.ndarray) -> None:
    for model in parameters.transition_models:
        energies = theta[model.indices]
        learned = model.block == "dynamics" and model.is_boltzmann and free[model.indices].any()
        if learned and np.ptp(energies[energies > -np.inf]) == 0:
            warnings.warn(
                "most actions are unobserved and the dynamics start with all outcomes equally "
                "likely, so the fit may confuse the actions and find wrong rewards; give known "
                "probabilities, or start the dynamics from a rough guess",
                UserWarning,
                stacklevel=5,
            )
            return
