"""The likelihood of short trips on a large map, from solving only the states near them.

Each goal is solved on its neighbourhood (see `neighbourhoods.py`), where leaving gives the exit
value U. Two checks at every theta make that safe, whatever lies outside.

1. U is optimistic. Suppose that no state gains by a step, so that log Σ_a exp r(s, a) + γ U <= U,
   and that no entrance has a value above U. Then the solution, extended by U, is not raised by a
   Bellman backup, and so it is an upper bound on the true values.
2. Even so, the agent hardly ever leaves. Its policy is then almost as good on the whole map, so the
   error of a value is at most the probability of leaving, times how far U is too high.

A neighbourhood that fails a check is widened where it fails. If the neighbourhoods grow to a large
part of the map, all goals are solved on the whole map instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...kernels.linear.chain import push_forward
from ...kernels.simd.vectors import WIDTH
from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.mdp.reach import adjacency_matrix
from ...solvers.batch.blocks import count_blocks
from ...solvers.values import Values
from ...tasks.parallel import map_on_threads
from ..mdp.model import MDPModel
from ..seam.likelihood import (
    INFORMATION_TOL,
    NO_GUESS,
    OUT_OF_BOUNDS,
    VALUE_TOL,
    Guess,
    LoopConstraint,
)
from ..single.likelihood import Evaluation, PolicyLikelihood
from .batched import BatchedLikelihood
from .neighbourhoods import Stack, StateGraph, sorted_union
from .problem import GoalProblem

T = TypeVar("T")

_MIN_STATES = 8000  # A smaller map is always solved whole.
_ERROR_PER_TRIP = 1e-6  # in the log-likelihood
_GOALS_PER_STACK = 16
_INITIAL_RADIUS, _MAX_ROUNDS = 16, 40
_EXPECTED_GROWTH = 8  # from the initial size of a neighbourhood to its final one
_MAX_STACK_STATES = 2**22
# New neighbourhoods must pass the checks with room to spare, so that they still pass at a nearby
# theta: by this much in value, and by this factor in the probability of leaving.
_VALUE_MARGIN, _LEAVING_MARGIN = 3.0, 3.0
# Stacks of this many states in all are kept between evaluations. Others are built again.
_KEPT_STATES = 2**21


def suits_neighbourhoods(problem: GoalProblem) -> bool:
    """Return whether the problem is a large MDP in which only its goals end a trip."""
    return (
        problem.source is not None
        and problem.states.size >= _MIN_STATES
        and problem.horizon is None
        and not problem.source.world.has_terminal
    )


class _TooWideError(Exception):
    """The neighbourhoods would save no time."""


class _Costs(NamedTuple):
    """Bounds on the rewards at one theta, over all states that a trip can reach."""

    lowest_exit_value: float  # the lowest U that satisfies the condition of check 1
    largest: float  # the largest size of a reward
    smallest: float  # the smallest size of a reward


@dataclass(frozen=True, eq=False)
class _Solved:
    """What is kept of the neighbourhoods of some goals between evaluations."""

    goals: range
    inside: np.ndarray  # the sorted nodes, goal * S + state
    exit_values: np.ndarray | None = None  # one for each goal
    guess: Guess = NO_GUESS
    stack: Stack | None = None
    visits: np.ndarray | None = None  # the solution of check 2, from which the next one starts
    checked_at: bytes = b""  # the theta at which both checks passed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"stack": None}


class _StackLikelihood(PolicyLikelihood):
    """The likelihood of a stack at a single theta, which is solved only once."""

    evaluation: Evaluation | None = None

    def evaluate(self, theta: np.ndarray, tol: float = VALUE_TOL) -> Evaluation:
        if self.evaluation is None:
            self.evaluation = super().evaluate(theta, tol)
        return self.evaluation


class LocalLikelihood(BatchedLikelihood):
    """The likelihood of a model for which `suits_neighbourhoods` holds."""

    model: MDPModel

    def step_values(self, theta: np.ndarray) -> np.ndarray:
        parts = self._on_stacks(theta, VALUE_TOL, lambda own: own.step_values(theta))
        return super().step_values(theta) if parts is None else np.concatenate(parts)

    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        parts = self._on_stacks(theta, tol, lambda own: own.value_and_grad(theta, wanted, tol))
        if parts is None:
            return super().value_and_grad(theta, wanted, tol)
        values, gradients = zip(*parts, strict=True)
        return sum(values), np.sum(gradients, axis=0)

    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        parts = self._on_stacks(theta, VALUE_TOL, lambda own: own.information(theta, columns, tol))
        return super().information(theta, columns, tol) if parts is None else np.sum(parts, axis=0)

    def step_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        parts = self._on_stacks(theta, VALUE_TOL, lambda own: own.step_scores(theta, columns))
        return super().step_scores(theta, columns) if parts is None else np.concatenate(parts)

    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        return super().loops(theta) if self._costs(theta) is None else []

    def _on_stacks(
        self, theta: np.ndarray, tol: float, method: Callable[[PolicyLikelihood], T]
    ) -> list[T] | None:
        """Return `method` of each stack's likelihood, or None if the whole map must be solved."""
        start = self._kept_or_initial()
        costs = self._costs(theta) if start else None
        if costs is None:
            return None
        kept_states = np.cumsum([solved.inside.size for solved in start])

        def run(i: int) -> tuple[_Solved, T]:
            solved, likelihood = self._solve(start[i], theta, tol, costs)
            answer, keep = method(likelihood), kept_states[i] <= _KEPT_STATES
            stack = solved.stack if keep else None
            return replace(solved, guess=likelihood.guess, stack=stack), answer

        try:
            # Until the first stack has shown that neighbourhoods pay, no time is spent on others.
            first = [] if start[0].checked_at else [run(0)]
            results = first + map_on_threads(run, range(len(first), len(start)))
        except _TooWideError:
            self._keep(())
        except OUT_OF_BOUNDS:
            pass  # The whole map gives the same error, in the user's numbering of the states.
        else:
            self._keep(tuple(solved for solved, _ in results))
            return [answer for _, answer in results]
        return None

    def _keep(self, stacks: tuple[_Solved, ...]) -> None:
        self.guess = replace(self.guess, neighbourhoods=(self._owner, stacks))

    @property
    def _owner(self) -> object:
        """What tells the neighbourhoods of these trips from those in a guess for other trips."""
        return self.observed.derived.setdefault("owner", object())

    def _kept_or_initial(self) -> tuple[_Solved, ...]:
        """Return the neighbourhoods to start from. There are none if they would save no time."""
        owner, stacks = self.guess.neighbourhoods or (None, ())
        if owner is self._owner:
            return stacks
        if "initial neighbourhoods" not in self.observed.derived:
            self.observed.derived["initial neighbourhoods"] = self._initial()
        return self.observed.derived["initial neighbourhoods"]

    def _initial(self) -> tuple[_Solved, ...]:
        """Return the states around each goal and its trips, or nothing if they are too many."""
        trips, steps, n = self.observed, self.observed.distinct, self.problem.states.size
        n_goals = trips.codes.size
        # The states of the trips alone show at once if the trips are long.
        room = n_goals * self._worthwhile_size / _EXPECTED_GROWTH
        if steps.size > room:
            return ()
        reached = (steps.nodes - steps.states + steps.next_states)[steps.next_states != UNOBSERVED]
        owner, members = trips.regions.members(np.arange(n_goals))
        seeds = sorted_union(steps.nodes, reached, owner * n + members)
        size, stacks = min(_GOALS_PER_STACK, -(-n_goals // 4)), []
        for first in range(0, n_goals, size):
            goals = range(first, min(first + size, n_goals))
            own = seeds[slice(*np.searchsorted(seeds, [goals.start * n, goals.stop * n]))]
            inside = np.sort(self._graph.nodes_within(own, np.full(own.size, _INITIAL_RADIUS)))
            stacks.append(_Solved(goals, inside))
            room -= inside.size
            if room < 0:
                return ()
        return tuple(stacks)

    @property
    def _worthwhile_size(self) -> float:
        """The size of a neighbourhood that takes as long to solve as a goal on the whole map.

        In SIMD lanes, a state costs less than in a stack on a small map, and more on a large one.
        Lanes without a goal cost as much as the others.
        """
        n, n_goals = self.problem.states.size, self.observed.codes.size
        return n * min(math.sqrt(n) / 400, 1) * WIDTH * count_blocks(n_goals) / n_goals

    @property
    def _graph(self) -> StateGraph:
        model = self.model
        return StateGraph.of((model.believed or model.world).layout)

    def _costs(self, theta: np.ndarray) -> _Costs | None:
        """Return bounds on the rewards, or None if no exit value is known to be optimistic."""
        problem, believed = self.problem, self.problem.dynamics_at(theta)[0]
        component = self._closed_component(believed.moves, believed.probabilities)
        if component is None:
            return None
        reward, moves = problem.rewards(theta)[0], problem.moves
        if problem.by_move:
            reward, states = reward[component[moves.states]], np.flatnonzero(component)
            n_moves = np.diff(moves.first)[states].astype(np.int64)
            highest = reward.max()
            totals = np.add.reduceat(np.exp(reward - highest), np.cumsum(n_moves) - n_moves)
            gain = highest + math.log(totals.max())
        else:
            reward = reward[component]
            gain = reward.max() + math.log(problem.actions.size)
        discount = float(theta[-1]) if problem.learns_discount else problem.discount
        if gain > -1e-6:
            return None
        lowest = gain / (1 - discount) if discount < 1 else -math.inf
        return _Costs(lowest, float(-reward.min()), float(-reward.max()))

    def _closed_component(self, moves: Any, probabilities: np.ndarray) -> np.ndarray | None:
        """Return the mask of a strongly connected set that holds the trips and cannot be left.

        Without one, a value outside a neighbourhood may be -inf, and the result is None.
        """
        possible = probabilities > 0
        support, component = self.observed.derived.get("component", (None, None))
        if support is not None and np.array_equal(support, possible):
            return component
        used = possible[moves.probability_indices]
        sources = moves.states.astype(np.int32).repeat(np.diff(moves.starts))[used]
        targets = moves.successors[used]
        graph = adjacency_matrix(sources, targets, moves.n_states)
        labels = connected_components(graph, connection="strong")[1]
        component = labels == labels[self.observed.regions.states[0]]
        needed = np.append(self.observed.regions.states, self.observed.distinct.states)
        if not component[needed].all() or not component[targets[component[sources]]].all():
            component = None
        self.observed.derived["component"] = possible, component
        return component

    def _solve(
        self, solved: _Solved, theta: np.ndarray, tol: float, costs: _Costs
    ) -> tuple[_Solved, _StackLikelihood]:
        """Solve a stack, widening its neighbourhoods until they pass both checks."""
        n_goals = len(solved.goals)
        margin = 1.0 if solved.checked_at else _LEAVING_MARGIN
        for _ in range(_MAX_ROUNDS):
            stack = solved.stack or Stack.of(self.model, self.observed, solved.goals, solved.inside)
            exit_values = solved.exit_values
            if exit_values is None:  # This is only a first guess, and check 1 may fail.
                exit_values = np.full(n_goals, -50 * costs.largest)
            exit_values = np.maximum(exit_values, costs.lowest_exit_value)
            model = replace(stack.model, exit_values=exit_values[stack.goal_of[stack.model.exits]])
            observed = stack.observed.weighted(self.observed.counts[stack.span])
            likelihood = _StackLikelihood(model, observed, solved.guess)
            values = likelihood.evaluate(theta, tol).values
            if solved.checked_at == theta.tobytes():
                return replace(solved, stack=stack), likelihood

            visits = self._visits(stack, values, solved.visits)
            solved = replace(solved, stack=stack, visits=visits, guess=likelihood.guess)
            errors = self._allowed_errors(solved.goals) / margin
            check = _Check(stack, values.v[0], visits, exit_values, costs, errors)
            if check.passes:
                checked_at = theta.tobytes() if tol <= VALUE_TOL else b"inexact"
                return replace(solved, exit_values=exit_values, checked_at=checked_at), likelihood

            exit_values, (sources, radii) = check.next_exit_values(), check.widening()
            solved = replace(solved, exit_values=exit_values, checked_at=b"")
            if sources.size:
                added = self._graph.nodes_within(stack.nodes[sources], radii)
                inside = sorted_union(solved.inside, added)
                if inside.size > min(n_goals * self._worthwhile_size, _MAX_STACK_STATES):
                    break
                solved, margin = _Solved(solved.goals, inside, exit_values), _LEAVING_MARGIN
        raise _TooWideError

    def _allowed_errors(self, goals: range) -> np.ndarray:
        """Return the error that is allowed in the log-likelihood of each goal's trips."""
        trips = self.observed
        if "trips per goal" not in trips.derived:
            codes = trips.trajectory_goals[trips.trajectory_goals != UNOBSERVED]
            trips.derived["trips per goal"] = np.bincount(np.searchsorted(trips.codes, codes))
        return _ERROR_PER_TRIP * trips.derived["trips per goal"][goals.start : goals.stop]

    def _visits(self, stack: Stack, values: Values, guess: np.ndarray | None) -> np.ndarray:
        """Return the expected visits after starting before, and after, each step of the trips."""
        if "step counts" not in self.observed.derived:
            self.observed.derived["step counts"] = np.bincount(self.observed.distinct_index)
        counts, steps = self.observed.derived["step counts"][stack.span], stack.observed.distinct
        process = values.process
        choices = np.zeros(values.policy[0].shape)
        choices.reshape(-1)[steps.latent.choice] = counts[steps.latent.step]
        starts = np.bincount(steps.nodes, counts, process.n_states)
        push_forward(process.layout.rows, process.probabilities, choices, starts)
        return values.chain().solve(starts, transposed=True, tol=1e-13, guess=guess)


class _Check:
    """The two checks for each goal of a solved stack, and what to change where they fail.

    `visits` are those of `LocalLikelihood._visits`, and `errors` are the errors that are allowed in
    the log-likelihood of each goal.
    """

    def __init__(
        self,
        stack: Stack,
        v: np.ndarray,
        visits: np.ndarray,
        exit_values: np.ndarray,
        costs: _Costs,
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
