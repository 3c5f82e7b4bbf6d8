"""The expected use of each move by journeys from given origins to given goals."""

import numpy as np

from ...files.memory import require_memory
from ...solvers.batch.blocks import flags_at, flat_index, sum_over_problems, zeros
from ...solvers.batch.solve import with_other_dynamics
from ...solvers.errors import ConvergenceError
from ...tasks.blas import one_blas_thread
from .edges import RewardGraph, can_eliminate
from .journeys import Journeys
from .problem import GoalProblem
from .values import GoalValues


def pair_flows(problem: GoalProblem, theta: np.ndarray, journeys: Journeys) -> np.ndarray:
    """Return `move_flows` by state and action, (S, A)."""
    shape = problem.states.size, problem.actions.size
    require_memory(8 * shape[0] * shape[1], f"flows of shape {shape}", "Split the largest hub.")
    flows = np.zeros(shape)
    flows[problem.moves.states, problem.moves.actions] = move_flows(problem, theta, journeys)
    return flows


def move_flows(problem: GoalProblem, theta: np.ndarray, journeys: Journeys) -> np.ndarray:
    """Return the expected discounted number of times that the journeys use each move."""
    if journeys.codes.size and can_eliminate(problem, journeys.regions):
        flows = _by_elimination(problem, theta, journeys)
    else:
        flows = _in_batches(problem, theta, journeys)
    return np.maximum(flows, 0.0)  # rounding can leave an unused move just below zero


@one_blas_thread()
def _by_elimination(problem: GoalProblem, theta: np.ndarray, journeys: Journeys) -> np.ndarray:
    """A move's flow is the derivative, in its reward, of the summed values of the origins."""
    graph = RewardGraph(problem, journeys.regions.states)
    solver = graph.prepare_solver(journeys.origins, journeys.goals)
    routes = graph.solve(solver, graph.rewards(theta), None, journeys.amounts)
    flows, possible_moves = np.zeros(problem.moves.n_moves), graph.graph.moves
    flows[possible_moves] = routes.flows[: possible_moves.size]
    return flows


def _in_batches(problem: GoalProblem, theta: np.ndarray, journeys: Journeys) -> np.ndarray:
    """Solve each goal, and push the origins forward under its policy and the true dynamics."""
    values = GoalValues(problem, theta, journeys.codes, journeys.regions)
    flows, n_states = np.zeros(problem.moves.n_moves), problem.states.size
    is_lost = np.zeros(journeys.origins.size, bool)
    for chunk in values.chunks():
        inside = (journeys.goals >= chunk.span.start) & (journeys.goals < chunk.span.stop)
        origins, goals = journeys.origins[inside], journeys.goals[inside]
        is_lost[inside] = flags_at(chunk.is_lost, goals - chunk.span.start, origins)
        if is_lost.any():
            continue  # The other chunks are still solved, so that the error can count them all.
        departures = zeros(chunk.blocks, n_states)
        indices = flat_index(goals - chunk.span.start, origins, n_states)
        np.add.at(departures.reshape(-1), indices, journeys.amounts[inside])
        moving = chunk
        if problem.believed_moves is not None:
            moving = with_other_dynamics(chunk, values.world.moves, values.world.probabilities)
        try:
            used, arrivals = moving.expected_visits(departures)
            departed = departures.sum(axis=1)
            all_arrive = not (np.abs(arrivals.sum(axis=1) - departed) > 1e-5 * departed).any()
        except ConvergenceError:
            if moving is chunk:
                raise
            all_arrive = False
        if chunk.batch.discount == 1 and not problem.horizon and not all_arrive:
            raise ValueError(
                "under the true dynamics the agent's policy may never end, so at discount 1 its "
                "flows are too large to compute"
            )
        flows += sum_over_problems(used)
    journeys.reject(problem, is_lost, "cannot be sure of reaching its goal")
    return flows
