"""Upper bounds on the values of some goals, from a rough solve of the states around their trips.

A goal's neighbourhood is solved with a small bonus on every reward, until the residual is below
that bonus. A backup without the bonus then raises no value. If the exit value passes check 1 of
`exits.py`, that also holds on the rest of the map, so the values are at least the true ones.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.dynamics.layout import sorted_union
from ...solvers.forward import solve_to_residual
from ...solvers.values import Values
from ..mdp.model import MDPModel
from .exits import Costs, ExitCheck, allowed_leaving, expected_visits, raised, too_low_by
from .stack import Stack, StateGraph
from .trips import Trips

# A stack that outgrows this many states is split, so that it stays in the cache, and so that goals
# which have passed are not solved again.
_STATES_PER_STACK = 2**15
_MAX_ROUNDS = 40
# A neighbourhood must be left this many times less often than is allowed, so that its core passes
# too, and does so at a nearby theta.
_LEAVING_MARGIN = 10.0


class TooWideError(Exception):
    """The neighbourhoods would save no time."""


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The neighbourhoods of consecutive goals, with what their last solve found."""

    goals: range
    inside: np.ndarray  # the sorted nodes, goal * S + state
    # These are None until the first solve, and the stack also whenever it has to be built again.
    exit_values: Any = None  # one for each goal
    bounds: Any = None  # the values of the stack's states
    stack: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"stack": None}


def bounds_at(solved: list[Neighbourhoods], nodes: np.ndarray) -> np.ndarray:
    """Return the upper bounds at sorted nodes, which lie in the neighbourhoods or their exits."""
    parts = []
    for each in solved:
        own = each.stack.nodes
        wanted = nodes[np.searchsorted(nodes, own[0]) : np.searchsorted(nodes, own[-1], "right")]
        parts.append(each.bounds[np.searchsorted(own, wanted)])
    return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class BoundFinder:
    """Solves and widens neighbourhoods at one theta."""

    model: MDPModel
    trips: Trips
    theta: np.ndarray
    costs: Costs
    bonus: float

    def update(self, given: Neighbourhoods) -> Neighbourhoods:
        """Return the same neighbourhoods with bounds for this theta, which pass check 1."""
        for _ in range(_MAX_ROUNDS):
            solved, values = self._solve(given)
            shortfalls = too_low_by(solved.stack, values.v[0], solved.exit_values)
            if not (shortfalls > 0).any():
                return solved
            given = replace(solved, exit_values=raised(solved.exit_values, shortfalls))
        raise TooWideError

    def grow(
        self, given: list[Neighbourhoods], core_share: float, limit: float = math.inf
    ) -> tuple[list[Neighbourhoods], np.ndarray]:
        """Widen the neighbourhoods until they pass both checks. Return them, and their core.

        The core is the sorted nodes whose expected visits exceed `core_share` times the allowed
        probability of leaving. Raise `TooWideError` if there are more than `limit` nodes in all.
        """
        waiting = [(each, 0) for each in reversed(given)]
        size, passed, cores = sum(each.inside.size for each in given), [], []
        while waiting:
            unsolved, rounds = waiting.pop()
            solved, values = self._solve(unsolved)
            stack, exit_values = solved.stack, solved.exit_values
            v, visits = values.v[0], expected_visits(self.trips, stack, values)
            allowed = allowed_leaving(self.trips, stack, v, self.costs)
            check = ExitCheck(stack, v, visits, exit_values, self.costs, allowed / _LEAVING_MARGIN)
            if check.passes:
                passed.append(solved)
                cores.append(
                    self._core(solved, stack, visits > core_share * allowed[stack.goal_of])
                )
                continue
            parts = self._widened(solved, stack, check)
            size += sum(part.inside.size for part in parts) - solved.inside.size
            if size > limit or rounds >= _MAX_ROUNDS:
                raise TooWideError
            waiting += [(part, rounds + 1) for part in reversed(parts)]
        return passed, np.concatenate(cores)

    def _solve(self, given: Neighbourhoods) -> tuple[Neighbourhoods, Values]:
        """Return the solved neighbourhoods, and their solution."""
        stack = given.stack or Stack.of(self.model, self.trips, given.goals, given.inside)
        exit_values = given.exit_values
        if exit_values is None:  # This is only a first guess, and check 1 may fail.
            exit_values = np.full(len(given.goals), -50 * self.costs.largest)
        exit_values = np.maximum(exit_values, self.costs.lowest_exit_value)
        model = replace(stack.model, exit_values=exit_values[stack.goal_of[stack.model.exits]])
        process, reward = model.at(self.theta)[0], model.centred_reward(self.theta)
        reward[~process.terminal] += self.bonus
        values = solve_to_residual(process, process.kernel_reward(reward), self.bonus, given.bounds)
        return replace(given, exit_values=exit_values, bounds=values.v[0], stack=stack), values

    def _core(self, solved: Neighbourhoods, stack: Stack, is_visited: np.ndarray) -> np.ndarray:
        """Return the nodes inside that are visited, part of a trip or a goal, or next to those."""
        reached = stack.observed.distinct.next_states
        for needed in stack.goal_states, stack.observed.visited, reached[reached != UNOBSERVED]:
            is_visited[needed] = True
        visited = stack.nodes[is_visited]
        near = StateGraph.of(self.model).nodes_within(visited, np.ones(visited.size, np.int64))
        return np.intersect1d(near, solved.inside, assume_unique=True)

    def _widened(
        self, solved: Neighbourhoods, stack: Stack, check: ExitCheck
    ) -> list[Neighbourhoods]:
        """Return what to try after a failed check, as one stack or several."""
        exit_values, (sources, radii) = check.next_exit_values(), check.widening()
        if not sources.size:
            return [replace(solved, exit_values=exit_values)]
        goals, n_states = solved.goals, self.model.world.n_states
        inside = sorted_union(
            solved.inside, StateGraph.of(self.model).nodes_within(stack.nodes[sources], radii)
        )
        starts = np.searchsorted(inside, np.arange(goals.start, goals.stop + 1) * n_states)
        cuts = [0]
        for i in range(1, len(goals)):
            if starts[i + 1] - starts[cuts[-1]] > _STATES_PER_STACK:
                cuts.append(i)
        return [
            Neighbourhoods(goals[i:j], inside[starts[i] : starts[j]], exit_values[i:j])
            for i, j in zip(cuts, [*cuts[1:], len(goals)], strict=True)
        ]
