"""The likelihood of latent classes, for a model or a pool of any kind.

    L = Σ_persons w log Σ_classes share_k Π_trajectories P(trajectory | class k)

By Fisher's identity, the gradient is the sum of the classes' own, in which each trajectory is
weighted by its person's membership: the posterior probability of the class.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..hidden.information import observed_information
from ..seam.likelihood import (
    INFORMATION_TOL,
    VALUE_TOL,
    Arrays,
    CountsByModel,
    Guess,
    Likelihood,
    LoopConstraint,
    Meta,
    Sample,
    Sizes,
    require_information_memory,
)
from ..seam.parameters import SHARES
from .parameters import MixtureParameters
from .persons import Persons

# A class never gets a smaller membership, so that its weighted likelihood always has steps.
_MIN_MEMBERSHIP = 1e-100


class _Class(NamedTuple):
    """One class's likelihood and theta, and which of some columns of the whole theta it has."""

    likelihood: Likelihood
    theta: np.ndarray
    columns: np.ndarray  # as indices into its own theta
    positions: np.ndarray  # of those, among the columns of the whole theta


def _marginalise(log_joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-sum-exp over the classes of an array (K, n), and the posteriors, (K, n)."""
    largest = log_joint.max(axis=0)
    terms = np.exp(log_joint - largest)
    totals = terms.sum(axis=0)
    return largest + np.log(totals), np.maximum(terms / totals, _MIN_MEMBERSHIP)


class MixtureLikelihood(Likelihood):
    """K likelihoods of the same demonstrations, each with a guess of its own.

    A person's trajectories are not independent. So the value of one is its log-probability given
    the person's earlier trajectories, and `weighted` gives each the weight of its first step.
    """

    parameters: MixtureParameters

    def __init__(
        self, parameters: MixtureParameters, classes: Sequence[Likelihood], persons: Persons
    ) -> None:
        self.parameters = parameters
        self._classes, self._persons = list(classes), persons
        self._indices, self._shares = parameters.class_indices, parameters.blocks[SHARES]
        self._one_class = classes[0]  # under the current weights

    @property
    def sizes(self) -> Sizes:
        sizes = self._one_class.sizes
        return sizes._replace(columns_per_evaluation=min(sizes.columns_per_evaluation, 4.0))

    @property
    def guess(self) -> Guess:  # type: ignore[override]
        return Guess(members=tuple(own.guess for own in self._classes))

    def fork(self) -> "MixtureLikelihood":
        other = copy.copy(self)
        other._classes = [own.fork() for own in self._classes]  # noqa: SLF001
        return other

    def without_classes(self) -> Likelihood:
        return self._one_class.fork()

    def sample(self) -> Sample:
        return self._classes[0].sample()

    def weighted(self, step_weights: np.ndarray) -> "MixtureLikelihood":
        other, lengths = self.fork(), self.sample().lengths
        weights = np.append(step_weights, 0)[np.cumsum(lengths) - lengths] * (lengths > 0)
        other._persons = Persons.numbered(self._persons.of_trajectory, weights)  # noqa: SLF001
        other._one_class = self._classes[0].weighted(step_weights)  # noqa: SLF001
        return other

    def _each(self, theta: np.ndarray, columns: np.ndarray | None = None) -> Iterator[_Class]:
        position_of = np.full(theta.size, -1)
        if columns is not None:
            position_of[columns] = np.arange(columns.size)
        for likelihood, indices in zip(self._classes, self._indices, strict=True):
            own = np.flatnonzero(position_of[indices] >= 0)
            yield _Class(likelihood, theta[indices], own, position_of[indices[own]])

    def _log_shares(self, theta: np.ndarray) -> np.ndarray:
        """Return the logarithms of the shares, (K, 1)."""
        energies = theta[self._shares, None]
        return energies - _marginalise(energies)[0]

    def _class_values(self, theta: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of each trajectory in each class, (K, N)."""
        return np.array([own.likelihood.trajectory_values(own.theta) for own in self._each(theta)])

    def _of_persons(self, theta: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each person's log-likelihood (P,) and memberships (K, P), from `_class_values`."""
        totals = np.array([self._persons.sums @ row for row in values])
        return _marginalise(self._log_shares(theta) + totals)

    def memberships(self, theta: np.ndarray) -> np.ndarray:
        of_persons = self._of_persons(theta, self._class_values(theta))[1]
        return of_persons.T[self._persons.of_trajectory]

    def value(self, theta: np.ndarray) -> float:
        return float(self._persons.weights @ self._of_persons(theta, self._class_values(theta))[0])

    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        persons, mask = self._persons, np.ones(theta.size, bool) if wanted is None else wanted
        evaluations = [
            likelihood.trajectory_values_and_grad(theta[indices], mask[indices], tol)
            for likelihood, indices in zip(self._classes, self._indices, strict=True)
        ]
        values, memberships = self._of_persons(theta, np.array([x for x, _ in evaluations]))
        gradient = np.zeros(theta.size)
        for indices, own in zip(self._indices, memberships, strict=True):
            gradient[indices] += evaluations.pop(0)[1](persons.to_trajectories(own))
        gradient[self._shares] = (memberships - np.exp(self._log_shares(theta))) @ persons.weights
        return float(persons.weights @ values), gradient

    def _class_scores(self, theta: np.ndarray, columns: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each class's scores of the trajectories in theta[columns], (N, k)."""
        require_information_memory(columns.size)
        for likelihood, own_theta, own_columns, positions in self._each(theta, columns):
            scores = np.zeros((self._persons.counted.size, columns.size))
            if own_columns.size:
                own = likelihood.trajectory_scores(own_theta, own_columns)
                scores[:, positions] = own.toarray() if sp.issparse(own) else own
            yield scores

    def _share_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the gradient of each class's log share in theta[columns], (K, k)."""
        scores = np.zeros((len(self._classes), theta.size))
        scores[:, self._shares] = np.eye(len(scores)) - np.exp(self._log_shares(theta)).T
        return scores[:, columns]

    def _person_scores(
        self, theta: np.ndarray, columns: np.ndarray, memberships: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the persons' scores, each times the square root of its weight, (P, k).

        The second result is the missing information: the weighted sum over the persons of the
        posterior covariance of the scores that they would have if their class were known.
        """
        roots = np.sqrt(self._persons.weights)[:, None]
        means, squares = np.zeros((roots.size, columns.size)), np.zeros((columns.size,) * 2)
        parts = self._class_scores(theta, columns), self._share_scores(theta, columns), memberships
        for of_trajectories, of_share, membership in zip(*parts, strict=True):
            scores = roots * (self._persons.sums @ of_trajectories + of_share)
            means += membership[:, None] * scores
            squares += scores.T @ (membership[:, None] * scores)
        return means[self._persons.weights > 0], squares - means.T @ means

    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        """Return the information if the classes were known, less the missing information."""
        memberships = self._of_persons(theta, self._class_values(theta))[1]
        scores, missing = self._person_scores(theta, columns, memberships)
        of_shares, lengths = self._share_scores(theta, columns), self.sample().lengths
        expected_persons = self._persons.weights.sum() * np.exp(self._log_shares(theta))
        complete = of_shares.T @ (expected_persons * of_shares)
        for own, membership in zip(self._each(theta, columns), memberships, strict=True):
            if own.columns.size:
                step_weights = self._persons.to_trajectories(membership).repeat(lengths)
                # The difference of the two matrices has fewer correct digits than either.
                matrix = own.likelihood.weighted(step_weights).information(
                    own.theta, own.columns, min(tol, 1e-5)
                )
                complete[np.ix_(own.positions, own.positions)] += matrix
        return observed_information(complete, missing, scores, tol)

    def score_products(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the sum over whole persons, since their steps have no scores of their own."""
        memberships = self._of_persons(theta, self._class_values(theta))[1]
        scores = self._person_scores(theta, columns, memberships)[0]
        return scores.T @ scores

    def _before_and_after(self, theta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return `_marginalise` of a person's trajectories before each one, and up to it."""
        values = self._class_values(theta)
        before = self._log_shares(theta) + self._persons.sums_before(values.T).T
        return [_marginalise(before), _marginalise(before + values)]

    def trajectory_values(self, theta: np.ndarray) -> np.ndarray:
        (before, _), (after, _) = self._before_and_after(theta)
        return after - before

    def trajectory_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        (_, priors), (_, posteriors) = self._before_and_after(theta)
        total = np.zeros((priors.shape[1], columns.size))
        parts = self._class_scores(theta, columns), self._share_scores(theta, columns)
        for scores, of_share, prior, posterior in zip(*parts, priors, posteriors, strict=True):
            earlier = self._persons.sums_before(scores) + of_share
            total += posterior[:, None] * scores + (posterior - prior)[:, None] * earlier
        return total

    def _weights_of(self, indices: np.ndarray) -> np.ndarray:
        """Return the indices of the reward weights among those of one class."""
        return indices[indices < self.parameters.n_weights]

    def initial_reward_weights(self, free: np.ndarray) -> np.ndarray:
        """Return the same weights for all classes, as far as they are free in each."""
        own = np.array([self._weights_of(indices) for indices in self._indices])
        weights = np.zeros(free.size)
        weights[own] = self._one_class.initial_reward_weights(free[own].any(axis=0))
        return weights * free

    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        return [
            loop.among(self._weights_of(indices), self.parameters.n_weights)
            for likelihood, indices in zip(self._classes, self._indices, strict=True)
            for loop in likelihood.loops(theta[indices])
        ]

    def outcome_counts(self) -> CountsByModel:
        return self._one_class.outcome_counts()

    def fingerprint(self, meta: Meta, arrays: Arrays) -> str:
        # Persons are no part of another likelihood's fingerprint, as they do not change its value.
        own = {f"class {k}": indices for k, indices in enumerate(self._indices)}
        own["persons of the mixture"] = self._persons.of_trajectory
        return self._classes[0].fingerprint(meta, arrays | own)
