"""The values and the derivatives of terms: their interface, and the terms of any kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...problem.demonstrations.steps import Steps
from ..seam.likelihood import NO_GUESS, CountsByModel, Guess, LoopConstraint
from ..seam.model import ModelRecord
from ..steps.distinct import DistinctSteps
from ..steps.likelihood import StepLikelihood
from .numbering import TermList


class Terms(ABC):
    """The logarithms of the T terms of a `TermList`, as functions of theta.

    `counts` is always (T,), and the other arguments are those of a `Likelihood`. Term 0 is 0. A
    term may be -inf, and then has the count 0. `copy.copy` gives terms with a guess of their own.
    """

    guess: Guess = NO_GUESS
    distinct: DistinctSteps  # the steps among the terms
    distinct_index: np.ndarray  # for each of the terms from 1 on that is a step, its index in those
    # See `Sizes` for these three.
    undiscounted: bool
    column_size: int
    columns_per_evaluation: float

    @abstractmethod
    def values(self, theta: np.ndarray) -> np.ndarray:
        """Return the logarithms of the terms, (T,)."""

    def expect(self, theta: np.ndarray, counts: np.ndarray) -> None:  # noqa: B027
        """Say before `values` that `gradient` will follow, with these counts of starts and ends."""

    @abstractmethod
    def gradient(
        self, theta: np.ndarray, counts: np.ndarray, wanted: np.ndarray | None, tol: float
    ) -> np.ndarray:
        """Return the gradient of `counts @ values`."""

    @abstractmethod
    def scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the gradients of `values` in theta[columns], (T, k). They are all finite."""

    @abstractmethod
    def information(
        self, theta: np.ndarray, counts: np.ndarray, columns: np.ndarray, tol: float
    ) -> np.ndarray:
        """Return the information that the terms would have if they were seen this often."""

    @abstractmethod
    def best_actions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `values` with each step's most likely action only, and those actions."""

    @abstractmethod
    def true_probabilities(self, theta: np.ndarray) -> np.ndarray:
        """Return the flat probabilities of the true dynamics."""

    @abstractmethod
    def costly_weights(self, free: np.ndarray) -> np.ndarray:
        """Return reward weights that are likely to give finite values."""

    @abstractmethod
    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        """Return the constraints that theta violates."""

    def outcome_counts(self, counts: np.ndarray) -> CountsByModel:
        """Return the transitions that these counts stand for, if the dynamics have parameters."""
        return {}


MakeTerms = Callable[[TermList], Terms]


class StepTerms(Terms):
    """Terms that are the probabilities of steps. They come from the model's own likelihood."""

    _last: tuple[bytes, StepLikelihood] | None = None

    def __init__(self, model: ModelRecord, terms: TermList) -> None:
        self._model, self._steps = model, terms.steps
        self._observed = model.match(terms.steps)
        self.distinct, self.distinct_index = self._observed.distinct, self._observed.distinct_index
        likelihood = self._likelihood()
        self.undiscounted, self.column_size = likelihood.undiscounted, likelihood.column_size
        self.columns_per_evaluation = likelihood.columns_per_evaluation

    def _likelihood(self) -> StepLikelihood:
        likelihood: Any = self._model.likelihood(self._observed, self.guess)
        return likelihood

    def _at(self, theta: np.ndarray) -> StepLikelihood:
        """Return the likelihood for this theta alone. It keeps its solution for the next call."""
        if self._last is None or self._last[0] != theta.tobytes():
            self._last = theta.tobytes(), self._likelihood()
            self._last[1].theta_is_fixed = True
        return self._last[1]

    def values(self, theta: np.ndarray) -> np.ndarray:
        likelihood = self._at(theta)
        values = likelihood.step_values(theta)
        self.guess = likelihood.guess
        return np.append(0.0, values[self.distinct_index])

    def gradient(
        self, theta: np.ndarray, counts: np.ndarray, wanted: np.ndarray | None, tol: float
    ) -> np.ndarray:
        likelihood = self._at(theta).weighted(counts[1:])
        with np.errstate(invalid="ignore"):  # The value, which is not used, may have 0 * -inf.
            gradient = likelihood.value_and_grad(theta, wanted, tol)[1]
        self.guess = likelihood.guess
        return gradient

    def scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        by_step = self._at(theta).step_scores(theta, columns)
        scores = np.zeros((1 + self.distinct_index.size, columns.size))
        np.take(by_step, self.distinct_index, axis=0, out=scores[1:], mode="clip")
        return np.nan_to_num(scores, copy=False, posinf=0.0, neginf=0.0)

    def information(
        self, theta: np.ndarray, counts: np.ndarray, columns: np.ndarray, tol: float
    ) -> np.ndarray:
        return self._at(theta).weighted(counts[1:]).information(theta, columns, tol)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the last solution out of copies."""
        return vars(self) | {"_last": None}

    def best_actions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distinct, steps = self.distinct, self._steps
        actions = distinct.choices.actions_of(distinct.latent.choice)
        n_actions, term_of_step = distinct.choices.actions.size, np.argsort(self.distinct_index)
        keys = np.unique(term_of_step[distinct.latent.step] * n_actions + actions)
        term, actions = np.divmod(keys, n_actions)
        with_actions: Steps = replace(steps.take(term), actions=actions)
        observed = self._model.match(with_actions)
        likelihood: Any = self._model.likelihood(observed, self.guess)
        values, best = largest_of_each(term, likelihood.step_values(theta)[observed.distinct_index])
        return np.append(0.0, values), actions[best]

    def true_probabilities(self, theta: np.ndarray) -> np.ndarray:
        return self._likelihood().true_probabilities(theta)

    def costly_weights(self, free: np.ndarray) -> np.ndarray:
        return self._likelihood().initial_reward_weights(free)

    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        return self._likelihood().loops(theta)

    def outcome_counts(self, counts: np.ndarray) -> CountsByModel:
        return self._likelihood().weighted(counts[1:]).outcome_counts()


def largest_of_each(groups: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest value of each group and its index. `groups` are sorted, from 0 on."""
    order = np.lexsort((-values, groups))
    best = order[np.flatnonzero(np.diff(groups, prepend=-1))]
    return values[best], best
