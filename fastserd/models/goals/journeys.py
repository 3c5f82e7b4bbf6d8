"""The origins and goals for which a user wants a prediction, and the trips that answer them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...files.memory import require_memory
from ...problem.checks import as_floats, as_weights
from ...problem.demonstrations.steps import Steps
from ...problem.dynamics.layout import starts_of
from ...problem.labels import as_states
from ...problem.mdp.moves import Regions
from ...problem.mdp.reach import can_reach
from .problem import GoalProblem

_BYTES_PER_JOURNEY = 120


class Journeys(NamedTuple):
    """Journeys to predict. The first four fields have one entry per journey."""

    origins: np.ndarray
    goals: np.ndarray  # indices into `codes`
    amounts: np.ndarray  # how many agents make the journey; positive
    positions: np.ndarray  # where the journey is in the user's arguments
    codes: np.ndarray  # distinct and sorted; see `GoalProblem.codes_for`
    regions: Regions  # the states of their goals

    def reachable(self, problem: GoalProblem) -> np.ndarray:
        """Return whether a path leads from each origin to its goal."""
        graph = problem.moves, problem.probabilities
        return can_reach(*graph, self.regions, self.goals, self.origins)

    def select(self, problem: GoalProblem, chosen: np.ndarray) -> "Journeys":
        """Return the chosen journeys, with only their own goals."""
        used, goals = np.unique(self.goals[chosen], return_inverse=True)
        amounts, positions, codes = self.amounts[chosen], self.positions[chosen], self.codes[used]
        return Journeys(
            self.origins[chosen], goals, amounts, positions, codes, problem.regions(codes)
        )

    def reject(
        self, problem: GoalProblem, without_route: np.ndarray, why: str, listed: bool = True
    ) -> None:
        """Raise an error that names the first journey in the mask, and counts them.

        `listed` says whether their values are -inf, so that a user can find them all.
        """
        if without_route.any():
            i, count = np.argmax(without_route), np.count_nonzero(without_route)
            others = f". In all, {count:,} of the {without_route.size:,} pairs have no route"
            if listed:
                others += "; model.values(theta, origins, goals) is -inf for them"
            raise ValueError(
                f"origins[{self.positions[i]}], {problem.states.name(self.origins[i])}, {why}, "
                f"{problem.name_goal(self.codes[self.goals[i]])}{others if count > 1 else ''}"
            )


def read_journeys(
    problem: GoalProblem, origins: Any, goals: Any, amounts: ArrayLike | None = None
) -> Journeys:
    """Read a user's journeys, and drop those with amount 0. One origin or goal may serve all."""
    states = as_states(origins, "origins", problem.states)
    codes = problem.goals.codes_of(goals, problem.states)
    if states.size != codes.size and 1 not in (states.size, codes.size):
        raise ValueError(
            f"there are {states.size} origins and {codes.size} goals; give a goal for each "
            "origin, or one for all"
        )
    states, codes = np.broadcast_arrays(states, codes)
    require_memory(
        _BYTES_PER_JOURNEY * states.size, f"a list of {states.size:,} journeys", "Take fewer."
    )
    given = as_floats(1 if amounts is None else amounts, "amounts")
    for_each = given if given.ndim else np.broadcast_to(given, states.shape)
    checked = as_weights(for_each, "amounts", n=states.shape)
    kept = np.flatnonzero(checked)
    distinct, goal = np.unique(problem.codes_for(codes, states)[kept], return_inverse=True)
    return Journeys(states[kept], goal, checked[kept], kept, distinct, problem.regions(distinct))


def as_journeys(
    problem: GoalProblem, origins: Any, goals: Any, amounts: ArrayLike | None = None
) -> Journeys:
    """Return `read_journeys`, after checking that each has a route."""
    journeys = read_journeys(problem, origins, goals, amounts)
    journeys.reject(problem, ~journeys.reachable(problem), "cannot reach its goal")
    return journeys


def as_trips(
    problem: GoalProblem,
    journeys: Journeys,
    trips: np.ndarray,
    moves: np.ndarray,
    next_states: np.ndarray,
) -> Steps:
    """Return one trip per journey, given each step's journey, move and next state in time order."""
    order = np.argsort(trips, kind="stable")
    codes, index = np.unique(problem.goals_of(journeys.codes), return_inverse=True)
    goals, goal_labels = problem.goals.for_demonstrations(
        codes, index[journeys.goals], problem.states
    )
    return Steps(
        problem.moves.states[moves[order]],
        problem.moves.actions[moves[order]].astype(np.int64),
        next_states[order].astype(np.int64),
        starts_of(np.bincount(trips, minlength=journeys.origins.size)),
        state_labels=problem.states.labels,
        action_labels=problem.actions.labels if problem.actions.ids else None,
        goals=goals,
        goal_labels=goal_labels,
    )
