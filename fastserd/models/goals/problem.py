"""The form in which the likelihoods and predictions take any model with goals."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...problem.labels import Axis
from ...problem.mdp.goals import Goals
from ...problem.mdp.moves import Moves, Regions
from ...problem.mdp.process import MAX_REWARD, RewardOverflowError, moves_of
from ...problem.records import Record
from ..mdp.features import terminal_reward_map
from ..mdp.model import MDPModel
from ..seam.parameters import Parameters
from ..steps.choices import MoveChoices


class MoveDynamics(NamedTuple):
    """The outcomes of the moves, and their probabilities at one theta."""

    moves: Moves
    probabilities: np.ndarray
    dynamics: Any = None  # the object that gave the probabilities, if it has parameters
    block: slice = slice(0, 0)  # where those parameters lie in theta


@dataclass(frozen=True, eq=False)
class GoalProblem(Record):
    """A model with goals, as ragged lists of moves. It holds no array of states by actions."""

    moves: Moves  # with the outcomes of the true dynamics
    probabilities: np.ndarray  # of those outcomes, at the default parameters
    features: Any  # dense or CSR, with one row per move if `by_move`, and otherwise per state
    by_move: bool
    terminal_features: Any  # (S, d), for the reward where a trip terminates; None if that is zero
    discount: float
    parameters: Parameters
    states: Axis
    actions: Axis
    goals: Goals = field(default_factory=Goals)
    horizon: int | None = None
    source: MDPModel | None = None  # None for a network, whose dynamics have no parameters
    believed_moves: Moves | None = None  # with the outcomes of a separate belief
    trip_features: Any = None  # `TripFeatures`, whose weights follow those of `features`

    @classmethod
    def of(cls, model: MDPModel) -> "GoalProblem":
        """Return an MDP model in this form, with one move for each allowed action."""
        world, features = model.world, model.features.matrix
        by_move, terminal_features = model.features.rows_per_state > 1, features
        if by_move:
            terminal_features = terminal_reward_map(world.allowed) @ features
            features = features[np.flatnonzero(world.allowed)] if world.restricted else features
        return cls(
            moves=moves_of(world),
            probabilities=world.probabilities,
            features=features,
            by_move=by_move,
            terminal_features=terminal_features,
            discount=world.discount,
            parameters=model.parameters,
            states=world.states,
            actions=world.actions,
            goals=world.goals or Goals(),
            horizon=world.horizon,
            source=model,
            believed_moves=moves_of(model.believed) if model.believed else None,
        )

    @cached_property
    def choices(self) -> MoveChoices:
        """The numbering of the moves, for matching steps."""
        return MoveChoices(self.moves, self.states, self.actions)

    @property
    def undiscounted(self) -> bool:
        """Whether the discount is 1 and there is no horizon, so that values may be infinite."""
        return self.discount == 1 and self.horizon is None

    @property
    def learns_discount(self) -> bool:
        """Whether the last entry of theta is the discount."""
        return "discount" in self.parameters.blocks

    @property
    def trip_weights(self) -> slice:
        """Where the weights of the trip features lie in theta."""
        return slice(self.features.shape[1], self.parameters.n_weights)

    def without_trip_weights(self, theta: np.ndarray) -> np.ndarray:
        """Return the theta of the same model without trip features."""
        return np.delete(theta, self.trip_weights)

    @property
    def by_pair(self) -> bool:
        """Whether the rewards depend on a trip's origin."""
        return self.trip_features is not None and self.trip_features.by_pair

    @property
    def _n_goals(self) -> int:
        return self.states.size + len(self.goals.names)

    def codes_for(self, goals: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Return codes that are equal for the trips that follow the same policy.

        They are the codes of the `goals`, to which the origins are added if the rewards depend on
        them. The other methods take either form.
        """
        return goals + self._n_goals * (1 + origins) if self.by_pair else goals

    def goals_of(self, codes: Any) -> Any:
        """Return the codes without their origins."""
        return codes % self._n_goals

    def origin_of(self, code: int) -> int | None:
        """Return the origin that a code includes, if it has one."""
        return code // self._n_goals - 1 if code >= self._n_goals else None

    def regions(self, codes: np.ndarray) -> Regions:
        """Return the states of the goals that have these codes."""
        return self.goals.regions_for(self.goals_of(codes), self.states)

    def name_goal(self, code: int) -> str:
        """Return how a message names a goal."""
        return self.goals.name(self.goals_of(code), self.states)

    def dynamics_at(self, theta: np.ndarray) -> tuple[MoveDynamics, MoveDynamics]:
        """Return the dynamics that the agent plans with at theta, and the true ones."""
        if self.source is None:
            known = MoveDynamics(self.moves, self.probabilities)
            return known, known
        believed, world = self.source.at(self.without_trip_weights(theta))
        blocks = self.parameters.blocks
        true = MoveDynamics(self.moves, world.probabilities, world.dynamics, blocks["dynamics"])
        if self.believed_moves is None:
            return true, true
        planned = believed.probabilities, believed.dynamics, blocks["belief"]
        return MoveDynamics(self.believed_moves, *planned), true

    def rewards(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the reward of each row of `features`, and the terminal reward of each state.

        They do not include the trip features.
        """
        weights = theta[: self.features.shape[1]]
        with np.errstate(over="ignore", invalid="ignore"):
            reward = self.features @ weights
        usable = np.abs(reward) <= MAX_REWARD
        if not usable.all():
            row = int(np.argmin(usable))
            state = self.states.name(self.moves.states[row] if self.by_move else row)
            raise RewardOverflowError(
                f"the reward of {state} is {reward[row]}; its size must be below {MAX_REWARD}"
            )
        if self.terminal_features is None:
            return reward, np.zeros(self.states.size)
        return reward, self.terminal_features @ weights
