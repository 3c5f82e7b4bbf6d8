"""Simulating trips, each under the policy for its own goal."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...files.memory import fits_in_memory, require_memory
from ...problem.demonstrations.steps import Steps
from ...solvers.batch.blocks import flags_at
from ...solvers.batch.chunk import Chunk
from .edges import can_eliminate
from .exp_values import ExpValues, accurate_exp_values
from .journeys import Journeys, as_trips
from .problem import GoalProblem
from .values import GoalValues, indices_in

# The peak memory for each step of the result, and for each trip while its next step is drawn.
_BYTES_PER_STEP, _BYTES_PER_TRIP = 100, 400
_PILOT_TRIPS = 64

# Takes the time, and some trips with their states. Returns the mask of those that are under way,
# and for each of their moves: its trip's index among them, the move, and its relative probability.
_Policy = Callable[[int, np.ndarray, np.ndarray], tuple[np.ndarray, ...]]


def sample_trips(
    problem: GoalProblem,
    theta: np.ndarray,
    journeys: Journeys,
    length: int,
    rng: np.random.Generator,
) -> Steps:
    """Draw one trip of at most `length` steps for each journey."""
    n = journeys.origins.size
    if n > _PILOT_TRIPS and not fits_in_memory(n * (_BYTES_PER_TRIP + _BYTES_PER_STEP * length)):
        # The longest possible trips would not fit, so a few trips show how long they really are.
        pilot = journeys.select(problem, np.arange(_PILOT_TRIPS) * n // _PILOT_TRIPS)
        steps = _draw_trips(problem, theta, pilot, length, np.random.default_rng(0)).lengths.mean()
        what = f"a sample of {n:,} trips of about {steps:,.0f} steps"
        require_memory(n * (_BYTES_PER_TRIP + _BYTES_PER_STEP * steps), what, "Draw fewer.")
    return _draw_trips(problem, theta, journeys, length, rng)


def _draw_trips(
    problem: GoalProblem,
    theta: np.ndarray,
    journeys: Journeys,
    length: int,
    rng: np.random.Generator,
) -> Steps:
    steps = [np.empty((3, 0), np.int64)]  # the rows are trip, move and next state
    probabilities = problem.dynamics_at(theta)[1].probabilities
    for trips, policy in _policies(problem, theta, journeys):
        states = journeys.origins[trips]
        for t in range(min(length, problem.horizon or length)):
            under_way, owner, options, weights = policy(t, trips, states)
            if not under_way.any():
                break
            trips, chosen = trips[under_way], options[_draw(owner, weights, rng)]
            owner, successors, indices = problem.moves.outcomes(chosen)
            states = successors[_draw(owner, probabilities[indices], rng)]
            steps.append(np.stack([trips, chosen, states]))
    return as_trips(problem, journeys, *np.hstack(steps))


def _policies(
    problem: GoalProblem, theta: np.ndarray, journeys: Journeys
) -> Iterator[tuple[np.ndarray, _Policy]]:
    """Yield groups of journeys with their policy: by elimination if possible, else in batches."""
    is_left = np.ones(journeys.origins.size, bool)
    if journeys.codes.size and can_eliminate(problem, journeys.regions):
        for trips, exp_values in accurate_exp_values(problem, theta, journeys):
            is_left[trips] = False
            yield trips, partial(_by_elimination, problem, journeys, exp_values)
    if not is_left.any():
        return
    left = np.flatnonzero(is_left)
    rest = journeys.select(problem, left)
    goals = np.full(is_left.size, -1)
    goals[left] = rest.goals
    values = GoalValues(problem, theta, rest.codes, rest.regions)
    for chunk in values.chunks():
        trips = np.flatnonzero((goals >= chunk.span.start) & (goals < chunk.span.stop))
        yield trips, partial(_in_chunk, values, chunk, goals)


def _by_elimination(
    problem: GoalProblem,
    journeys: Journeys,
    values: ExpValues,
    t: int,
    trips: np.ndarray,
    states: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The `_Policy` that is proportional to exp Q."""
    goals = journeys.goals[trips]
    under_way = (states != journeys.regions.states[goals]) & ~problem.moves.terminal[states]
    owner, options = problem.moves.of(states[under_way])
    return under_way, owner, options, values.of_moves(goals[under_way][owner], options)


def _in_chunk(
    values: GoalValues,
    chunk: Chunk,
    goal_of_trip: np.ndarray,
    t: int,
    trips: np.ndarray,
    states: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The `_Policy` of a solved chunk of goals."""
    moves, horizon, goals = values.problem.moves, values.problem.horizon, goal_of_trip[trips]
    values.require_policy(chunk, goals, states)
    under_way = ~flags_at(chunk.is_terminal, goals - chunk.span.start, states)
    owner, options = moves.of(states[under_way])
    layers = goals[under_way] * horizon + t if horizon else goals[under_way]
    indices = indices_in(chunk, layers[owner] * moves.n_moves + options, moves.n_moves)
    return under_way, owner, options, chunk.policy.reshape(-1)[indices]


def _draw(owner: np.ndarray, probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one index from each run of equal `owner`, by the Gumbel-max trick.

    The largest of p_i / E_i, for independent exponential E_i, is at i with probability p_i.
    """
    keys = probabilities / rng.exponential(size=owner.size)
    is_last_of_run = np.append(owner[1:] != owner[:-1], True)
    return np.lexsort((keys, owner))[is_last_of_run]
