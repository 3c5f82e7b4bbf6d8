"""The seam: whatever can be fitted says which parameters it has, and gives a likelihood.

Optimisers, priors, checkpoints, standard errors and tests see nothing else of a model.
"""

import copy
import hashlib
import json
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.demonstrations.steps import Steps
from ...problem.mdp.process import RewardOverflowError
from ...problem.records import wrap
from ...solvers.errors import ConvergenceError
from ...solvers.newton.undiscounted import InfiniteValuesError
from ...solvers.values import Values
from ..steps.storage import describe_steps
from .parameters import Parameters

# The error that is allowed in values, and the relative one in the columns of Fisher's matrix.
VALUE_TOL, INFORMATION_TOL = 1e-8, 1e-9
Arrays = dict[str, np.ndarray]


class Census(NamedTuple):
    """How much there is of a model and its demonstrations."""

    n_states: int
    n_actions: int
    n_trajectories: int
    n_steps: int  # that count: padding in a terminal state does not
    n_unseen: int  # of those, the steps whose action was not seen
    column_size: int  # the floats that Fisher's matrix works on for each parameter
    undiscounted: bool  # discount 1 and no horizon, where some weights give infinite values
    columns_an_evaluation: float = 12  # how many rough ones cost as much as a gradient


class Tally(NamedTuple):
    """Moves that were seen. Where several outcomes of a table explain one, each has an entry."""

    moves: np.ndarray  # the number of the move, from 0
    places: np.ndarray  # the outcome's place in the flat table
    counts: np.ndarray  # how often the move was seen


# By the `block` and the `member` of a `Table`.
Tallies = dict[tuple[str, int | None], Tally]


class Scores(NamedTuple):
    """Moments of the scores, which are the gradients of single steps' log-probabilities."""

    of_steps: np.ndarray  # Σ s sᵀ over the steps, (n, n)
    of_trajectories: np.ndarray  # the same of each trajectory's sum
    total: np.ndarray  # Σ s, (n,)

    def covariance(self, n: int) -> np.ndarray:
        """That of the total, estimated from the spread of `n` trajectories."""
        return (self.of_trajectories - np.outer(self.total, self.total / n)) * (n / (n - 1))


class Loop(NamedTuple):
    """A stationary way of never ending, by its means over a step."""

    features: np.ndarray  # (d,)
    entropy: float


class Fittable(Protocol):
    """The record of a `Model` or a `Pool`."""

    @property
    def parameters(self) -> Parameters: ...

    def bind(self, demos: Any, guess: Any = None) -> "Likelihood":
        """The likelihood of demonstrations as a user gives them. It refuses any that do not fit.

        `guess` is that of an earlier likelihood, perhaps of another model.
        """

    def dynamics_at(self, theta: np.ndarray, block: str) -> Any:
        """The "dynamics" or the "belief", as an object of the kind that the user gave."""


class SingleModel(Fittable, Protocol):
    """The record of a `Model`."""

    def solve(self, theta: np.ndarray, guess: Any = None) -> tuple[Values, Any]:
        """The agent's values at theta, and a new guess."""

    def describe(self, theta: np.ndarray | None = None) -> tuple[dict[str, Any], Arrays]:
        """The model as JSON and arrays. Custom dynamics are taken at `theta`, if it is given."""


class Likelihood(ABC):
    """A model bound to its demonstrations. One thread at a time may use it.

    Each theta has been checked. A method may raise one of `OUT_OF_BOUNDS`.
    """

    parameters: Parameters
    census: Census
    # What the next evaluation starts from. It is replaced, never changed, so a copy may share it.
    guess: Any = None

    @abstractmethod
    def value(self, theta: np.ndarray) -> float:
        """The log-likelihood of Eq. 11."""

    @abstractmethod
    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        """That and Eq. 13. Entries outside the mask `wanted` may be left at zero."""

    @abstractmethod
    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        """Fisher's matrix for theta[columns], which are sorted."""

    @abstractmethod
    def scores(self, theta: np.ndarray, columns: np.ndarray) -> Scores:
        """The moments of the scores for theta[columns]."""

    def trajectory_scores(self, theta: np.ndarray, columns: np.ndarray) -> Scores:
        """The same, but `of_steps` may be left at zero where that is cheaper."""
        return self.scores(theta, columns)

    @abstractmethod
    def neutral_weights(self, free: np.ndarray) -> np.ndarray:
        """Weights to start from, (d,), zero outside the mask `free`."""

    def loops(self, theta: np.ndarray) -> list[Loop]:
        """Where theta gives infinite values, some ways of never ending that gain; else none."""
        return []

    def tallies(self) -> Tallies:
        """For each of `parameters.tables` that counting can estimate, the moves seen."""
        return {}

    @abstractmethod
    def resample(self, seed: Any) -> "Likelihood":
        """The likelihood of as many trajectories, drawn from these with replacement."""

    @abstractmethod
    def fingerprint(self, meta: dict[str, Any], arrays: Arrays) -> str:
        """A hash of the model, the demonstrations and what is given here."""

    def fork(self) -> "Likelihood":
        """The same, for another thread or another start."""
        return copy.copy(self)


class SingleLikelihood(Likelihood):
    """The likelihood of one model, as opposed to a pool."""

    counted: np.ndarray  # the numbers of the steps that count
    seen: Any  # those steps as `CountedSteps`, which the baselines of a held-out score count

    def __init__(self, model: SingleModel, steps: Steps) -> None:
        self.model, self.steps, self.parameters = model, steps, model.parameters

    @abstractmethod
    def true_table(self, theta: np.ndarray) -> np.ndarray:
        """The flat table of the true dynamics."""

    def resample(self, seed: Any) -> Likelihood:
        # A trajectory with no step outside a terminal state tells nothing, and is not drawn.
        telling = np.unique(self.steps.trajectory_of(self.counted))
        chosen = np.random.default_rng(seed).choice(telling, telling.size)
        return self.model.bind(wrap(Demonstrations, self.steps.take(chosen)))

    def fingerprint(self, meta: dict[str, Any], arrays: Arrays) -> str:
        for more_meta, more_arrays in self.model.describe(), describe_steps(self.steps):
            meta, arrays = meta | more_meta, arrays | more_arrays
        # Times and goals that the model ignores must not set an earlier checkpoint apart.
        ignored = ("demos_times",) * (meta.get("horizon") is None)
        if "goals" not in meta and meta.get("model") != "network":
            ignored += "demos_goal", "demos_trip_ends"
        meta, arrays = (
            {k: v for k, v in x.items() if not k.startswith(ignored)} for x in (meta, arrays)
        )
        return digest(meta, arrays)

    def moments(self, scores: np.ndarray, step_row: np.ndarray) -> Scores:
        """From the scores of distinct steps, and the row of them for each step that counts."""
        parts = np.ones(step_row.size), (self.steps.trajectory_of(self.counted), step_row)
        totals = sp.csr_array(parts, shape=(self.steps.n_trajectories, len(scores))) @ scores
        weighted = np.bincount(step_row, minlength=len(scores))[:, None] * scores
        return Scores(scores.T @ weighted, totals.T @ totals, totals.sum(axis=0))


def digest(meta: dict[str, Any], arrays: Arrays) -> str:
    """A SHA-256 that does not depend on the arrays' types."""
    found = hashlib.sha256(json.dumps(meta, sort_keys=True).encode())
    for name in sorted(arrays):
        found.update(np.ascontiguousarray(arrays[name], "<f8").tobytes())
    return found.hexdigest()


def require_information_memory(n: int) -> None:
    """Refuse an information matrix of `n` parameters if it cannot be worked with."""
    what = f"the information matrix of {n:,} parameters"
    require_memory(48 * n**2, what, 'Hold some fixed, or fit with optimizer="lbfgs".')


class OutOfBoundsError(ValueError):
    """A theta has no finite likelihood."""


class ImpossibleStepError(OutOfBoundsError):
    """A demonstrated step has probability zero."""


# What says that a theta has no finite likelihood, so that an optimiser backs away from it.
OUT_OF_BOUNDS = OutOfBoundsError, InfiniteValuesError, RewardOverflowError, ConvergenceError
