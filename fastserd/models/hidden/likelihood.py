"""The likelihood of trajectories with hidden states, for any kind of model.

    L = Σ_trajectories w log Σ_paths Π_readings p(reading | s) Π_steps π(s, a) P(s′ | s, a)

An evaluation gets the steps' log-probabilities from the model, and sums over the paths. That gives
each step's expected count, and the gradient is the model's own for steps with those weights.
"""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...problem.demonstrations.rejection import NoStepsError
from ...problem.demonstrations.steps import UNOBSERVED
from ..seam.likelihood import (
    INFORMATION_TOL,
    NO_GUESS,
    VALUE_TOL,
    Arrays,
    CountsByModel,
    Guess,
    Likelihood,
    LoopConstraint,
    Meta,
    NoiseEstimate,
    Sample,
    Sizes,
    WeightedGradient,
    require_information_memory,
)
from ..seam.model import ModelRecord
from ..steps.choices import uniform_policy
from ..steps.distinct import DistinctSteps
from ..steps.likelihood import as_used, count_improving, fingerprint_of, sample_of
from .information import observed_information
from .noise import NoiseModel, NoiseSearch
from .observed import HiddenSteps
from .paths import PathPosterior

# The change of `NoiseSearch.x` from which second derivatives are found.
_NOISE_STEP = 1e-3
# With this many GPS trips, a fit gets its start and its first curvature from a sample of them.
_MIN_TRIPS_TO_SAMPLE = 4000


class _Evaluation(NamedTuple):
    """The terms at one theta, and the posterior over the paths at the best noise."""

    log_terms: np.ndarray
    posterior: PathPosterior
    x: float  # see `NoiseSearch`
    values: np.ndarray  # the log-likelihood of each trajectory


class _NoiseDerivatives(NamedTuple):
    """Second derivatives of the weighted log-likelihood that involve `NoiseSearch.x`."""

    curvature: float  # minus the second derivative in x
    sensitivity: np.ndarray  # (k,): how the best x changes with theta[columns]


class HiddenLikelihood(Likelihood):
    """A model bound to demonstrations with hidden states.

    The steps of a trajectory are not independent, so they cannot have weights of their own.
    `weighted` gives each trajectory the weight of its first step.
    """

    def __init__(self, model: ModelRecord, hidden: HiddenSteps, guess: Guess) -> None:
        self.model, self.hidden, self.parameters = model, hidden, model.parameters
        self._source, self._paths = hidden.matched.source, hidden.paths
        self._noise = NoiseModel(hidden.matched)
        self.terms = copy.copy(hidden.terms)
        self.guess = guess
        weights = self._source.weights
        self._weights = np.ones(self._source.n_trajectories) if weights is None else weights
        if not (self._weights * self._source.lengths).any():
            raise NoStepsError("every trajectory with a step has weight 0")

    @property
    def guess(self) -> Guess:
        return replace(self.terms.guess, noise=self._search)

    @guess.setter
    def guess(self, guess: Guess) -> None:
        self.terms.guess = guess
        is_learned = self._noise.given is not None
        self._search: NoiseSearch = (is_learned and guess.noise) or NoiseSearch()

    def fork(self) -> "HiddenLikelihood":
        other = copy.copy(self)
        other.terms = copy.copy(self.terms)
        return other

    @cached_property
    def sizes(self) -> Sizes:
        steps, terms, choices = self._source, self.terms, self.terms.distinct.choices
        step_weights = self._weights.repeat(steps.lengths)
        return Sizes(
            n_states=choices.states.size,
            n_actions=choices.actions.size,
            n_trajectories=steps.n_trajectories,
            n_steps=int(np.count_nonzero(step_weights)),
            total_weight=float(step_weights.sum()),
            unobserved_weight=float(step_weights[steps.actions == UNOBSERVED].sum()),
            column_size=max(terms.column_size, self.hidden.term_list.size),
            undiscounted=terms.undiscounted,
            columns_per_evaluation=min(terms.columns_per_evaluation, 4.0),
            learned_noises=int(self._noise.given is not None),
        )

    def sample(self) -> Sample:
        return sample_of(self._source, informative=self._source.lengths > 0)

    def weighted(self, step_weights: np.ndarray) -> "HiddenLikelihood":
        other, steps = self.fork(), self._source
        vars(other).pop("sizes", None)
        weights = np.append(step_weights, 0)[steps.bounds[:-1]] * (steps.lengths > 0)
        other._weights = weights  # noqa: SLF001
        return other

    def surrogate(self) -> "HiddenLikelihood | None":
        """Return the likelihood of a sample of the trips, if they are many and have GPS fixes."""
        counted = np.flatnonzero(self._weights * self._source.lengths)
        if self.hidden.matched.readings.fixes is None or counted.size < _MIN_TRIPS_TO_SAMPLE:
            return None
        chosen = np.sort(np.random.default_rng(0).choice(counted, counted.size // 12, False))
        sample, weights = self._source.take(chosen), self._weights[chosen]
        weights = weights * self.sizes.total_weight / (weights @ sample.lengths)
        hidden = HiddenSteps(self.model, replace(sample, weights=weights))
        return HiddenLikelihood(self.model, hidden, NO_GUESS)

    def _evaluate(self, log_terms: np.ndarray) -> _Evaluation:
        def posterior_at(x: float) -> PathPosterior:
            return self._paths.posterior(log_terms, math.exp(x), self._weights)

        self._search, posterior = self._noise.maximise(posterior_at, self._weights, self._search)
        x = self._search.x
        return _Evaluation(log_terms, posterior, x, posterior.values + self._noise.offsets(x))

    def power_at(self, theta: np.ndarray) -> float:
        """Return the power of the readings' weights at the best noise. It is 1 if that is known."""
        if self._noise.given is None:
            return 1.0
        return math.exp(self._evaluate(self.terms.values(theta)).x)

    def value(self, theta: np.ndarray) -> float:
        return float(self._weights @ self.trajectory_values(theta))

    def trajectory_values(self, theta: np.ndarray) -> np.ndarray:
        log_terms = self.terms.values(theta)
        if self._noise.given is None:  # The forward pass is enough.
            return self._paths.values(log_terms, 1.0) + self._noise.offsets(0.0)
        return self._evaluate(log_terms).values

    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        n_terms = self.hidden.term_list.size
        if (known := self._paths.known_counts(self._weights, n_terms)) is not None:
            self.terms.expect(theta, known[:n_terms])
        found = self._evaluate(self.terms.values(theta))
        gradient = self.terms.gradient(theta, found.posterior.counts, wanted, tol)
        return float(self._weights @ found.values), gradient

    def trajectory_values_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray, tol: float
    ) -> tuple[np.ndarray, WeightedGradient]:
        log_terms = self.terms.values(theta)

        def gradient(weights: np.ndarray) -> np.ndarray:
            counts = self._paths.posterior(log_terms, 1.0, weights).counts
            return self.terms.gradient(theta, counts, wanted, tol)

        return self._paths.values(log_terms, 1.0) + self._noise.offsets(0.0), gradient

    def _derivatives(
        self, theta: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the trajectories' scores, the missing information, and the terms' counts."""
        require_information_memory(columns.size)
        log_terms, term_scores = self.terms.values(theta), self.terms.scores(theta, columns)
        if self._noise.given is None:
            return self._paths.moments(log_terms, 1.0, self._weights, term_scores)
        found = self._evaluate(log_terms)
        scores, missing, counts = self._paths.moments(
            log_terms, math.exp(found.x), self._weights, term_scores
        )
        # The best noise changes with theta, and so explains away some of its effect.
        curvature, sensitivity = self._noise_derivatives(found, term_scores)
        scores += np.outer(self._noise.scores(found.x, found.posterior), sensitivity)
        return scores, missing + curvature * np.outer(sensitivity, sensitivity), counts

    def _noise_derivatives(self, found: _Evaluation, term_scores: np.ndarray) -> _NoiseDerivatives:
        slopes, gradients = [], []
        for x in found.x - _NOISE_STEP, found.x + _NOISE_STEP:
            posterior = self._paths.posterior(found.log_terms, math.exp(x), self._weights)
            slopes.append(self._weights @ self._noise.scores(x, posterior))
            gradients.append(posterior.counts @ term_scores)
        curvature = (slopes[0] - slopes[1]) / (2 * _NOISE_STEP)
        if curvature <= 1e-9 * self.sizes.total_weight:  # The noise is at a bound of its range.
            return _NoiseDerivatives(0.0, np.zeros(term_scores.shape[1]))
        return _NoiseDerivatives(curvature, (gradients[1] - gradients[0]) / (slopes[0] - slopes[1]))

    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        scores, missing, counts = self._derivatives(theta, columns)
        # The difference of the two has fewer correct digits than either.
        complete = self.terms.information(theta, counts, columns, min(tol, 1e-5))
        scores = (np.sqrt(self._weights)[:, None] * scores)[self._weights > 0]
        return observed_information(complete, missing, scores, tol)

    def trajectory_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._derivatives(theta, columns)[0]

    def score_products(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the sum over whole trajectories, since their steps have no scores of their own."""
        scores = self.trajectory_scores(theta, columns)
        return scores.T @ (self._weights[:, None] * scores)

    def noise_estimates(self, theta: np.ndarray, columns: np.ndarray) -> list[NoiseEstimate]:
        if self._noise.given is None:
            return []
        found = self._evaluate(self.terms.values(theta))
        no_scores = np.empty((found.log_terms.size, 0))
        term_scores = self.terms.scores(theta, columns) if columns.size else no_scores
        curvature, sensitivity = self._noise_derivatives(found, term_scores)
        noise = self._noise.given * math.exp(-found.x / 2)
        error = noise / 2 / math.sqrt(curvature) if curvature else math.inf
        scores = self._noise.scores(found.x, found.posterior)
        influences = -noise / 2 * scores / (curvature or math.inf)
        gradient = -noise / 2 * sensitivity
        return [NoiseEstimate(noise, self._noise.given, error, gradient, influences)]

    @property
    def distinct(self) -> DistinctSteps:
        """The distinct steps that the agent may have taken."""
        return self.terms.distinct

    def under_policy(self, theta: np.ndarray, policy: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and each choice's expected count, under a policy (choices,)."""
        found, posteriors = self._under_policy(theta, policy)
        index = self.terms.distinct_index
        counts = np.bincount(index, found.posterior.counts[1 : 1 + index.size])
        return float(self._weights @ found.values), self.distinct.choice_counts(counts, posteriors)

    def _under_policy(
        self, theta: np.ndarray, policy: np.ndarray
    ) -> tuple[_Evaluation, np.ndarray]:
        """Evaluate under another policy. Also return the posteriors of the steps' latent pairs."""
        index, log_terms = self.terms.distinct_index, np.zeros(self.hidden.term_list.size)
        of_steps, posteriors = self.distinct.under(policy, self.terms.true_probabilities(theta))
        log_terms[1 : 1 + index.size] = of_steps[index]
        return self.fork()._evaluate(log_terms), posteriors  # noqa: SLF001

    def outcome_counts(self) -> CountsByModel:
        """Return the transitions that are expected under the model's own dynamics."""
        if not self.parameters.transition_models:
            return {}
        policy = uniform_policy(self.distinct.choices)
        found, _ = self._under_policy(self.parameters.defaults, policy)
        return self.terms.outcome_counts(found.posterior.counts)

    def initial_reward_weights(self, free: np.ndarray) -> np.ndarray:
        weights, others = self.terms.costly_weights(free), self.parameters.defaults[free.size :]
        if not weights.any():
            return weights
        trials = [np.append(weights / 2**halvings, others) for halvings in range(8)]
        return weights / 2 ** max(count_improving(self.value, trials) - 1, 0)

    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        return self.terms.loops(theta)

    def fingerprint(self, meta: Meta, arrays: Arrays) -> str:
        hypothetical = self.hidden.term_list.steps
        steps = as_used(
            self._source, hypothetical.times is not None, hypothetical.goals is not None
        )
        return fingerprint_of(self.model, steps, meta, arrays)
