"""The expected use of each move by journeys from given origins to given goals."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...files.memory import require_memory
from ...problem.checks import as_weights
from ...problem.labels import as_states
from ...problem.mdp.moves import Regions
from ...problem.mdp.reach import can_reach
from ...solvers.batch.blocks import flat_index, sum_over_problems, zeros
from ...solvers.batch.solve import with_other_dynamics
from ...solvers.errors import ConvergenceError
from ...tasks.blas import one_blas_thread
from .edges import RewardGraph, can_eliminate
from .problem import GoalProblem
from .values import GoalValues


class Journeys(NamedTuple):
    """Journeys to predict. The first three fields have one entry per journey."""

    origins: np.ndarray
    goals: np.ndarray  # indices into `codes`
    amounts: np.ndarray  # how many agents make the journey; positive
    codes: np.ndarray  # the codes of the distinct goals, sorted
    regions: Regions  # the states of those goals


def as_journeys(
    problem: GoalProblem, origins: Any, goals: Any, amounts: ArrayLike | None = None
) -> Journeys:
    """Check a user's journeys, and drop those with amount 0. One origin or goal may serve all."""
    states = as_states(origins, "origins", problem.states)
    codes = problem.goals.codes_of(goals, problem.states)
    if states.size != codes.size and 1 not in (states.size, codes.size):
        raise ValueError(
            f"there are {states.size} origins and {codes.size} goals; give a goal for each "
            "origin, or one for all"
        )
    states, codes = np.broadcast_arrays(states, codes)
    checked = as_weights(1 if amounts is None else amounts, "amounts", n=states.shape, one=())
    checked = np.broadcast_to(checked, states.shape)
    kept = np.flatnonzero(checked)
    distinct, goal = np.unique(codes[kept], return_inverse=True)
    regions = problem.regions(distinct)
    reachable = can_reach(problem.moves, problem.probabilities, regions, goal, states[kept])
    if not reachable.all():
        i = kept[np.argmin(reachable)]
        raise ValueError(
            f"origins[{i}], {problem.states.name(states[i])}, cannot reach its goal, "
            f"{problem.name_goal(codes[i])}"
        )
    return Journeys(states[kept], goal, checked[kept], distinct, regions)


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
    for chunk in values.chunks():
        inside = (journeys.goals >= chunk.span.start) & (journeys.goals < chunk.span.stop)
        origins, goals = journeys.origins[inside], journeys.goals[inside]
        values.require_policy(chunk, goals, origins)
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
    return flows
