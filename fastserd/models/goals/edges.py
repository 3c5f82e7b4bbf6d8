"""Presents a model with deterministic moves to the elimination solver, as a graph with rewards."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...problem.mdp.moves import Regions
from ...problem.mdp.reach import name_cycle
from ...solvers.batch.blocks import count_blocks
from ...solvers.errors import InfiniteValuesError
from ...solvers.paths.elimination import Adjoint, DivergenceError
from ...solvers.paths.routes import RouteSolver, RouteValues, graph_of
from ...tasks.blas import one_blas_thread
from ..seam.likelihood import LoopConstraint
from ..steps.likelihood import costly_weights
from .problem import GoalProblem

# About how long a solve and its adjoint take in batches, for each outcome and block of goals.
_BATCH_SECONDS = 2e-6


def can_eliminate(problem: GoalProblem, regions: Regions) -> bool:
    """Return whether the Bellman equation is linear in exp V, and elimination is the faster method.

    The first needs known, deterministic moves, discount 1, and goals that are single states, and
    the same rewards for all goals.
    """
    is_linear = (
        problem.undiscounted
        and problem.parameters.size == problem.parameters.n_weights  # only rewards are learned
        and problem.believed_moves is None
        and problem.trip_features is None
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
        self.n_rewards = self._feature_rows.size + self._last_states.size
        # (terminal rewards, d). The other features are not copied, because they can be large.
        self._terminal_features: Any
        if problem.terminal_features is None:
            shape = self._last_states.size, problem.parameters.n_weights
            zeros = sp.csr_array if sp.issparse(problem.features) else np.zeros
            self._terminal_features = zeros(shape)
        else:
            self._terminal_features = problem.terminal_features[self._last_states]

    def features(self, indices: np.ndarray) -> Any:
        """Return the features of the given entries of the reward vector, which must be sorted."""
        of_edges, of_ends = np.split(indices, [np.searchsorted(indices, self._feature_rows.size)])
        return _stack(
            self._problem.features[self._feature_rows[of_edges]],
            self._terminal_features[of_ends - self._feature_rows.size],
        )

    def gradient(self, of_rewards: np.ndarray) -> np.ndarray:
        """Return the gradient in the reward weights, from that in the reward vector."""
        features, n_edges = self._problem.features, self._feature_rows.size
        of_rows = np.bincount(self._feature_rows, of_rewards[:n_edges], features.shape[0])
        return of_rows @ features + of_rewards[n_edges:] @ self._terminal_features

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
        of_edges = self._problem.features[:, columns][self._feature_rows]
        chosen = _stack(of_edges, self._terminal_features[:, columns]).T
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
            state, goal = error.args
        # This is raised here, and has no name, so that it cannot keep the solver's memory alive.
        raise self._infinite_values(rewards, state, goal)

    def solve_with_adjoint(
        self, solver: RouteSolver, rewards: np.ndarray
    ) -> tuple[np.ndarray, Adjoint]:
        """Return the values, and a function that gives the flows for any weights of the pairs."""
        with contextlib.suppress(DivergenceError):
            if (found := solver.with_adjoint(rewards)) is not None:
                return found
        values = self.solve(solver, rewards).values
        return values, lambda weights: self.solve(solver, rewards, None, weights).flows

    def _infinite_values(self, rewards: np.ndarray, state: int, goal: int) -> InfiniteValuesError:
        name = self._problem.states.name
        error = InfiniteValuesError(f"{name(state)}, with the goal {name(goal)},")
        error.name_loop = lambda: self.loop_at(rewards, state, goal).name
        return error

    def costly_weights(self, free: np.ndarray) -> np.ndarray:
        """Return reward weights that make each move costly, unless it leads to a dead end."""
        graph = self.graph
        onward = np.flatnonzero(np.isin(graph.targets, graph.sources[: graph.moves.size]))
        return costly_weights(self.features(onward), free, self._problem.actions.size)

    @one_blas_thread()
    def loops(self, solver: Callable[[], RouteSolver], theta: np.ndarray) -> list[LoopConstraint]:
        """Return `Likelihood.loops`. `solver` is called only if an elimination is needed."""
        rewards = self.rewards(theta)
        try:
            if not self.graph.contracts(rewards):
                solver()(rewards)
        except DivergenceError as error:
            return [self.loop_at(rewards, *error.args)]
        return []

    def loop_at(self, rewards: np.ndarray, state: int, goal: int) -> LoopConstraint:
        """Return a loop that explains why the values for a goal diverge at a state."""
        graph = self.graph
        frequencies, entropy = graph.gaining_loop(rewards, state, goal)
        name = name_cycle(graph.sources, graph.targets, frequencies, self._problem.states)
        features = self.features(np.arange(frequencies.size))
        return LoopConstraint.of(frequencies, features, entropy, name)


def _stack(upper: Any, lower: Any) -> Any:
    """Return the rows of both matrices, as a CSR matrix if the first is sparse."""
    return sp.vstack([upper, lower], "csr") if sp.issparse(upper) else np.vstack([upper, lower])
