"""exp V of every state for many goals, from one sparse LU, where `can_eliminate` holds.

This is the formula of `solvers/paths/routes`, with whole columns of Z. Those are plain floats, so
they lose any path whose weight underflows. Each origin's value is therefore compared with that of
the elimination in an extended range. If the two agree, the lost paths have no probability to speak
of.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ...tasks.blas import one_blas_thread
from .edges import RewardGraph
from .journeys import Journeys
from .problem import GoalProblem

# The columns of Z that are in memory at a time hold about this many floats.
_MAX_FLOATS = 2**24
# Beyond this size of V, exp V is too close to the limits of float64.
_MAX_VALUE = 600.0
# The largest relative error of exp V at an origin.
_TOL = 1e-9


class ExpValues:
    """exp V for some goals, which are sorted indices into those of a `RewardGraph`."""

    def __init__(
        self, graph: RewardGraph, rewards: np.ndarray, goals: np.ndarray, n_moves: int
    ) -> None:
        edges, n = graph.graph, graph.graph.n_states + 1
        self._goals, self._goal_states = goals, graph.goals[goals]
        usable = edges.edges_towards(self._goal_states)
        weights = np.exp(np.where(usable, rewards[: usable.size], -np.inf))
        self._terminal_weights = np.exp(rewards[usable.size :][goals])
        self._move_weights, self._successors = np.zeros(n_moves), np.zeros(n_moves, np.int64)
        self._move_weights[edges.moves] = weights[: edges.moves.size]
        self._successors[edges.moves] = edges.targets[: edges.moves.size]

        # Z has a column for each goal, and a last one for the sink.
        self._z = z = np.zeros((n, goals.size + 1))
        columns = np.arange(goals.size)
        z[self._goal_states, columns] = z[edges.sink, -1] = 1.0
        matrix = sp.csr_array((weights, (edges.sources, edges.targets)), shape=(n, n))
        solver = edges.column_solver
        self.is_finite = solver is not None and solver.solve(matrix, z) and np.isfinite(z).all()
        at_goals = z[self._goal_states, columns]
        self._coefficients = (self._terminal_weights - z[self._goal_states, -1]) / at_goals

    def at(self, goals: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return exp V of each state for its goal."""
        columns = np.searchsorted(self._goals, goals)
        values = self._z[states, columns] * self._coefficients[columns] + self._z[states, -1]
        at_goal = states == self._goal_states[columns]
        return np.where(at_goal, self._terminal_weights[columns], np.maximum(values, 0.0))

    def of_moves(self, goals: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return exp Q of each move for its goal. The policy is proportional to it."""
        return self._move_weights[moves] * self.at(goals, self._successors[moves])


def accurate_exp_values(
    problem: GoalProblem, theta: np.ndarray, journeys: Journeys
) -> Iterator[tuple[np.ndarray, ExpValues]]:
    """Yield exp V for a few goals at a time, after the journeys for which it is accurate."""
    graph = RewardGraph(problem, journeys.regions.states)
    rewards, origins, goals = graph.rewards(theta), journeys.origins, journeys.goals
    with one_blas_thread():
        exact = graph.solve(graph.prepare_solver(origins, goals), rewards).values
    in_range = np.abs(exact) < _MAX_VALUE
    distinct = np.unique(goals[in_range])
    goals_at_a_time = max(1, _MAX_FLOATS // problem.states.size)
    for first in range(0, distinct.size, goals_at_a_time):
        group = distinct[first : first + goals_at_a_time]
        trips = np.flatnonzero(in_range & (goals >= group[0]) & (goals <= group[-1]))
        with one_blas_thread(), np.errstate(all="ignore"):
            values = ExpValues(graph, rewards, group, problem.moves.n_moves)
            ratios = values.at(goals[trips], origins[trips]) * np.exp(-exact[trips])
        if values.is_finite:
            yield trips[np.abs(ratios - 1) < _TOL], values
