"""The base class of one model's likelihood, which is a weighted sum over its distinct steps."""

import copy
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from ..seam.likelihood import NO_GUESS, Arrays, Guess, Likelihood, Meta, Sample, Sizes, digest
from ..seam.model import ModelRecord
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
        n = steps.n_trajectories
        return Sample(
            lengths=steps.lengths,
            weights=np.ones(n) if steps.weights is None else steps.weights,
            persons=np.full(n, "") if steps.persons is None else steps.persons,
            informative=np.bincount(steps.trajectory_of(self.observed.counted), minlength=n) > 0,
            members=np.zeros(n, int),
        )

    def weighted(self, step_weights: np.ndarray) -> "StepLikelihood":
        other = copy.copy(self)
        other.observed = self.observed.weighted(step_weights)
        return other

    def value(self, theta: np.ndarray) -> float:
        return float((self.observed.counts * self.step_values(theta)).sum())

    def trajectory_values(self, theta: np.ndarray) -> np.ndarray:
        return self.observed.trajectory_counts @ self.step_values(theta)

    def trajectory_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.observed.trajectory_counts @ self.step_scores(theta, columns)

    def score_products(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        scores = self.step_scores(theta, columns)
        return scores.T @ (self.observed.counts[:, None] * scores)

    def fingerprint(self, meta: Meta, arrays: Arrays) -> str:
        # What does not enter the likelihood must not make a checkpoint look like another fit's.
        steps = replace(self.observed.source, persons=None)
        if not self.has_horizon:
            steps = replace(steps, times=None)
        if self.observed.trajectory_goals is None:
            steps = replace(steps, goals=None, goal_labels=None, goal_error=None, trip_ends=None)
        own_meta, own_arrays = self.model.serialise_with(steps)
        return digest(meta | own_meta, arrays | own_arrays)

    def stack_key(self) -> Hashable | None:
        """Return a key that is equal for likelihoods which `stack` can join, or None if it cannot.

        A pool joins small members in this way, so that Python makes one call for all of them.
        """
        return None

    def stack(self, members: Sequence[Any]) -> "StepLikelihood":
        """Return one likelihood with the trajectories of `members`, which have this `stack_key`.

        Its steps are the members' counted steps, in order.
        """
        raise NotImplementedError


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
