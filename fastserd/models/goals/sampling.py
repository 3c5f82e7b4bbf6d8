"""Simulating trips, each under the policy for its own goal."""

import numpy as np

from ...problem.demonstrations.steps import Steps
from ...problem.dynamics.layout import starts_of
from ...solvers.batch.blocks import flags_at
from .flows import Journeys
from .problem import GoalProblem
from .values import GoalValues, indices_in


def sample_trips(
    problem: GoalProblem,
    theta: np.ndarray,
    journeys: Journeys,
    length: int,
    rng: np.random.Generator,
) -> Steps:
    """Draw one trip of at most `length` steps for each journey."""
    values = GoalValues(problem, theta, journeys.codes, journeys.regions)
    moves, horizon = problem.moves, problem.horizon
    steps = [np.empty((4, 0), np.int64)]  # the rows are trip, state, action and next state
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
            steps.append(np.stack([trips, states, moves.actions[chosen], next_states]))
            states = next_states
    by_time = np.hstack(steps)
    trips, states, actions, next_states = by_time[:, np.argsort(by_time[0], kind="stable")]
    bounds = starts_of(np.bincount(trips, minlength=journeys.origins.size))
    goals, goal_labels = _goals_for_demonstrations(problem, journeys)
    labels = problem.states.labels
    return Steps(
        states,
        actions,
        next_states,
        bounds,
        state_labels=labels,
        goals=goals,
        goal_labels=goal_labels,
    )


def _goals_for_demonstrations(
    problem: GoalProblem, journeys: Journeys
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Return the `goals` and `goal_labels` of `Steps`."""
    n_states, labels, names = problem.states.size, problem.states.labels, problem.goals.names
    if not (labels or names):
        return journeys.codes[journeys.goals], None

    def label(code: int) -> str:
        if code >= n_states:
            return names[code - n_states]
        return labels[code] if labels else str(code)

    return journeys.goals, tuple(map(label, journeys.codes))


def _draw(owner: np.ndarray, probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one index from each run of equal `owner`, by the Gumbel-max trick.

    The largest of p_i / E_i, for independent exponential E_i, is at i with probability p_i.
    """
    keys = probabilities / rng.exponential(size=owner.size)
    is_last_of_run = np.append(owner[1:] != owner[:-1], True)
    return np.lexsort((keys, owner))[is_last_of_run]
