"""The base class of one model's likelihood, which is a weighted sum over its distinct steps."""

import contextlib
import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from ...problem.demonstrations.steps import Steps
from ..seam.likelihood import (
    NO_GUESS,
    OUT_OF_BOUNDS,
    Arrays,
    Guess,
    Likelihood,
    Meta,
    Sample,
    Sizes,
    WeightedGradient,
    digest,
)
from ..seam.model import ModelRecord
from .distinct import DistinctSteps
from .observed import ObservedSteps


class StepLikelihood(Likelihood):
    """The likelihood of one model, as opposed to a pool.

    A subclass defines the three abstract methods below, `value_and_grad` and `information`. It
    reads the weights from `observed.counts` at each call, which is all that `weighted` needs.
    """

    # See `Sizes` for these three.
    undiscounted = False
    columns_per_evaluation = 12.0
    column_size: int

    has_horizon = False  # whether the times of the steps matter
    # Set this to promise that theta stays the same, so that one solve may serve all later calls.
    theta_is_fixed = False

    def __init__(
        self, model: ModelRecord, observed: ObservedSteps, guess: Guess = NO_GUESS
    ) -> None:
        self.model = model
        self.observed = observed
        self.guess = guess
        self.parameters = model.parameters
        self.column_size = observed.distinct.choices.states.size

    @abstractmethod
    def step_values(self, theta: np.ndarray) -> np.ndarray:
        """Return the log-probability of each of `observed.distinct`."""

    @abstractmethod
    def step_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the gradients of `step_values` in theta[columns], one row per distinct step."""

    @abstractmethod
    def true_probabilities(self, theta: np.ndarray) -> np.ndarray:
        """Return the flat probabilities of the true dynamics, which a score's baselines share."""

    @property
    def sizes(self) -> Sizes:
        observed, choices = self.observed, self.observed.distinct.choices
        return Sizes(
            n_states=choices.states.size,
            n_actions=choices.actions.size,
            n_trajectories=observed.source.n_trajectories,
            n_steps=observed.n_steps,
            total_weight=observed.total_weight,
            unobserved_weight=observed.unobserved_weight,
            column_size=self.column_size,
            undiscounted=self.undiscounted,
            columns_per_evaluation=self.columns_per_evaluation,
        )

    def sample(self) -> Sample:
        steps = self.observed.source
        counted = np.bincount(
            steps.trajectory_of(self.observed.counted), None, steps.n_trajectories
        )
        return sample_of(steps, informative=counted > 0)

    def weighted(self, step_weights: np.ndarray) -> "StepLikelihood":
        other = copy.copy(self)
        other.observed = self.observed.weighted(step_weights)
        return other

    def value(self, theta: np.ndarray) -> float:
        return float((self.observed.counts * self.step_values(theta)).sum())

    def trajectory_values(self, theta: np.ndarray) -> np.ndarray:
        return self.observed.trajectory_counts @ self.step_values(theta)

    def trajectory_values_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray, tol: float
    ) -> tuple[np.ndarray, WeightedGradient]:
        fixed = self.fork()
        fixed.theta_is_fixed = True

        def gradient(weights: np.ndarray) -> np.ndarray:
            weighted = fixed.weighted(weights.repeat(self.observed.source.lengths))
            found = weighted.value_and_grad(theta, wanted, tol)[1]
            self.guess = weighted.guess
            return found

        return fixed.trajectory_values(theta), gradient

    def trajectory_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.observed.trajectory_counts @ self.step_scores(theta, columns)

    def score_products(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        scores = self.step_scores(theta, columns)
        return scores.T @ (self.observed.counts[:, None] * scores)

    def fingerprint(self, meta: Meta, arrays: Arrays) -> str:
        has_goals = self.observed.trajectory_goals is not None
        steps = as_used(self.observed.source, self.has_horizon, has_goals)
        return fingerprint_of(self.model, steps, meta, arrays)

    @property
    def distinct(self) -> DistinctSteps:
        """The distinct steps."""
        return self.observed.distinct

    def under_policy(self, theta: np.ndarray, policy: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and each choice's expected count, under a policy (choices,)."""
        values, posteriors = self.distinct.under(policy, self.true_probabilities(theta))
        counts = self.observed.counts
        return float(counts @ values), self.distinct.choice_counts(counts, posteriors)

    def stack(self, members: Sequence[Any]) -> "StepLikelihood":
        """Return one likelihood with the trajectories of `members`, which have this `stack_key`.

        Its steps are the members' counted steps, in order.
        """
        raise NotImplementedError


def sample_of(steps: Steps, informative: np.ndarray) -> Sample:
    """Return how the trajectories of a single model were sampled."""
    n = steps.n_trajectories
    weights = np.ones(n) if steps.weights is None else steps.weights
    persons = np.full(n, "") if steps.persons is None else steps.persons
    return Sample(steps.lengths, weights, persons, informative, members=np.zeros(n, int))


def as_used(steps: Steps, has_horizon: bool, has_goals: bool) -> Steps:
    """Return the steps without what does not enter the likelihood of such a model."""
    steps = replace(steps, persons=None, times=steps.times if has_horizon else None)
    if has_goals:
        return steps
    return replace(steps, goals=None, goal_labels=None, goal_error=None, trip_ends=None)


def fingerprint_of(model: ModelRecord, steps: Steps, meta: Meta, arrays: Arrays) -> str:
    """Return `Likelihood.fingerprint`, given the steps `as_used`."""
    own_meta, own_arrays = model.serialise_with(steps)
    return digest(meta | own_meta, arrays | own_arrays)


def count_improving(value: Callable[[np.ndarray], float], trials: list[np.ndarray]) -> int:
    """Return for how many of the leading trials `value` is finite and rising."""
    values = [-np.inf]
    with contextlib.suppress(*OUT_OF_BOUNDS):
        for trial in trials:
            found = value(trial)
            if found <= values[-1]:
                break
            values.append(found)
    return len(values) - 1


def costly_weights(features: Any, free: np.ndarray, n_actions: int) -> np.ndarray:
    """Return reward weights under which each row of `features` has a cost, if there are any.

    They are a start at discount 1. Zero weights give infinite values there, since each step earns
    an entropy of up to log(n_actions). The weights solve features @ weights = -1 by least squares,
    and are then scaled so that the cheapest row costs more than that entropy.
    """
    weights, movable = np.zeros(free.size), np.flatnonzero(free)
    if movable.size and features.shape[0]:
        features = features[:, movable]
        weights[movable] = lsqr(features, -np.ones(features.shape[0]))[0]
        lowest_cost = -(features @ weights[movable]).max()
        weights *= (1 + np.log(n_actions)) / max(lowest_cost, 0.1)
    return weights
