"""A model with deterministic moves as a graph with rewards, which the elimination solver takes."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...problem.mdp.moves import Regions
from ...solvers.errors import InfiniteValuesError
from ...solvers.paths.elimination import DivergenceError
from ...solvers.paths.routes import Routes, RouteValues, graph_of
from .problem import GoalProblem


def can_eliminate(problem: GoalProblem, regions: Regions) -> bool:
    """Return whether the Bellman equation is linear in exp V, so that elimination can solve it.

    That needs known, deterministic moves, discount 1, and goals that are single states.
    """
    return (
        problem.undiscounted
        and problem.parameters.size == problem.parameters.n_weights
        and problem.believed_moves is None
        and bool((np.diff(regions.starts) == 1).all())
        and graph_of(problem.moves, problem.probabilities).deterministic
    )


class RewardGraph:
    """The graph of a problem for which `can_eliminate` holds, with some states as its goals.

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
        """Return the derivative of the reward vector in each of some weights, as rows."""
        require_memory(
            24 * self.n_rewards * columns.size,
            f"the information about {columns.size:,} weights",
            'Hold some fixed, or use optimizer="lbfgs".',
        )
        chosen = self.features[:, columns].T
        return np.ascontiguousarray(chosen.toarray() if sp.issparse(chosen) else chosen)

    def plan(self, states: np.ndarray, goal_indices: np.ndarray) -> RouteValues:
        """Prepare the elimination that gives V of each state for its goal, an index in `goals`."""
        return RouteValues(self.graph, self.goals, states, goal_indices)

    def solve(
        self,
        plan: RouteValues,
        rewards: np.ndarray,
        directions: np.ndarray | None = None,
        amounts: np.ndarray | None = None,
    ) -> Routes:
        """Run a plan; see `RouteValues`. If values are infinite, raise an error that says where."""
        try:
            return plan(rewards, directions, amounts)
        except DivergenceError as error:
            state, goal = map(self._problem.states.name, error.args)
            raise InfiniteValuesError(f"{state}, bound for {goal},") from None
