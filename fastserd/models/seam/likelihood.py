"""The interface of a likelihood, and the values that pass through it.

A likelihood is a model bound to its demonstrations. Step j has a weight w_j and a log-probability
l_j(theta) = log π(s, a) + log P(s'|s, a), and the log-likelihood of Eq. 11 is Σ_j w_j l_j. A step
has the weight of its trajectory, unless `Likelihood.weighted` has given it another.
"""

import copy
import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...files.memory import require_memory
from ...problem.demonstrations.steps import TrajectoryError
from ...problem.mdp.process import RewardOverflowError
from ...solvers.errors import ConvergenceError, InfiniteValuesError
from .parameters import Parameters

# The absolute error that is allowed in soft values.
VALUE_TOL = 1e-8
# The relative error that is allowed in the columns of the Fisher information.
INFORMATION_TOL = 1e-9

Meta = dict[str, Any]  # values that JSON can hold
Arrays = dict[str, np.ndarray]
# Gives the gradient of Σ_i weights[i] * (the value of trajectory i), for weights of 0 or more.
WeightedGradient = Callable[[np.ndarray], np.ndarray]
AnyLikelihood = TypeVar("AnyLikelihood", bound="Likelihood")


class OutOfBoundsError(ValueError):
    """The likelihood is not finite at this theta."""


class ImpossibleStepError(TrajectoryError, OutOfBoundsError):
    """A demonstrated step has probability zero."""


# The errors which mean that a theta has no finite likelihood. An optimiser takes a shorter step.
OUT_OF_BOUNDS = OutOfBoundsError, InfiniteValuesError, RewardOverflowError, ConvergenceError


class Sizes(NamedTuple):
    """The sizes of a model and its demonstrations, from which tolerances and methods are chosen.

    Steps that only pad a trajectory after it has terminated are not counted.
    """

    n_states: int
    n_actions: int
    n_trajectories: int
    n_steps: int  # the number of steps with a positive weight
    total_weight: float  # the sum of the steps' weights
    unobserved_weight: float  # the sum over the steps whose action was not observed
    column_size: int  # the number of floats that one column of the Fisher information needs
    undiscounted: bool  # discount 1 and no horizon, where some rewards give infinite values
    columns_per_evaluation: float  # low-accuracy Fisher columns that cost as much as one gradient
    learned_noises: int = 0  # how many `NoiseEstimate`s the likelihood maximises over by itself

    @property
    def mean_weight(self) -> float:
        """The mean of the positive step weights, which is 1 for unweighted demonstrations."""
        return self.total_weight / self.n_steps


class Sample(NamedTuple):
    """How the trajectories were sampled. Each field has one entry per trajectory."""

    lengths: np.ndarray  # the number of steps, padding included
    weights: np.ndarray  # as the demonstrations give them
    persons: np.ndarray  # identifiers as text; "" for a trajectory that is a person by itself
    informative: np.ndarray  # whether it has a step that is not padding
    members: np.ndarray  # the position of its member in a pool; 0 for a single model


def first_of_person(persons: np.ndarray) -> np.ndarray:
    """Return, for each entry of `Sample.persons`, the index of the first with the same person."""
    _, firsts, person = np.unique(persons, return_index=True, return_inverse=True)
    return np.where(persons == "", np.arange(persons.size), firsts[person])


@dataclass(frozen=True, eq=False)
class Guess:
    """What one evaluation leaves for the next to start from.

    A guess may come from another model, so whoever uses one ignores the parts that do not fit.
    It is replaced and never modified, so likelihoods may share it.
    """

    values: np.ndarray | None = None  # (problems, S): soft values, one row per problem solved
    goals: np.ndarray | None = None  # the sorted code of each row's goal, if the rows are goals
    adjoint: np.ndarray | None = None  # (S,): the solution of the last adjoint system
    iterations: int = 0  # the BiCGSTAB iterations of all evaluations so far, for benchmarks
    members: tuple["Guess", ...] = ()  # one per member or stack of a pool, or per class
    neighbourhoods: Any = None  # with goals on a large map, the states near each goal's trips
    noise: Any = None  # where the search for the noise of positions ended

    def split(self, n: int) -> list["Guess"]:
        """Return `members` if there are `n` of them, or else as many empty guesses."""
        return list(self.members) if len(self.members) == n else [NO_GUESS] * n


NO_GUESS = Guess()


class LoopConstraint(NamedTuple):
    """A loop that a policy can follow for ever, as a linear constraint on the reward weights.

    At discount 1 the values are finite only if `features @ weights + entropy` is negative.
    """

    features: np.ndarray  # (d,): the mean features per step on the loop
    entropy: float  # the mean entropy of the policy per step
    name: str = ""  # the states of one cycle on the loop, for a message

    @classmethod
    def of(
        cls, frequencies: np.ndarray, features: Any, entropy: float, name: str
    ) -> "LoopConstraint":
        """Return the constraint of a loop that uses each row of `features` with these frequencies.

        A mean that is only numerical error is set to zero, because a huge weight would seem to
        make the loop costly. Such error comes from the rare steps that leave a loop without
        features, and from a feature that cancels around the loop, such as a change of height.
        """
        means, sizes = frequencies @ features, abs(features)
        means[np.abs(means) <= 1e-10 * (frequencies @ sizes)] = 0.0
        if not ((frequencies > 1e-6 * frequencies.max()) @ sizes).any():
            means[:] = 0.0
        return cls(means, entropy, name)

    def among(self, indices: np.ndarray, d: int) -> "LoopConstraint":
        """Return the same constraint on `d` weights, among which its own have these indices."""
        return self._replace(features=np.bincount(indices, self.features, d))


class NoiseEstimate(NamedTuple):
    """The standard deviation of positions that fits best at some theta."""

    value: float
    given: float  # the one that the user started from
    error: float  # its standard error if theta were known
    gradient: np.ndarray  # its derivatives in theta[columns]
    influences: np.ndarray  # how much each of its trajectories moves it, per unit of weight
    member: int = 0  # the position of its member in a pool


class OutcomeCounts(NamedTuple):
    """Observed transitions, from which dynamics can be estimated by counting.

    There is one entry for each outcome that can explain a transition. A transition has several
    entries if several outcomes lead to the state that it reached.
    """

    transitions: np.ndarray  # the number of the transition, from 0
    indices: np.ndarray  # the outcome's index in the flat probabilities
    counts: np.ndarray  # the total weight with which the transition was observed


# The keys are the `block` and the `member` of a `TransitionModel`.
CountsByModel = dict[tuple[str, int | None], OutcomeCounts]


class Likelihood(ABC):
    """A model bound to its demonstrations. Only one thread at a time may use it; see `fork`.

    Every `theta` has passed `Parameters.check`, and `columns` are sorted indices into it. Any
    method that takes a theta may raise one of `OUT_OF_BOUNDS`.
    """

    parameters: Parameters  # the model's, except that the scales may depend on the demonstrations
    guess: Guess

    @property
    @abstractmethod
    def sizes(self) -> Sizes:
        """The sizes of the model and of the demonstrations under their current weights."""

    @abstractmethod
    def sample(self) -> Sample:
        """Return the lengths, weights and persons of the trajectories."""

    @abstractmethod
    def weighted(self, step_weights: np.ndarray) -> "Likelihood":
        """Return the likelihood in which the steps have these weights instead of their own.

        There is one weight, 0 or more, for each step of each trajectory, padding included. The
        demonstrations are not matched to the model again, so this is cheap.
        """

    @abstractmethod
    def value(self, theta: np.ndarray) -> float:
        """Return the weighted log-likelihood (Eq. 11)."""

    @abstractmethod
    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        """Return the weighted log-likelihood and its gradient (Eq. 13).

        Entries of the gradient outside the mask `wanted` may be left at zero. The soft values may
        be off by `tol`. If that is above `VALUE_TOL`, it need only hold, roughly, for the
        differences between the values of neighbouring states, which decide the policy.
        """

    @abstractmethod
    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        """Return the weighted Fisher information about theta[columns]."""

    @abstractmethod
    def score_products(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return Σ_j w_j s_j s_jᵀ, where the score s_j is the gradient of l_j in theta[columns]."""

    @abstractmethod
    def trajectory_values(self, theta: np.ndarray) -> np.ndarray:
        """Return the unweighted log-likelihood of each trajectory, (n_trajectories,)."""

    @abstractmethod
    def trajectory_scores(self, theta: np.ndarray, columns: np.ndarray) -> Any:
        """Return the gradients of `trajectory_values` in theta[columns].

        The result is a dense or sparse matrix with one row per trajectory.
        """

    @abstractmethod
    def fingerprint(self, meta: Meta, arrays: Arrays) -> str:
        """Return a hash of the model, the demonstrations, `meta` and `arrays`."""

    def trajectory_values_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray, tol: float
    ) -> tuple[np.ndarray, WeightedGradient]:
        """Return `trajectory_values`, and a function that gives a weighted gradient once.

        A mixture knows its weights only after it has the values. An override saves the second
        solve. `wanted` and `tol` are those of `value_and_grad`, and no noise may be learned.
        """

        def gradient(weights: np.ndarray) -> np.ndarray:
            weighted = self.weighted(weights.repeat(self.sample().lengths))
            return weighted.value_and_grad(theta, wanted, tol)[1]

        return self.trajectory_values(theta), gradient

    def memberships(self, theta: np.ndarray) -> np.ndarray:
        """Return the posterior probability of each class for each trajectory's person, (N, K)."""
        return np.ones((self.sizes.n_trajectories, 1))

    def without_classes(self) -> "Likelihood":
        """Return the likelihood in which all persons belong to one class."""
        return self

    def initial_reward_weights(self, free: np.ndarray) -> np.ndarray:
        """Return reward weights to start a fit from, (d,). They are 0 outside the mask `free`."""
        return np.zeros(free.size)

    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        """Return constraints that theta violates, or none if it gives finite values.

        Only at discount 1 without a horizon can there be any.
        """
        return []

    def outcome_counts(self) -> CountsByModel:
        """Return the observed transitions for each transition model that counting can estimate."""
        return {}

    def noise_estimates(self, theta: np.ndarray, columns: np.ndarray) -> list[NoiseEstimate]:
        """Return an estimate for each set of demonstrations whose noise is learned."""
        return []

    def stack_key(self) -> Hashable | None:
        """Return a key that is equal for likelihoods which can be joined, or None if this cannot.

        A pool joins small members with `StepLikelihood.stack`, so that one call serves them all.
        """
        return None

    def surrogate(self) -> "Likelihood | None":
        """Return a far cheaper approximation of this likelihood, or None if there is none.

        It has the same parameters and the same total weight. A fit uses it only to find a start and
        to shape its first steps, so it may be poor without making the result wrong.
        """
        return None

    def transition_information(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the part of `information` that needs no policy, and so costs little.

        Only a likelihood that has a surrogate needs to define it.
        """
        return np.zeros((columns.size, columns.size))

    def fork(self: AnyLikelihood) -> AnyLikelihood:
        """Return a copy with a guess of its own, for another thread or another start."""
        return copy.copy(self)


def digest(meta: Meta, arrays: Arrays) -> str:
    """Return a SHA-256 of the content. It does not depend on the data types of the arrays."""
    sha = hashlib.sha256(json.dumps(meta, sort_keys=True).encode())
    for name in sorted(arrays):
        sha.update(np.ascontiguousarray(arrays[name], "<f8").tobytes())
    return sha.hexdigest()


def require_information_memory(n: int) -> None:
    """Raise if there is no memory to work with the information matrix of `n` parameters."""
    what = f"the information matrix of {n:,} parameters"
    require_memory(48 * n**2, what, 'Fix some parameters, or fit with optimizer="lbfgs".')
