"""Simulating trips, each under the policy for its own goal."""

import numpy as np

from ...files.memory import fits_in_memory, require_memory
from ...problem.demonstrations.steps import Steps
from ...solvers.batch.blocks import flags_at
from .journeys import Journeys, as_trips
from .problem import GoalProblem
from .values import GoalValues, indices_in

# The peak memory for each step of the result, and for each trip while its next step is drawn.
_BYTES_PER_STEP, _BYTES_PER_TRIP = 100, 400
_PILOT_TRIPS = 64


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
    values = GoalValues(problem, theta, journeys.codes, journeys.regions)
    moves, horizon = problem.moves, problem.horizon
    steps = [np.empty((3, 0), np.int64)]  # the rows are trip, move and next state
    for chunk in values.chunks():
        inside = (journeys.goals >= chunk.span.start) & (journeys.goals < chunk.span.stop)
        trips, states = np.flatnonzero(inside), journeys.origins[inside]
        for t in range(min(length, horizon or length)):
            goals = journeys.goals[trips]
            values.require_policy(chunk, goals, states)
            under_way = ~flags_at(chunk.is_terminal, goals - chunk.span.start, states)
            if not under_way.any():
                break
            trips, states, goals = trips[under_way], states[under_way], goals[under_way]
            owner, options = moves.of(states)
            layers = goals * horizon + t if horizon else goals
            indices = indices_in(chunk, layers[owner] * moves.n_moves + options, moves.n_moves)
            chosen = options[_draw(owner, chunk.policy.reshape(-1)[indices], rng)]
            owner, successors, indices = moves.outcomes(chosen)
            next_states = successors[_draw(owner, values.world.probabilities[indices], rng)]
            steps.append(np.stack([trips, chosen, next_states]))
            states = next_states
    return as_trips(problem, journeys, *np.hstack(steps))


def _draw(owner: np.ndarray, probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one index from each run of equal `owner`, by the Gumbel-max trick.

    The largest of p_i / E_i, for independent exponential E_i, is at i with probability p_i.
    """
    keys = probabilities / rng.exponential(size=owner.size)
    is_last_of_run = np.append(owner[1:] != owner[:-1], True)
    return np.lexsort((keys, owner))[is_last_of_run]
