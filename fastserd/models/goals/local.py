"""The likelihood of short trips on a large map, from solving only the states near them.

Each goal is solved exactly only on its core: the states that an agent on its trips is at all likely
to visit. The exits of the core get upper bounds on their values, from a rough solve of a wider
neighbourhood (`neighbourhoods.py`). The checks of `exits.py` must pass at every theta, or both are
found anew. If the neighbourhoods grow to a large part of the map, all goals are solved on the whole
map instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ...files.memory import fits_in_memory
from ...kernels.simd.vectors import WIDTH
from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.dynamics.layout import sorted_union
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
from .exits import Costs, allowed_leaving, expected_visits, leaving
from .neighbourhoods import BoundFinder, Neighbourhoods, TooWideError, bounds_at
from .problem import GoalProblem
from .stack import Stack, StateGraph

T = TypeVar("T")

_MIN_STATES = 8000  # A smaller map is always solved whole.
_GOALS_PER_GROUP = 8
_INITIAL_RADIUS = 16
_EXPECTED_GROWTH = 8  # from the initial size of a neighbourhood to its final one
# The values of a core need be no more accurate than this, beside the error that leaving causes.
_CORE_TOL = 1e-7
# The bonus of `BoundFinder`, and the `core_share` of its `grow`. If a new core fails its check,
# both are divided by 10, up to this many times.
_BONUS, _CORE_SHARE, _MAX_TIGHTENINGS = 0.02, 1e-4, 3
# Neighbourhoods of this many states in all keep their stacks between evaluations.
_KEPT_STATES, _BYTES_PER_STATE = 2**23, 400


def suits_neighbourhoods(problem: GoalProblem) -> bool:
    """Return whether the problem is a large MDP in which only its goals end a trip."""
    return (
        problem.source is not None
        and problem.states.size >= _MIN_STATES
        and problem.horizon is None
        and not problem.source.world.has_terminal
    )


@dataclass(frozen=True, eq=False)
class _Group:
    """What is kept of consecutive goals between evaluations. Their cores form one stack."""

    goals: range
    neighbourhoods: list[Neighbourhoods]
    tightenings: int = 0
    core: np.ndarray | None = None  # the sorted nodes, goal * S + state
    stack: Stack | None = None  # of the core; None if it has to be built
    guess: Guess = NO_GUESS
    visits: np.ndarray | None = None  # the solution of check 2, from which the next one starts
    checked_at: bytes = b""  # the theta at which the stack, with its exit values, passed

    @property
    def size(self) -> int:
        """The number of states in the neighbourhoods."""
        return sum(each.inside.size for each in self.neighbourhoods)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"stack": None, "checked_at": b""}


class _CoreLikelihood(PolicyLikelihood):
    """The likelihood of a stack of cores at a single theta, which is solved only once."""

    theta_is_fixed = True

    def evaluate(self, theta: np.ndarray, tol: float = VALUE_TOL) -> Evaluation:
        return super().evaluate(theta, max(tol, _CORE_TOL))


class LocalLikelihood(BatchedLikelihood):
    """The likelihood of a model for which `suits_neighbourhoods` holds."""

    model: MDPModel

    def step_values(self, theta: np.ndarray) -> np.ndarray:
        parts = self._on_cores(theta, VALUE_TOL, lambda own: own.step_values(theta))
        return super().step_values(theta) if parts is None else np.concatenate(parts)

    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        parts = self._on_cores(theta, tol, lambda own: own.value_and_grad(theta, wanted, tol))
        if parts is None:
            return super().value_and_grad(theta, wanted, tol)
        values, gradients = zip(*parts, strict=True)
        return sum(values), np.sum(gradients, axis=0)

    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        parts = self._on_cores(theta, VALUE_TOL, lambda own: own.information(theta, columns, tol))
        return super().information(theta, columns, tol) if parts is None else np.sum(parts, axis=0)

    def step_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        parts = self._on_cores(theta, VALUE_TOL, lambda own: own.step_scores(theta, columns))
        return super().step_scores(theta, columns) if parts is None else np.concatenate(parts)

    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        return super().loops(theta) if Costs.at(self.problem, self.observed, theta) is None else []

    def _on_cores(
        self, theta: np.ndarray, tol: float, method: Callable[[PolicyLikelihood], T]
    ) -> list[T] | None:
        """Return `method` of each group's likelihood, or None if the whole map must be solved."""
        start, n_goals = self._kept_or_initial(), self.observed.codes.size
        costs = Costs.at(self.problem, self.observed, theta) if start else None
        if costs is None:
            return None
        kept_sizes: list[int] = []  # Which stacks are kept affects only the speed.

        def run(given: _Group, limit: float = math.inf) -> tuple[_Group, T]:
            group, likelihood = self._solve(given, theta, tol, costs, limit)
            answer, neighbourhoods = method(likelihood), group.neighbourhoods
            kept_sizes.append(size := group.size)
            if sum(kept_sizes) > _KEPT_STATES or not fits_in_memory(4 * _BYTES_PER_STATE * size):
                neighbourhoods = [replace(each, stack=None) for each in neighbourhoods]
                group = replace(group, stack=None, checked_at=b"")
            return replace(group, neighbourhoods=neighbourhoods, guess=likelihood.guess), answer

        try:
            # Until the first group has shown that neighbourhoods pay, no time is spent on others.
            limit = len(start[0].goals) * self._worthwhile_size
            pilot = [run(start[0], limit)] if start[0].core is None else []
            results = pilot + map_on_threads(run, start[len(pilot) :])
        except TooWideError:
            self._keep(())
        except OUT_OF_BOUNDS:
            pass  # The whole map gives the same error, in the user's numbering of the states.
        else:
            groups = tuple(group for group, _ in results)
            pays = sum(group.size for group in groups) <= n_goals * self._worthwhile_size
            self._keep(groups if pays else ())
            return [answer for _, answer in results]
        return None

    def _solve(
        self, group: _Group, theta: np.ndarray, tol: float, costs: Costs, limit: float
    ) -> tuple[_Group, _CoreLikelihood]:
        """Return the group once it passes the checks at theta, and the likelihood of its core.

        Raise `TooWideError` if its neighbourhoods need more than `limit` states.
        """
        if group.stack and group.checked_at == theta.tobytes():
            return group, self._likelihood_of(group.stack, group.guess)

        def finder(tightenings: int) -> BoundFinder:
            bonus = min(_BONUS, costs.least_loss / 10) * 0.1**tightenings
            return BoundFinder(self.model, self.observed, theta, costs, bonus)

        if group.core is not None:
            updated = list(map(finder(group.tightenings).update, group.neighbourhoods))
            group = replace(group, neighbourhoods=updated)
            if solved := self._solve_core(group, theta, tol, costs):
                return solved
        neighbourhoods = group.neighbourhoods
        for tightenings in range(group.tightenings, _MAX_TIGHTENINGS + 1):
            core_share = _CORE_SHARE * 0.1**tightenings
            neighbourhoods, core = finder(tightenings).grow(neighbourhoods, core_share, limit)
            group = _Group(group.goals, neighbourhoods, tightenings, core)
            if solved := self._solve_core(group, theta, tol, costs):
                return solved
        raise TooWideError

    def _solve_core(
        self, group: _Group, theta: np.ndarray, tol: float, costs: Costs
    ) -> tuple[_Group, _CoreLikelihood] | None:
        """Solve the core with the group's bounds as exit values. Return None if check 2 fails."""
        assert group.core is not None
        trips = self.observed
        stack = group.stack or Stack.of(self.model, trips, group.goals, group.core)
        exit_values = bounds_at(group.neighbourhoods, stack.nodes[stack.model.exits])
        stack = replace(stack, model=replace(stack.model, exit_values=exit_values))
        guess = group.guess
        if guess.values is None:  # The bounds are close to the values of a new core.
            guess = Guess(bounds_at(group.neighbourhoods, stack.nodes)[None])
        likelihood = self._likelihood_of(stack, guess)
        values = likelihood.evaluate(theta, tol).values
        visits = expected_visits(trips, stack, values, group.visits)
        if (leaving(stack, visits) > allowed_leaving(trips, stack, values.v[0], costs)).any():
            return None
        checked_at = theta.tobytes() if tol <= VALUE_TOL else b""
        return replace(group, stack=stack, visits=visits, checked_at=checked_at), likelihood

    def _likelihood_of(self, stack: Stack, guess: Guess) -> _CoreLikelihood:
        observed = stack.observed.weighted(self.observed.counts[stack.span])
        return _CoreLikelihood(stack.model, observed, guess)

    def _keep(self, groups: tuple[_Group, ...]) -> None:
        self.guess = replace(self.guess, neighbourhoods=(self._owner, groups))

    @property
    def _owner(self) -> object:
        """What tells the neighbourhoods of these trips from those in a guess for other trips."""
        return self.observed.derived.setdefault("owner", object())

    def _kept_or_initial(self) -> tuple[_Group, ...]:
        """Return the neighbourhoods to start from. There are none if they would save no time."""
        owner, groups = self.guess.neighbourhoods or (None, ())
        if owner is self._owner:
            return groups
        if "initial neighbourhoods" not in self.observed.derived:
            self.observed.derived["initial neighbourhoods"] = self._initial()
        return self.observed.derived["initial neighbourhoods"]

    def _initial(self) -> tuple[_Group, ...]:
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
        graph = StateGraph.of(self.model)
        size, groups = min(_GOALS_PER_GROUP, -(-n_goals // 4)), []
        for first in range(0, n_goals, size):
            goals = range(first, min(first + size, n_goals))
            own = seeds[slice(*np.searchsorted(seeds, [goals.start * n, goals.stop * n]))]
            inside = np.sort(graph.nodes_within(own, np.full(own.size, _INITIAL_RADIUS)))
            groups.append(_Group(goals, [Neighbourhoods(goals, inside)]))
            room -= inside.size
            if room < 0:
                return ()
        return tuple(groups)

    @property
    def _worthwhile_size(self) -> float:
        """The size of a neighbourhood that takes as long to solve as a goal on the whole map.

        In SIMD lanes, a state costs less than in a stack on a small map, and more on a large one.
        Lanes without a goal cost as much as the others.
        """
        n, n_goals = self.problem.states.size, self.observed.codes.size
        return n * min(math.sqrt(n) / 400, 1) * WIDTH * count_blocks(n_goals) / n_goals
