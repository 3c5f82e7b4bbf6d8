"""The two checks that make it safe to solve a goal on a part of the map alone.

1. The exit values must be optimistic. Let all exits of a neighbourhood have the value U. Suppose
   that no state gains by a step, so that log Σ_a exp r(s, a) + γ U <= U, and that no entrance has a
   value above U. Then the solution, extended by U, is not raised by a Bellman backup. So it is an
   upper bound on the true values, whatever lies outside.
2. Even so, the agent must hardly ever leave. Its policy is then almost as good on the whole map, so
   the error of a value is at most the probability of leaving, times how far the exits are too high.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...kernels.linear.chain import push_forward
from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.mdp.reach import adjacency_matrix
from ...solvers.values import Values
from .problem import GoalProblem, MoveDynamics
from .stack import Stack
from .trips import Trips

_ERROR_PER_TRIP = 1e-6  # in the log-likelihood
# An exit value that is too low is raised by this share more, so that it serves a nearby theta too.
_VALUE_MARGIN = 0.02


class Costs(NamedTuple):
    """Bounds on the rewards at one theta, over all states that a trip can reach."""

    lowest_exit_value: float  # the lowest U that satisfies the condition of check 1
    largest: float  # the largest size of a reward
    smallest: float
    least_loss: float  # the least value of -log Σ_a exp r(s, a)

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
        return cls(lowest, float(-reward.min()), float(-reward.max()), float(-gain))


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
    trips: Trips, stack: Stack, values: Values, guess: np.ndarray | None = None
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


def _highest(stack: Stack, states: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each goal's highest value among these states of the stack."""
    of_goals = np.full(len(stack.goals), -np.inf)
    np.maximum.at(of_goals, stack.goal_of[states], values[states])
    return of_goals


def too_low_by(stack: Stack, v: np.ndarray, exit_values: np.ndarray) -> np.ndarray:
    """Return how far each goal's exit value is below its entrances. Check 1 allows at most 0."""
    return _highest(stack, stack.entrances, v) - exit_values


def raised(exit_values: np.ndarray, shortfalls: np.ndarray) -> np.ndarray:
    """Return exit values that are likely to pass check 1, given the results of `too_low_by`."""
    # Raising U also raises the values of the entrances, though by less.
    higher = exit_values + shortfalls + np.minimum(shortfalls / 2, 10)
    return np.where(shortfalls > 0, higher + 3 + _VALUE_MARGIN * np.abs(higher), exit_values)


def leaving(stack: Stack, visits: np.ndarray) -> np.ndarray:
    """Return each goal's expected number of arrivals at an exit, from `expected_visits`."""
    exits = stack.model.exits
    return np.bincount(stack.goal_of[exits], np.abs(visits[exits]), len(stack.goals))


def allowed_leaving(trips: Trips, stack: Stack, v: np.ndarray, costs: Costs) -> np.ndarray:
    """Return the largest `leaving` of each goal that passes check 2."""
    if "trips per goal" not in trips.derived:
        codes = trips.trajectory_goals[trips.trajectory_goals != UNOBSERVED]
        trips.derived["trips per goal"] = np.bincount(np.searchsorted(trips.codes, codes))
    errors = _ERROR_PER_TRIP * trips.derived["trips per goal"][stack.goals.start : stack.goals.stop]
    # An estimate of how far an exit may lie above its true value. From there the agent may have to
    # come back over the most expensive ground, and then make the whole trip.
    longest_trip = _highest(stack, stack.goal_states, v)
    longest_trip += _highest(stack, stack.observed.visited, -v)
    return errors / (2 * np.abs(longest_trip) + 100 * costs.largest)


class ExitCheck:
    """The two checks for each neighbourhood of a solved stack, and what to change where they fail.

    `visits` come from `expected_visits`, and `allowed` from `allowed_leaving`.
    """

    def __init__(
        self,
        stack: Stack,
        v: np.ndarray,
        visits: np.ndarray,
        exit_values: np.ndarray,
        costs: Costs,
        allowed: np.ndarray,
    ) -> None:
        self._stack, self._visits, self._exit_values = stack, visits, exit_values
        self._costs, self._allowed = costs, allowed
        self._too_low_by = too_low_by(stack, v, exit_values)
        arrivals = leaving(stack, visits)
        self._leaves = arrivals > allowed
        # An agent that leaves this often does so by choice, because U is too attractive.
        self._chooses_to_leave = self._leaves & (arrivals > 1e-2)
        # On a map, widening on all sides by this many steps nearly triples a neighbourhood.
        self._radii = np.ceil(0.4 * np.sqrt(np.bincount(stack.goal_of))).astype(np.int64)

    @property
    def passes(self) -> bool:
        """Whether every goal passes both checks."""
        return not (self._leaves.any() or (self._too_low_by > 0).any())

    def next_exit_values(self) -> np.ndarray:
        """Return exit values that are likely to pass check 1 after the widening."""
        # A lower U costs nothing for as long as check 1 passes, and makes leaving less attractive.
        lower_by = self._radii * self._costs.smallest + np.abs(self._exit_values) / 2
        lower_by *= self._leaves & (self._too_low_by <= 0)
        return raised(self._exit_values, self._too_low_by) - lower_by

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
