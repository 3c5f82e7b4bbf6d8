"""The record of a `Model` that was made from a road network."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...problem.checks import (
    as_floats,
    as_indices,
    as_labels,
    as_number,
    check_entries,
    check_shape,
)
from ...problem.dynamics.layout import expand_runs, starts_of
from ...problem.dynamics.transitions import from_entries
from ...problem.labels import Axis
from ...problem.mdp.mdp import MDP
from ...problem.mdp.moves import Moves, StepSpace
from ...problem.tables.network import NetworkTable
from ...solvers.values import Values
from ..seam.likelihood import NO_GUESS, Arrays, Guess, Meta
from ..seam.model import FitPoint, ModelRecord, NotNestedError, RewardSpaces
from ..seam.parameters import ParameterBlock, Parameters, Scales
from ..single.model import PolicyModel
from .model import GoalModel
from .problem import GoalProblem

# The memory that an MDP and its features take for each (state, action) pair.
_BYTES_PER_PAIR = 100


@dataclass(frozen=True, eq=False)
class NetworkModel(GoalModel):
    """A model with deterministic moves, in which every state can be a goal, without a reward.

    The moves stay ragged. An `MDP` would pad every state to the largest number of moves, so one is
    built only when a user asks for it.
    """

    table: NetworkTable
    discount: float

    kind = "network"

    def __post_init__(self) -> None:
        if not 0 <= as_number(self.discount, "discount") <= 1:
            raise ValueError(f"discount must be from 0 to 1, not {self.discount}")
        check_entries(self.table.sources.size + self.table.states.size, "moves")
        _ = self.parameters  # this refuses features of absurd magnitude

    @property
    def usual_errors(self) -> tuple[str, ...]:
        """Route choice is reported with robust errors too, as a driver's turns are dependent."""
        return "fisher", "sandwich"

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters.declare(
            Scales.of(self.table.features),
            self.table.feature_names,
            [ParameterBlock("dynamics", np.empty(0))],  # as for any MDP with known dynamics
            discount=float(self.discount),
        )

    @cached_property
    def row_of_move(self) -> np.ndarray:
        """The table's row for each move. Moves are sorted by state and then by action."""
        if self.table.actions is None:  # action k of a state is its k-th row
            return np.argsort(self.table.sources, kind="stable")
        return np.lexsort((self.table.actions, self.table.sources))

    @cached_property
    def goal_problem(self) -> GoalProblem:
        table, rows = self.table, self.row_of_move
        degrees = np.bincount(table.sources, minlength=table.states.size)
        actions = expand_runs(degrees)[1] if table.actions is None else table.actions[rows]
        moves = Moves(
            first=starts_of(degrees).astype(np.uint32),
            starts=np.arange(rows.size + 1, dtype=np.uint32),
            successors=table.targets[rows].astype(np.uint32),
            probability_indices=np.zeros(rows.size, np.uint32),  # all share the one entry 1.0
            actions=actions,
            terminal=np.zeros(degrees.size, bool),
        )
        return GoalProblem(
            moves=moves,
            probabilities=np.ones(1),
            features=table.features if (np.diff(rows) == 1).all() else table.features[rows],
            by_move=True,
            terminal_features=None,
            discount=float(self.discount),
            parameters=self.parameters,
            states=table.states.with_ids(),
            actions=Axis("action", int(actions.max()) + 1, table.action_labels).with_ids(),
        )

    @property
    def step_space(self) -> StepSpace:
        problem = self.goal_problem
        axes = problem.states, problem.actions
        return StepSpace(problem.moves, np.ones(1, bool), *axes, None, problem.goals)

    @cached_property
    def _padded_mdp(self) -> MDP:
        problem, moves = self.goal_problem, self.goal_problem.moves
        n_states, n_actions = problem.states.size, problem.actions.size
        require_memory(
            _BYTES_PER_PAIR * n_states * n_actions,
            f"an MDP that pads all {n_states:,} states to {n_actions:,} actions",
            "Fitting the network, and its flows, need none.",
        )
        allowed = np.zeros((n_states, n_actions), bool)
        allowed[moves.states, moves.actions] = True
        entries = np.flatnonzero(allowed), moves.successors.astype(int), np.ones(moves.n_moves)
        dynamics = from_entries(*entries, (allowed.size, n_states))
        return MDP(
            dynamics,
            self.discount,
            None,
            allowed,
            state_labels=problem.states.labels,
            action_labels=problem.actions.labels,
            goals=True,
        )

    def given_mdp(self) -> MDP:
        return self._padded_mdp

    def given_features(self) -> np.ndarray:
        problem = self.goal_problem
        padded = np.zeros((*self._padded_mdp.allowed.shape, problem.features.shape[1]))
        padded[problem.moves.states, problem.moves.actions] = problem.features
        return padded

    def describe_briefly(self) -> str:
        size = f"{self.table.states.size} states and {self.table.sources.size} moves"
        return f"a network of {size}, discount={self.discount:g}"

    def solve(self, theta: np.ndarray, guess: Guess = NO_GUESS) -> tuple[Values, Guess]:
        raise ValueError("a network has a policy for each goal; solve model.towards(goal)")

    def towards(self, goal: Any) -> ModelRecord:
        # The padded MDP would take an id for a state's position, but matches text to its labels.
        mdp = self._padded_mdp.towards(self.goal_problem.states.ids_as_text(goal))
        features = self.given_features() * ~mdp.terminal[:, None, None]  # the goal has no reward
        return PolicyModel.create(mdp, features, feature_names=self.table.feature_names)

    def dynamics_at(self, theta: np.ndarray, block: str) -> Any:
        return self._padded_mdp.dynamics

    def advice_on_history(self) -> str:
        return "add features of the turns, or of the places where trips differ from the fit"

    def compare(self, theta: np.ndarray, free: np.ndarray, full: FitPoint) -> RewardSpaces | None:
        other = full.model
        if not isinstance(other, NetworkModel):
            return None  # another kind of model numbers its moves in its own way
        if self.discount != other.discount:
            raise NotNestedError(f"their discounts are {self.discount:g} and {other.discount:g}")
        if not (
            np.array_equal(self.table.sources, other.table.sources)
            and np.array_equal(self.table.targets, other.table.targets)
        ):
            raise NotNestedError("their networks have other moves, or the same in another order")
        features = sp.csr_array(self.table.features), sp.csr_array(other.table.features)
        nothing = sp.csr_array((self.table.sources.size, 1))
        return RewardSpaces(*features, constant=nothing, shaping=nothing)

    def reward_shapes(self) -> dict[str, tuple[int, ...]]:
        problem = self.goal_problem
        return {"M": self.table.sources.shape, "SA": (problem.states.size, problem.actions.size)}

    def with_free_rewards(self, by_pair: bool) -> tuple[ModelRecord, np.ndarray | slice]:
        moves = self.goal_problem.moves
        identity = sp.eye_array(moves.n_moves, format="csr")
        model = NetworkModel(self.table._replace(features=identity), self.discount)
        if not by_pair:
            return model, slice(None)
        pair_of_row = np.empty(moves.n_moves, int)
        pair_of_row[self.row_of_move] = (
            moves.states * self.goal_problem.actions.size + moves.actions
        )
        return model, pair_of_row

    def serialise(self, theta: np.ndarray | None = None) -> tuple[Meta, Arrays]:
        table = self.table
        meta = {
            "discount": float(self.discount),
            "n_states": table.states.size,
            "state_labels": table.states.labels,
            "feature_names": table.feature_names,
        }
        arrays = {"sources": table.sources, "targets": table.targets, "features": table.features}
        if table.actions is None:
            return meta, arrays
        arrays["move_actions"] = table.actions  # in a result's file, "actions" are the trips'
        return meta | {"action_labels": table.action_labels}, arrays

    @classmethod
    def deserialise(cls, meta: Meta, arrays: Arrays) -> "NetworkModel":
        n_states = int(as_indices(meta["n_states"], "n_states"))
        states = Axis("state", n_states, as_labels(meta["state_labels"], "state_labels", n_states))
        sources = as_indices(arrays["sources"], "sources", n_states)
        targets = as_indices(arrays["targets"], "targets", n_states)
        features = as_floats(arrays["features"], "features")
        names = tuple(map(str, meta["feature_names"]))
        check_shape(features, "features", Md=(sources.size, len(names)))
        check_shape(sources, "sources", M=(len(features),))
        check_shape(targets, "targets", M=(len(features),))
        table = NetworkTable(sources, targets, features, states, names)
        if "move_actions" in arrays:
            actions = as_indices(arrays["move_actions"], "move_actions")
            check_shape(actions, "move_actions", M=(len(features),))
            if np.unique([sources, actions], axis=1).shape[1] < actions.size:
                raise ValueError("move_actions has the same action twice in one state")
            labels = as_labels(meta["action_labels"], "action_labels", int(actions.max()) + 1)
            table = table._replace(actions=actions, action_labels=labels)
        return cls(table, meta["discount"])
