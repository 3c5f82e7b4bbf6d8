"""The soft value and the most likely trip of each journey.

The log-probability of a trip is the sum of log π + log P over its steps, so the most likely trip is
a shortest path. With deterministic moves at discount 1 that sum is the trip's reward minus the
value of its origin. The rewards can then serve as the costs, and no policy is needed.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...problem.demonstrations.steps import Steps
from ...problem.mdp.moves import Regions
from ...solvers.batch.blocks import flags_at, flat_index
from ...solvers.paths.shortest import ShortestPaths, without_negative_costs
from ...tasks.blas import one_blas_thread
from .edges import RewardGraph, can_eliminate
from .journeys import Journeys, as_trips
from .problem import GoalProblem
from .values import GoalValues, indices_in


def journey_values(problem: GoalProblem, theta: np.ndarray, journeys: Journeys) -> np.ndarray:
    """Return V(origin) for each journey's goal, at time 0. It is -inf where there is no route."""
    values, reachable = np.full(journeys.origins.size, -np.inf), journeys.reachable(problem)
    if reachable.any():
        values[reachable] = _values(problem, theta, journeys.select(problem, reachable))
    return values


@one_blas_thread()
def _values(problem: GoalProblem, theta: np.ndarray, journeys: Journeys) -> np.ndarray:
    if can_eliminate(problem, journeys.regions):
        graph = RewardGraph(problem, journeys.regions.states)
        solver = graph.prepare_solver(journeys.origins, journeys.goals)
        return graph.solve(solver, graph.rewards(theta)).values
    values = np.empty(journeys.origins.size)
    for chunk in GoalValues(problem, theta, journeys.codes, journeys.regions).chunks():
        inside = (journeys.goals >= chunk.span.start) & (journeys.goals < chunk.span.stop)
        lanes, origins = journeys.goals[inside] - chunk.span.start, journeys.origins[inside]
        found = chunk.v[0].reshape(-1)[flat_index(lanes, origins, problem.states.size)]
        values[inside] = np.where(flags_at(chunk.is_lost, lanes, origins), -np.inf, found)
    return values


class _Routes(NamedTuple):
    """The steps of some trips, in time order within each trip."""

    trips: np.ndarray  # the journey of each step
    moves: np.ndarray
    next_states: np.ndarray


def best_trips(problem: GoalProblem, theta: np.ndarray, journeys: Journeys) -> Steps:
    """Return the most likely trip of each journey, among the trips that reach its goal."""
    routes = None
    if journeys.codes.size and can_eliminate(problem, journeys.regions):
        routes = _by_rewards(problem, theta, journeys)
    return as_trips(problem, journeys, *(routes or _by_policies(problem, theta, journeys)))


def _by_rewards(problem: GoalProblem, theta: np.ndarray, journeys: Journeys) -> _Routes | None:
    """Return the paths of highest reward, or None if positive rewards prevent a quick search."""
    _values(problem, theta, journeys)  # Where values are infinite, trips have no probabilities.
    reward_graph = RewardGraph(problem, journeys.regions.states)
    graph, n_edges = reward_graph.graph, reward_graph.graph.moves.size
    edges = problem.states.size, graph.sources[:n_edges], graph.targets[:n_edges]
    costs = without_negative_costs(*edges, -reward_graph.rewards(theta)[:n_edges])
    if costs is None:
        return None
    paths = ShortestPaths(*edges)(costs, journeys.origins, journeys.goals, journeys.regions)
    trips = np.repeat(np.arange(paths.lengths.size), paths.lengths)
    return _Routes(trips, graph.moves[paths.edges], graph.targets[paths.edges])


def _by_policies(problem: GoalProblem, theta: np.ndarray, journeys: Journeys) -> _Routes:
    """Solve each goal, and search with the costs -log π - log P.

    With a horizon H, the graph has a copy of each state for each time from 0 to H.
    """
    values = GoalValues(problem, theta, journeys.codes, journeys.regions)
    moves, n_states, n_times = problem.moves, problem.states.size, problem.horizon or 1
    move, successor, index = moves.outcomes(np.arange(moves.n_moves))
    entries = values.world.probabilities[index], (move, successor)
    steps = sp.csr_array(entries, (moves.n_moves, n_states))  # adds up outcomes with one successor
    steps.eliminate_zeros()
    steps = steps.tocoo()
    time = np.arange(n_times).repeat(steps.nnz)
    move, successor, surprise = (
        np.tile(x, n_times) for x in (steps.row, steps.col, -np.log(steps.data))
    )
    time_step = 1 if problem.horizon else 0
    first_nodes = np.arange(n_times + time_step) * n_states
    search = ShortestPaths(
        first_nodes.size * n_states,
        first_nodes[time] + moves.states[move],
        first_nodes[time + time_step] + successor,
    )

    by_goal = np.argsort(journeys.goals, kind="stable")
    groups = np.split(by_goal, np.cumsum(np.bincount(journeys.goals))[:-1])
    found, without_route = [np.empty((2, 0), np.int64)], np.zeros(by_goal.size, bool)
    for chunk in values.chunks():
        for goal in chunk.span:
            layered = (goal * n_times + time) * moves.n_moves + move
            log_policy = chunk.log_policy.reshape(-1)[indices_in(chunk, layered, moves.n_moves)]
            is_open = flags_at(chunk.is_open, goal - chunk.span.start, move)
            costs = np.where(is_open, np.maximum(surprise - log_policy, 0), np.inf)
            nodes = np.add.outer(first_nodes, journeys.regions.members(np.array([goal]))[1])
            region, trips = Regions(np.array([0, nodes.size]), nodes.reshape(-1)), groups[goal]
            paths = search(costs, journeys.origins[trips], np.zeros(trips.size, int), region)
            without_route[trips] = paths.lengths < 0
            found.append(np.stack([trips.repeat(np.maximum(paths.lengths, 0)), paths.edges]))
    why = "cannot be sure of reaching its goal"
    if problem.horizon:
        why = f"has no trip within the horizon of {problem.horizon} steps to its goal"
    journeys.reject(problem, without_route, why, listed=not problem.horizon)
    trips, edges = np.hstack(found)
    return _Routes(trips, move[edges], successor[edges])
