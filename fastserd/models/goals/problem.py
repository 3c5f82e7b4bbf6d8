"""A model whose trajectories have goals of their own, with no array of states by actions."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...problem.dynamics.layout import starts_of
from ...problem.labels import Axis
from ...problem.mdp.goals import Goals
from ...problem.mdp.moves import Moves
from ...problem.mdp.process import MAX_REWARD, RewardOverflowError, moves_of
from ...problem.records import Record
from ..seam.parameters import Parameters
from ..single.specification import Specification
from ..steps.distinct import MoveChoices


class Motion(NamedTuple):
    """Dynamics at one theta."""

    moves: Moves
    probabilities: np.ndarray
    dynamics: Any = None  # what gave the table, if it has parameters
    block: slice = slice(0, 0)  # of those, in theta


@dataclass(frozen=True, eq=False)
class GoalModel(Record):
    """A road network, or a `Model` of an MDP with goals."""

    moves: Moves  # under the true dynamics
    probabilities: np.ndarray  # at the model's own parameters
    features: Any  # dense or CSR, with a row for each move, or else for each state
    by_move: bool
    pays: Any  # (S, d): the features that a state pays if it ends a trip; None if it pays nothing
    discount: float
    parameters: Parameters
    states: Axis
    actions: Axis
    goals: Goals = field(default_factory=Goals)
    horizon: int | None = None
    source: Specification | None = None  # None for a network, whose dynamics are simply known
    believed: Moves | None = None  # under a separate belief

    @cached_property
    def choices(self) -> MoveChoices:
        return MoveChoices(self.moves, self.states, self.actions)

    def motions(self, theta: np.ndarray) -> tuple[Motion, Motion]:
        """What the agent plans with at theta, and what it moves in."""
        if (model := self.source) is None:
            return (Motion(self.moves, self.probabilities),) * 2
        believed, world = model.at(theta)
        return (
            Motion(
                self.believed or self.moves,
                believed.probabilities,
                believed.dynamics,
                model.belief_block,
            ),
            Motion(self.moves, world.probabilities, world.dynamics, model.dynamics_block),
        )

    def discount_at(self, theta: np.ndarray) -> float:
        return float(theta[-1]) if "discount" in self.parameters.blocks else self.discount

    def rewards(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reward of each row of `features`, and what each state pays if it ends a trip."""
        weights = theta[: self.parameters.n_weights]
        with np.errstate(over="ignore", invalid="ignore"):
            reward = self.features @ weights
        for row in np.flatnonzero(~(np.abs(reward) <= MAX_REWARD))[:1]:
            state = self.states.name(self.moves.states[row] if self.by_move else row)
            raise RewardOverflowError(
                f"the reward of {state} is {reward[row]}; its size must be below {MAX_REWARD}"
            )
        return reward, np.zeros(self.states.size) if self.pays is None else self.pays @ weights


def goal_model_of(model: Specification) -> GoalModel:
    """The same model, with a move for each allowed action."""
    world, features = model.world, model.features.matrix
    moves, pays, by_move = moves_of(world), features, model.features.rows_a_state > 1
    if by_move:
        pays = paying(world.allowed) @ features
        features = features[np.flatnonzero(world.allowed)] if world.restricted else features
    return GoalModel(
        moves=moves,
        probabilities=world.probabilities,
        features=features,
        by_move=by_move,
        pays=pays,
        discount=world.discount,
        parameters=model.parameters,
        states=world.states,
        actions=world.actions,
        goals=world.goals or Goals(),
        horizon=world.horizon,
        source=model,
        believed=moves_of(model.believed) if model.believed else None,
    )


def paid_actions(allowed: np.ndarray) -> np.ndarray:
    """A terminal state pays its mean reward over these: those allowed, or all if none is."""
    return allowed | ~allowed.any(axis=1, keepdims=True)


def paying(allowed: np.ndarray) -> sp.csr_array:
    """The (S, S * A) map from rewards to what each state pays if it is terminal."""
    counted = paid_actions(allowed)
    counts = counted.sum(axis=1)
    parts = np.repeat(1 / counts, counts), np.flatnonzero(counted), starts_of(counts)
    return sp.csr_array(parts, shape=(len(allowed), allowed.size))
