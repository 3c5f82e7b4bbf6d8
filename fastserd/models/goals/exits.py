"""The two checks that make it safe to solve a goal on its neighbourhood alone.

Leaving a neighbourhood gives the agent the exit value U.

1. U must be optimistic. Suppose that no state gains by a step, so that log Σ_a exp r(s, a) + γ U
   <= U, and that no entrance has a value above U. Then the solution, extended by U, is not raised
   by a Bellman backup. So it is an upper bound on the true values, whatever lies outside.
2. Even so, the agent must hardly ever leave. Its policy is then almost as good on the whole map, so
   the error of a value is at most the probability of leaving, times how far U is too high.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...kernels.linear.chain import push_forward
from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.mdp.reach import adjacency_matrix
from ...solvers.values import Values
from .neighbourhoods import Stack
from .problem import GoalProblem, MoveDynamics
from .trips import Trips

_ERROR_PER_TRIP = 1e-6  # in the log-likelihood
# An exit value that is too low is raised by this much more, so that it serves a nearby theta too.
_VALUE_MARGIN = 3.0


class Costs(NamedTuple):
    """Bounds on the rewards at one theta, over all states that a trip can reach."""

    lowest_exit_value: float  # the lowest U that satisfies the condition of check 1
    largest: float  # the largest size of a reward
    smallest: float

    @classmethod
    def at(cls, problem: GoalProblem, trips: Trips, theta: np.ndarray) -> "Costs | None":
        """Return the bounds, or None if no exit value is known to be optimistic."""
        component = _closed_component(problem.dynamics_at(theta)[0], trips)
        if component is None:
            return None
        reward, moves = problem.rewards(theta)[0], problem.moves
        if problem.by_move:
            reward = reward[component[moves.states]]
            n_moves = np.diff(moves.first)[component].astype(np.int64)
            totals = np.add.reduceat(np.exp(reward - reward.max()), np.cumsum(n_moves) - n_moves)
            gain = reward.max() + math.log(totals.max())
        else:
            reward = reward[component]
            gain = reward.max() + math.log(problem.actions.size)
        if gain > -1e-6:
            return None
        discount = float(theta[-1]) if problem.learns_discount else problem.discount
        lowest = gain / (1 - discount) if discount < 1 else -math.inf
        return cls(lowest, float(-reward.min()), float(-reward.max()))


def _closed_component(believed: MoveDynamics, trips: Trips) -> np.ndarray | None:
    """Return the mask of a strongly connected set that holds the trips and cannot be left.

    Without one, a value outside a neighbourhood may be -inf, and the result is None.
    """
    moves, possible = believed.moves, believed.probabilities > 0
    support, component = trips.derived.get("component", (None, None))
    if support is not None and np.array_equal(support, possible):
        return component
    used = possible[moves.probability_indices]
    sources = moves.states.astype(np.int32).repeat(np.diff(moves.starts))[used]
    targets = moves.successors[used]
    graph = adjacency_matrix(sources, targets, moves.n_states)
    labels = connected_components(graph, connection="strong")[1]
    component = labels == labels[trips.regions.states[0]]
    needed = np.append(trips.regions.states, trips.distinct.states)
    is_closed = component[targets[component[sources]]].all() and component.sum() > 1
    if not (is_closed and component[needed].all()):
        component = None
    trips.derived["component"] = possible, component
    return component


def expected_visits(
    trips: Trips, stack: Stack, values: Values, guess: np.ndarray | None
) -> np.ndarray:
    """Return the visits to a stack's states, from a start before and after each observed step."""
    if "step counts" not in trips.derived:
        trips.derived["step counts"] = np.bincount(trips.distinct_index)
    counts, steps = trips.derived["step counts"][stack.span], stack.observed.distinct
    process, choices = values.process, np.zeros(values.policy[0].shape)
    np.add.at(choices.reshape(-1), steps.latent.choice, counts[steps.latent.step])
    starts = np.bincount(steps.nodes, counts, process.n_states)
    push_forward(process.layout.rows, process.probabilities, choices, starts)
    return values.chain().solve(starts, transposed=True, tol=1e-13, guess=guess)


def allowed_errors(trips: Trips) -> np.ndarray:
    """Return the error that is allowed in the log-likelihood of each goal's trips."""
    if "trips per goal" not in trips.derived:
        codes = trips.trajectory_goals[trips.trajectory_goals != UNOBSERVED]
        trips.derived["trips per goal"] = np.bincount(np.searchsorted(trips.codes, codes))
    return _ERROR_PER_TRIP * trips.derived["trips per goal"]


class ExitCheck:
    """The two checks for each goal of a solved stack, and what to change where they fail.

    `visits` come from `expected_visits`, and `errors` from `allowed_errors`.
    """

    def __init__(
        self,
        stack: Stack,
        v: np.ndarray,
        visits: np.ndarray,
        exit_values: np.ndarray,
        costs: Costs,
        errors: np.ndarray,
    ) -> None:
        self._stack, self._visits, self._exit_values, self._costs = (
            stack,
            visits,
            exit_values,
            costs,
        )
        exits = stack.model.exits

        def highest(states: np.ndarray, values: np.ndarray) -> np.ndarray:
            of_goals = np.full(errors.size, -np.inf)
            np.maximum.at(of_goals, stack.goal_of[states], values[states])
            return of_goals

        self._too_low_by = highest(stack.entrances, v) - exit_values
        # An estimate of how far U may lie above the true value of an exit. From there the agent may
        # have to come back over the most expensive ground, and then make the whole trip.
        longest_trip = highest(stack.goal_states, v) + highest(stack.observed.visited, -v)
        self._allowed = errors / (2 * np.abs(longest_trip) + 100 * costs.largest)
        self._leaving = np.bincount(stack.goal_of[exits], np.abs(visits[exits]), errors.size)
        self._leaves = self._leaving > self._allowed
        # An agent that leaves this often does so by choice, because U is too attractive.
        self._chooses_to_leave = self._leaves & (self._leaving > 1e-2)
        # On a map, widening on all sides by this many steps nearly doubles a neighbourhood.
        self._radii = np.ceil(0.25 * np.sqrt(np.bincount(stack.goal_of))).astype(np.int64)

    @property
    def passes(self) -> bool:
        """Whether every goal passes both checks."""
        return not (self._leaves.any() or (self._too_low_by > 0).any())

    def next_exit_values(self) -> np.ndarray:
        """Return exit values that are likely to pass check 1 after the widening."""
        # Raising U also raises the values of the entrances, though by less.
        raise_by = self._too_low_by + np.minimum(self._too_low_by / 2, 10) + _VALUE_MARGIN
        lower_by = self._chooses_to_leave * self._radii * self._costs.smallest
        return self._exit_values + np.where(self._too_low_by > 0, raise_by, 0.0) - lower_by

    def widening(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted states around which to widen, and by how many steps."""
        stack, exits = self._stack, self._stack.model.exits
        goals, chosen = stack.goal_of[exits], np.zeros(stack.nodes.size, bool)
        shares = self._allowed / np.maximum(np.bincount(goals, minlength=self._allowed.size), 1)
        chosen[exits] = self._leaves[goals] & (self._visits[exits] > shares[goals])
        # A lower U needs more room around the goal too.
        chosen[stack.entrances] = self._chooses_to_leave[stack.goal_of[stack.entrances]]
        sources = np.flatnonzero(chosen)
        return sources, self._radii[stack.goal_of[sources]]
