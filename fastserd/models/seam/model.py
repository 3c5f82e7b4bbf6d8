"""The interface of a model: `Fittable` for whatever `fit` takes, `ModelRecord` for one model.

The layers above treat everything as a pool with members. A single model is a pool of one, and
either is a mixture of one class.
"""

import contextlib
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...problem.checks import check_type
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.demonstrations.rejection import find_rejected
from ...problem.demonstrations.steps import Steps, TrajectoryError
from ...problem.demonstrations.storage import serialise_steps
from ...problem.mdp.mdp import MDP
from ...problem.records import Record, record_of, wrap
from ...solvers.values import Values
from .likelihood import NO_GUESS, Arrays, Guess, Likelihood, Meta
from .parameters import SHARED, Parameters


class Connection(ABC):
    """A way back to the workers on which a fit built its likelihood."""

    @property
    @abstractmethod
    def reachable(self) -> bool:
        """Whether the workers still hold the likelihood."""

    @abstractmethod
    def likelihood(self) -> Likelihood | None:
        """Return the likelihood, or None if it is better to bind the model again locally."""


class Placement(NamedTuple):
    """Where the work of one or more fits runs."""

    likelihood: Likelihood
    executor: Any  # runs the fits; None if they run in this process, one after another
    connection: Connection | None = None  # set if the likelihood is evaluated on workers


class Part(NamedTuple):
    """What `Result.member` selects: a member of a pool, or a class of a mixture."""

    model: Any  # the user's own object
    demos: Any
    indices: np.ndarray  # of its parameters in the whole theta
    note: str  # for its summary


_NO_PARTS = "only the result of fitting a Pool or a Mixture has members"


class Fittable(Record, ABC):
    """The record of a `Model`, a `Pool` or a `Mixture`: ordered members with one theta."""

    @property
    def usual_errors(self) -> tuple[str, ...]:
        """The kinds of standard error that the command reports by default."""
        return ("fisher",)

    @property
    def default_starts(self) -> int:
        """The number of starts from which a fit runs, unless the user gives one."""
        return 1

    @property
    @abstractmethod
    def parameters(self) -> Parameters:
        """The entries of theta."""

    @abstractmethod
    def bind(self, demos: Any, guess: Guess = NO_GUESS) -> Likelihood:
        """Return the likelihood of a user's demonstrations. Raise if they do not fit the model."""

    def place(
        self, demos: Any, executor: Any, n_fits: int, earlier: Connection | None = None
    ) -> Placement:
        """Bind the demonstrations for `n_fits` fits, and decide what `executor` runs.

        `earlier` is the connection of an earlier fit to the same demonstrations.
        """
        return Placement(self.bind(demos), executor)

    @property
    @abstractmethod
    def member_indices(self) -> Sequence[np.ndarray]:
        """For each member, the indices of its own parameters in theta, in the first class."""

    def member_indices_in(self, k: int) -> Sequence[np.ndarray]:
        """Return `member_indices` in the latent class k."""
        return self.member_indices

    @abstractmethod
    def member(self, i: int) -> "ModelRecord":
        """Return the member at position `i`. It may have to be built, so do not keep them all."""

    @abstractmethod
    def split(self, demos: Any) -> list[Demonstrations]:
        """Check the form of a user's demonstrations, and return those of each member."""

    @abstractmethod
    def collect(self, values: Iterable[Any]) -> Any:
        """Return one value per member as the user expects it: alone, in a list or in a dict."""

    def split_rows(self, rows: np.ndarray, demos: Any) -> list[np.ndarray]:
        """Split an array with one row per trajectory of `demos` into one for each member."""
        return np.split(rows, np.cumsum([len(own) for own in self.split(demos)])[:-1])

    def collect_shared(self, by_member: Mapping[Any, Any]) -> Any:
        """Return the shared value, whose key is None, or else every member's value or None."""
        if not by_member or None in by_member:
            return by_member.get(None)
        return self.collect(map(by_member.get, range(len(self.member_indices))))

    def by_block(self, of_theta: np.ndarray, of_models: Sequence[np.ndarray]) -> dict[str, Any]:
        """Arrange some statistic as the attributes of `StandardErrors` and `Bootstrap`.

        The last axis of `of_theta` runs over theta, and `of_models` has one entry per transition
        model. A block that is not learned gets None.
        """
        parameters, owners = self.parameters, self.parameters.owners.tolist()

        def of_dynamics(block: str) -> Any:
            pairs = zip(parameters.transition_models, of_models, strict=True)
            return self.collect_shared({x.member: own for x, own in pairs if x.block == block})

        discounts = {
            None if owners[i] == SHARED else owners[i]: of_theta[..., i][()]
            for i in np.r_[parameters.block("discount")]
        }
        return {
            "reward_weights": of_theta[..., : parameters.n_weights],
            "dynamics": of_dynamics("dynamics"),
            "belief": of_dynamics("belief" if "belief" in parameters.blocks else "dynamics"),
            "discount": self.collect_shared(discounts),
        }

    def position(self, key: Any) -> int:
        """Return the position of the part that a user names by its key or its position."""
        raise ValueError(_NO_PARTS)

    def part(self, position: int, demos: Any) -> Part:
        """Return the part at this position, given the demonstrations of the whole."""
        raise ValueError(_NO_PARTS)

    def fill_in(self, theta: np.ndarray, demos: Any) -> Any:
        """Return `most_likely` of each member, in the form of a user's demonstrations."""
        return self.collect(
            wrap(Demonstrations, self.member(i).most_likely(theta[self.member_indices[i]], own))
            for i, own in enumerate(self.split(demos))
        )

    @abstractmethod
    def dynamics_at(self, theta: np.ndarray, block: str) -> Any:
        """Return the "dynamics" or the "belief" at theta, as an object of the user's kind."""

    @abstractmethod
    def discount_at(self, theta: np.ndarray) -> Any:
        """Return the discount at theta, or the model's own if it is not learned."""

    @abstractmethod
    def to_archive(self, demos: Any, theta: np.ndarray) -> tuple[Meta, Arrays]:
        """Return the model and its demonstrations as a saved result holds them."""

    def summary_phrases(self) -> list[str]:
        """Return what the first line of a summary says before the number of states."""
        return []

    @property
    def listed_mdp(self) -> MDP | None:
        """The MDP whose states and actions a report can list, if there is exactly one."""
        return None


class FitPoint(NamedTuple):
    """One model at a theta, and the mask of the parameters that a fit may change."""

    model: "ModelRecord"
    theta: np.ndarray
    free: np.ndarray

    def learns(self, block: str) -> bool:
        """Return whether any parameter of the block is free."""
        return bool(self.free[self.model.parameters.block(block)].any())


class RewardSpaces(NamedTuple):
    """The rewards that two models of one decision problem can express. Each row is a move."""

    restricted: sp.csr_array  # the features of the smaller model
    full: sp.csr_array  # the features of the larger model
    constant: sp.csr_array  # one column: a constant reward if it changes no choice, or else zeros
    shaping: sp.csr_array  # columns that span all the rewards known to change no choice


class NotNestedError(ValueError):
    """One model can express something that the other cannot. The message says what."""


# The subclasses of `ModelRecord` that can be loaded from a file, by their `kind`.
MODEL_KINDS: dict[str, type["ModelRecord"]] = {}


class ModelRecord(Fittable):
    """The record of a `Model`. docs/architecture.md says how to add a kind of model.

    A kind must define `parameters`, `match` and `likelihood`. To be saved it also defines `kind`,
    `serialise` and `deserialise`. The remaining methods back optional parts of the public `Model`,
    and by default raise an error that says so.
    """

    # The name of the kind in a saved file. Models that are stated by an MDP have none.
    kind: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        if cls.kind is not None and "kind" in vars(cls):
            MODEL_KINDS[cls.kind] = cls

    @abstractmethod
    def match(self, steps: Steps) -> Any:
        """Return the steps as `ObservedSteps` in the model's own numbering."""

    @abstractmethod
    def likelihood(self, observed: Any, guess: Guess) -> Likelihood:
        """Return the likelihood of what `match` returned."""

    def match_any(self, steps: Steps) -> Any:
        """Return `match`, for steps that may have hidden states. See `hidden/model.py`."""
        if steps.hidden:
            raise self._lacks("a way to sum over hidden states")
        return self.match(steps)

    def bind_matched(self, observed: Any, guess: Guess = NO_GUESS) -> Likelihood:
        """Return the likelihood of what `match_any` returned."""
        return self.likelihood(observed, guess)

    @cached_property
    def _matched(self) -> "weakref.WeakKeyDictionary[Demonstrations, Any]":
        return weakref.WeakKeyDictionary()

    def observe(self, demos: Demonstrations) -> Any:
        """Return the demonstrations matched to the model. That is done once while they exist."""
        check_type(demos, "demos", Demonstrations)
        if demos not in self._matched:
            try:
                self._matched[demos] = self.match_any(record_of(demos))
            except TrajectoryError as error:
                # Other trajectories may fail a later check.
                errors = find_rejected(self.match_any, record_of(demos))
                with contextlib.suppress(ValueError):
                    error.count_as(sum(found.trajectories.size for found in errors))
                raise
        return self._matched[demos]

    def bind(self, demos: Demonstrations, guess: Guess = NO_GUESS) -> Likelihood:
        return self.bind_matched(self.observe(demos), guess)

    # A single model is a pool of one.

    @property
    def member_indices(self) -> Sequence[np.ndarray]:
        return [np.arange(self.parameters.size)]

    def member(self, i: int) -> "ModelRecord":
        return self

    def split(self, demos: Any) -> list[Demonstrations]:
        check_type(demos, "demos", Demonstrations)
        return [demos]

    def collect(self, values: Iterable[Any]) -> Any:
        (value,) = values
        return value

    # Saving.

    def serialise(self, theta: np.ndarray | None = None) -> tuple[Meta, Arrays]:
        """Return what `deserialise` needs. Custom dynamics are stored as they are at theta."""
        raise self._lacks("a file format")

    @classmethod
    def deserialise(cls, meta: Meta, arrays: Arrays) -> "ModelRecord":
        """Return the model that `serialise` described, checked as a user's input would be."""
        raise NotImplementedError

    def serialise_with(self, steps: Steps, theta: np.ndarray | None = None) -> tuple[Meta, Arrays]:
        """Return the model's kind and description, together with those of the given steps."""
        kind = {} if self.kind is None else {"model": self.kind}
        meta, arrays = self.serialise(theta)
        steps_meta, steps_arrays = serialise_steps(steps)
        return kind | meta | steps_meta, arrays | steps_arrays

    def to_archive(self, demos: Any, theta: np.ndarray) -> tuple[Meta, Arrays]:
        meta, arrays = self.serialise_with(record_of(demos), theta)
        return meta | {"learn_discount": "discount" in self.parameters.blocks}, arrays

    # What a result reports.

    def dynamics_at(self, theta: np.ndarray, block: str) -> Any:
        block = block if block in self.parameters.blocks else "dynamics"
        return next(
            (x.at(theta) for x in self.parameters.transition_models if x.block == block), None
        )

    def discount_at(self, theta: np.ndarray) -> Any:
        learned = theta[self.parameters.block("discount")]
        return float(learned[0]) if learned.size else self.parameters.discount

    def advice_on_history(self) -> str:
        """Return what to do if choices depend on where the agent came from."""
        return "put that in the state with Memory"

    def compare(self, theta: np.ndarray, free: np.ndarray, full: FitPoint) -> RewardSpaces | None:
        """Check that `full` can express this model's decision problem, for a likelihood-ratio test.

        Raise `NotNestedError` if it cannot. Return None if that cannot be told, in which case the
        test trusts the user.
        """
        return None

    # The optional parts of the public `Model`.

    def _lacks(self, what: str) -> ValueError:
        return ValueError(f"this kind of model does not have {what}")

    def describe_briefly(self) -> str:
        """Return the decision problem in a few words, for `repr`."""
        return type(self).__name__

    def given_mdp(self) -> MDP:
        """Return the MDP."""
        raise self._lacks("an MDP")

    def given_features(self) -> Any:
        """Return the features as the user gave them, in the MDP's order."""
        raise self._lacks("features of states and actions")

    def given_belief(self) -> Any:
        """Return the belief as the user gave it, or None if the agent knows the true dynamics."""
        return None

    def solve(self, theta: np.ndarray, guess: Guess = NO_GUESS) -> tuple[Values, Guess]:
        """Return the agent's values and policy at theta, and a new guess."""
        raise self._lacks("one policy to solve for")

    def q_gradient(self, theta: np.ndarray, method: str) -> np.ndarray:
        """Return the soft Q-gradient; see `Model.q_gradient`."""
        self.solve(theta)  # where there is no single policy, this says what to do instead
        raise self._lacks("a Q-gradient")

    def most_likely(self, theta: np.ndarray, demos: Demonstrations) -> Steps:
        """Return the demonstrations with all that is hidden filled in."""
        raise self._lacks("a way to sum over hidden states")

    @property
    def goal_problem(self) -> Any:
        """The model as a `GoalProblem`, from which routes are predicted."""
        raise ValueError("this model's MDP has no goals; make it with MDP(..., goals=True)")

    def towards(self, goal: Any) -> "ModelRecord":
        """Return the model without goals in which a user's `goal` is terminal."""
        raise ValueError("this MDP has no goals; make it with MDP(..., goals=True)")

    def reward_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shapes of reward that `with_free_rewards` supports, by their axes."""
        raise self._lacks("an array of rewards")

    def with_free_rewards(self, by_pair: bool) -> tuple["ModelRecord", np.ndarray | slice]:
        """Return a model with one weight per reward, and which entries of the flat reward they are.

        The reward array is (S, A) if `by_pair`, and otherwise has one axis.
        """
        raise self._lacks("an array of rewards")
