"""Presents a model with deterministic moves to the elimination solver, as a graph with rewards."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...problem.mdp.moves import Regions
from ...problem.mdp.reach import name_cycle
from ...solvers.batch.blocks import count_blocks
from ...solvers.errors import InfiniteValuesError
from ...solvers.paths.elimination import DivergenceError
from ...solvers.paths.routes import RouteSolver, RouteValues, graph_of
from ..seam.likelihood import LoopConstraint
from .problem import GoalProblem

# About how long a solve and its adjoint take in batches, for each outcome and block of goals.
_BATCH_SECONDS = 2e-6


def can_eliminate(problem: GoalProblem, regions: Regions) -> bool:
    """Return whether the Bellman equation is linear in exp V, and elimination is the faster method.

    The first needs known, deterministic moves, discount 1, and goals that are single states.
    """
    is_linear = (
        problem.undiscounted
        and problem.parameters.size == problem.parameters.n_weights  # only rewards are learned
        and problem.believed_moves is None
        and bool((np.diff(regions.starts) == 1).all())
        and graph_of(problem.moves, problem.probabilities).deterministic
    )
    in_batches = _BATCH_SECONDS * count_blocks(regions.size) * problem.moves.successors.size
    return is_linear and graph_of(problem.moves, problem.probabilities).is_affordable(in_batches)


class RewardGraph:
    """The graph of a problem for which `can_eliminate` holds, with the given states as its goals.

    Its rewards form one vector: the edge reward of each possible move, then the terminal reward of
    each terminal state, then the terminal reward of each goal.
    """

    def __init__(self, problem: GoalProblem, goals: np.ndarray) -> None:
        self._problem = problem
        self.goals = goals.astype(np.int64)
        self.graph = graph = graph_of(problem.moves, problem.probabilities)
        self._feature_rows = graph.moves if problem.by_move else graph.sources[: graph.moves.size]
        self._last_states = np.append(graph.terminals, self.goals)
        if problem.terminal_features is None:
            terminal_features = np.zeros((self._last_states.size, problem.parameters.n_weights))
        else:
            terminal_features = problem.terminal_features[self._last_states]
        stack = sp.vstack if sp.issparse(problem.features) else np.vstack
        # One row of features for each entry of the reward vector.
        self.features: Any = stack([problem.features[self._feature_rows], terminal_features])
        self.n_rewards = self.features.shape[0]

    def rewards(self, theta: np.ndarray) -> np.ndarray:
        """Return the reward vector at theta."""
        reward, terminal_reward = self._problem.rewards(theta)
        return np.append(reward[self._feature_rows], terminal_reward[self._last_states])

    def directions(self, columns: np.ndarray) -> np.ndarray:
        """Return the derivatives of the reward vector with respect to theta[columns], (k, n)."""
        require_memory(
            24 * self.n_rewards * columns.size,  # this array, and two copies in the solver
            f"the Fisher information of {columns.size:,} weights",
            'Fix some parameters, or use optimizer="lbfgs".',
        )
        chosen = self.features[:, columns].T
        return np.ascontiguousarray(chosen.toarray() if sp.issparse(chosen) else chosen)

    def prepare_solver(self, states: np.ndarray, goal_indices: np.ndarray) -> RouteSolver:
        """Prepare the elimination that gives V of each state for its goal, an index in `goals`."""
        return RouteSolver(self.graph, self.goals, states, goal_indices)

    def solve(
        self,
        solver: RouteSolver,
        rewards: np.ndarray,
        directions: np.ndarray | None = None,
        pair_weights: np.ndarray | None = None,
    ) -> RouteValues:
        """Call a `RouteSolver`. If values are infinite, raise an error that says where."""
        try:
            return solver(rewards, directions, pair_weights)
        except DivergenceError as error:
            indices = error.args
            state, goal = map(self._problem.states.name, indices)
            infinite = InfiniteValuesError(f"{state}, with the goal {goal},")
            infinite.name_loop = lambda: self.loop_at(rewards, *indices).name
            raise infinite from None

    def loop_at(self, rewards: np.ndarray, state: int, goal: int) -> LoopConstraint:
        """Return a loop that explains why the values for a goal diverge at a state."""
        graph = self.graph
        frequencies, entropy = graph.gaining_loop(rewards, state, goal)
        name = name_cycle(graph.sources, graph.targets, frequencies, self._problem.states)
        return LoopConstraint.of(frequencies, self.features[: frequencies.size], entropy, name)
