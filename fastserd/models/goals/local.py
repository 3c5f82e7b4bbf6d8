"""The likelihood of short trips on a large map, from solving only the states near them.

Each goal is solved on its neighbourhood (`neighbourhoods.py`), which must pass the checks of
`exits.py` at every theta. One that fails is widened where it fails. If the neighbourhoods grow to a
large part of the map, all goals are solved on the whole map instead.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ...files.memory import fits_in_memory
from ...kernels.simd.vectors import WIDTH
from ...problem.demonstrations.steps import UNOBSERVED
from ...solvers.batch.blocks import count_blocks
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
from .exits import Costs, ExitCheck, allowed_errors, expected_visits
from .neighbourhoods import Stack, StateGraph, sorted_union
from .problem import GoalProblem

T = TypeVar("T")

_MIN_STATES = 8000  # A smaller map is always solved whole.
_GOALS_PER_STACK = 16  # at first
# A stack that outgrows this many states is split, so that it stays in the cache, and so that goals
# which have passed are not solved again.
_STATES_PER_STACK = 2**15
_INITIAL_RADIUS, _MAX_ROUNDS = 16, 40
_EXPECTED_GROWTH = 8  # from the initial size of a neighbourhood to its final one
# The values need be no more accurate than this, beside the error that leaving causes.
_STACK_TOL = 1e-7
# A new neighbourhood must be left this many times less often than is allowed, so that it still
# passes at a nearby theta.
_LEAVING_MARGIN = 3.0
# Stacks of about this many states in all are kept between evaluations. Others are built again.
_KEPT_STATES, _BYTES_PER_STATE = 2**23, 400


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
    rounds: int = 0  # how often the checks have failed at this theta

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"stack": None}


class _StackLikelihood(PolicyLikelihood):
    """The likelihood of a stack at a single theta, which is solved only once."""

    evaluation: Evaluation | None = None

    def evaluate(self, theta: np.ndarray, tol: float = VALUE_TOL) -> Evaluation:
        if self.evaluation is None:
            self.evaluation = super().evaluate(theta, max(tol, _STACK_TOL))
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
        return super().loops(theta) if Costs.at(self.problem, self.observed, theta) is None else []

    def _on_stacks(
        self, theta: np.ndarray, tol: float, method: Callable[[PolicyLikelihood], T]
    ) -> list[T] | None:
        """Return `method` of each stack's likelihood, or None if the whole map must be solved."""
        start, n_goals = self._kept_or_initial(), self.observed.codes.size
        costs = Costs.at(self.problem, self.observed, theta) if start else None
        if costs is None:
            return None
        total = sum(solved.inside.size for solved in start)
        is_first = not start[0].checked_at

        def run(given: _Solved, limit: float = math.inf) -> list[tuple[_Solved, T]]:
            share = len(given.goals) / n_goals if is_first else given.inside.size / total
            room, results = _KEPT_STATES * share, []
            for solved, likelihood in self._solve(given, theta, tol, costs, limit):
                answer, size = method(likelihood), solved.inside.size
                solved, room = replace(solved, guess=likelihood.guess), room - size
                if room < 0 or not fits_in_memory(4 * _BYTES_PER_STATE * size):
                    solved = replace(solved, guess=NO_GUESS, stack=None, visits=None)
                results.append((solved, answer))
            return results

        try:
            # Until the first stack has shown that neighbourhoods pay, no time is spent on others.
            pilot = [run(start[0], len(start[0].goals) * self._worthwhile_size)] if is_first else []
            results = [x for part in pilot + map_on_threads(run, start[len(pilot) :]) for x in part]
        except _TooWideError:
            self._keep(())
        except OUT_OF_BOUNDS:
            pass  # The whole map gives the same error, in the user's numbering of the states.
        else:
            stacks = tuple(solved for solved, _ in results)
            pays = sum(solved.inside.size for solved in stacks) <= n_goals * self._worthwhile_size
            self._keep(stacks if pays else ())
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

    def _solve(
        self, given: _Solved, theta: np.ndarray, tol: float, costs: Costs, limit: float
    ) -> Iterator[tuple[_Solved, _StackLikelihood]]:
        """Yield the stacks that `given` grows into, in order, each once it passes the checks.

        Raise `_TooWideError` if they have more than `limit` states together.
        """
        trips, waiting, size = self.observed, [given], given.inside.size
        while waiting:
            solved = waiting.pop()
            stack = solved.stack or Stack.of(self.model, trips, solved.goals, solved.inside)
            exit_values = solved.exit_values
            if exit_values is None:  # This is only a first guess, and check 1 may fail.
                exit_values = np.full(len(solved.goals), -50 * costs.largest)
            exit_values = np.maximum(exit_values, costs.lowest_exit_value)
            model = replace(stack.model, exit_values=exit_values[stack.goal_of[stack.model.exits]])
            observed = stack.observed.weighted(trips.counts[stack.span])
            likelihood = _StackLikelihood(model, observed, solved.guess)
            values = likelihood.evaluate(theta, tol).values
            solved = replace(solved, stack=stack, exit_values=exit_values, guess=likelihood.guess)
            if solved.checked_at == theta.tobytes():
                yield solved, likelihood
                continue

            visits = expected_visits(trips, stack, values, solved.visits)
            errors = allowed_errors(trips)[solved.goals.start : solved.goals.stop]
            errors = errors if solved.checked_at else errors / _LEAVING_MARGIN
            check = ExitCheck(stack, values.v[0], visits, exit_values, costs, errors)
            if check.passes:
                checked_at = theta.tobytes() if tol <= VALUE_TOL else b"inexact"
                yield replace(solved, visits=visits, checked_at=checked_at, rounds=0), likelihood
                continue
            parts = self._widened(solved, stack, check)
            size += sum(part.inside.size for part in parts) - solved.inside.size
            if size > limit or solved.rounds >= _MAX_ROUNDS:
                raise _TooWideError
            waiting += reversed(parts)

    def _widened(self, solved: _Solved, stack: Stack, check: ExitCheck) -> list[_Solved]:
        """Return what to try after a failed check, as one stack or several."""
        exit_values, (sources, radii) = check.next_exit_values(), check.widening()
        rounds, goals = solved.rounds + 1, solved.goals
        if not sources.size:
            return [replace(solved, exit_values=exit_values, checked_at=b"", rounds=rounds)]
        inside = sorted_union(solved.inside, self._graph.nodes_within(stack.nodes[sources], radii))
        first_nodes = np.arange(goals.start, goals.stop + 1) * self.problem.states.size
        starts, cuts = np.searchsorted(inside, first_nodes), [0]
        for i in range(1, len(goals)):
            if starts[i + 1] - starts[cuts[-1]] > _STATES_PER_STACK:
                cuts.append(i)
        return [
            _Solved(goals[i:j], inside[starts[i] : starts[j]], exit_values[i:j], rounds=rounds)
            for i, j in zip(cuts, [*cuts[1:], len(goals)], strict=True)
        ]
