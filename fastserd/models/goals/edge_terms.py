"""The terms of hidden paths over deterministic moves at discount 1, where most values cancel.

There a step has the log-probability r + V(s') - V(s), so a path has the sum of its rewards, minus
the value of its first state and plus that of its last. A step's term is then its reward, whatever
the goal, and the elimination is asked only for the values of the states that may start or end it.
"""

import numpy as np
import scipy.sparse as sp

from ...solvers.paths.routes import RouteValues
from ...tasks.blas import one_blas_thread
from ..hidden.numbering import TermList
from ..hidden.terms import Terms, largest_of_each
from ..seam.likelihood import LoopConstraint
from ..steps.distinct import DistinctSteps
from .edges import RewardGraph
from .problem import GoalProblem


class EdgeTerms(Terms):
    """The terms of a problem for which `can_eliminate` holds."""

    undiscounted = True
    columns_per_evaluation = 0.6
    # The rewards and the counts of the starts and ends that `expect` was given, and its result.
    _expected: tuple[np.ndarray, np.ndarray, RouteValues] | None = None

    def __init__(self, problem: GoalProblem, terms: TermList) -> None:
        self._problem, self._graph = problem, RewardGraph(problem, terms.goals)
        self.column_size = self._graph.n_rewards
        steps, graph, n_states = terms.steps, self._graph.graph, problem.states.size
        self.distinct_index = np.arange(steps.states.size)
        self.distinct = DistinctSteps.of(
            problem.choices, steps.states, steps.actions, steps.next_states
        )
        # Several edges explain a step if they are parallel, and its action was not observed.
        edges = np.searchsorted(graph.moves, self.distinct.latent.choice)
        self._edges = np.minimum(edges, graph.moves.size - 1)
        self._is_usable = self.distinct.outcome_probabilities(problem.probabilities)
        self._is_usable *= graph.edges_towards(terms.goals)[self._edges]

        keys = terms.end_goals * n_states + terms.end_states
        nodes, self._node_of_end = np.unique(keys, return_inverse=True)
        self._solver = self._graph.prepare_solver(nodes % n_states, nodes // n_states)
        self._signs, self._first_end = terms.end_signs, 1 + steps.states.size

    @one_blas_thread()
    def _solve(
        self,
        rewards: np.ndarray,
        directions: np.ndarray | None = None,
        counts: np.ndarray | None = None,
    ) -> RouteValues:
        if self._expected is not None and directions is None:
            own_rewards, own_counts, routes = self._expected
            is_same = counts is None or np.allclose(counts[self._first_end :], own_counts, 1e-12, 0)
            if is_same and np.array_equal(rewards, own_rewards):
                return routes
        weights = None
        if counts is not None:
            weights = np.bincount(self._node_of_end, self._signs * counts[self._first_end :])
        return self._graph.solve(self._solver, rewards, directions, weights)

    def _marginalise(self, rewards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the reward of each step, and the posterior probability of each of its edges."""
        return self.distinct.marginalise(rewards[self._edges], self._is_usable)

    def _posteriors(self, rewards: np.ndarray) -> sp.csr_array:
        """Return the posterior over each step's edges, (steps, rewards)."""
        entries = self._marginalise(rewards)[1], self._edges, self.distinct.latent_starts
        return sp.csr_array(entries, (self.distinct.size, rewards.size))

    def _with_ends(self, of_steps: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        values = self._solve(rewards).values[self._node_of_end]
        of_ends = np.where(values == -np.inf, -np.inf, self._signs * values)
        return np.concatenate([[0.0], of_steps, of_ends])

    def expect(self, theta: np.ndarray, counts: np.ndarray) -> None:
        """Do the elimination and its adjoint at once, which saves doing the first twice."""
        rewards = self._graph.rewards(theta)
        self._expected = rewards, counts[self._first_end :], self._solve(rewards, None, counts)

    def values(self, theta: np.ndarray) -> np.ndarray:
        rewards = self._graph.rewards(theta)
        return self._with_ends(self._marginalise(rewards)[0], rewards)

    def gradient(
        self, theta: np.ndarray, counts: np.ndarray, wanted: np.ndarray | None, tol: float
    ) -> np.ndarray:
        rewards = self._graph.rewards(theta)
        of_pairs = counts[1 + self.distinct.latent.step] * self._marginalise(rewards)[1]
        of_steps = np.bincount(self._edges, of_pairs, rewards.size)
        return self._graph.gradient(of_steps + self._solve(rewards, None, counts).flows)

    def scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rewards, directions = self._graph.rewards(theta), self._graph.directions(columns)
        routes = self._solve(rewards, directions)
        of_nodes = np.where(routes.values == -np.inf, 0.0, routes.derivatives).T
        of_ends = self._signs[:, None] * of_nodes[self._node_of_end]
        return np.vstack(
            [np.zeros(columns.size), self._posteriors(rewards) @ directions.T, of_ends]
        )

    def information(
        self, theta: np.ndarray, counts: np.ndarray, columns: np.ndarray, tol: float
    ) -> np.ndarray:
        """Return minus the Hessian of `counts @ values`."""
        rewards, directions = self._graph.rewards(theta), self._graph.directions(columns)
        curvature = self._solve(rewards, directions, counts).curvature
        posteriors = self._posteriors(rewards).tocoo()
        deviations = directions[:, posteriors.col] - (posteriors @ directions.T)[posteriors.row].T
        weights = posteriors.data * counts[1 + posteriors.row]
        return -(curvature + curvature.T) / 2 - (deviations * weights) @ deviations.T

    def best_actions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rewards, latent = self._graph.rewards(theta), self.distinct.latent
        of_edges = np.where(self._is_usable > 0, rewards[self._edges], -np.inf)
        values, best = largest_of_each(latent.step, of_edges)
        return self._with_ends(values, rewards), self._problem.moves.actions[latent.choice[best]]

    def true_probabilities(self, theta: np.ndarray) -> np.ndarray:
        return self._problem.probabilities

    def costly_weights(self, free: np.ndarray) -> np.ndarray:
        return self._graph.costly_weights(free)

    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        return self._graph.loops(lambda: self._solver, theta)
