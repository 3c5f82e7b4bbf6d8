"""Demonstrations matched to a model in which each has its own goal."""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.labels import Axis
from ...problem.mdp.moves import Regions, regions_of
from ..seam.likelihood import ImpossibleStepError
from ..steps.observed import CountedSteps, not_among, numbered, renumber
from .problem import GoalModel


class HasGoals(Protocol):
    """A `GoalModel`, or a `Process` with goals."""

    @property
    def states(self) -> Axis: ...

    @property
    def goals(self) -> Any: ...


class Trips(CountedSteps):
    """Steps whose layer is their goal, or with a horizon H, goal * H + time.

    A goal's code is its state, or S + i for the model's region i.
    """

    codes: np.ndarray  # of the distinct goals, sorted
    goals: Regions  # their states
    goal_of: np.ndarray  # which of them each trajectory has; -1 if it has no step

    def __init__(self, model: GoalModel, demos: Steps) -> None:
        demos.check_goals(used=True)
        states, _, targets = columns = numbered(model.choices, demos)
        codes, lengths = goal_codes(model, demos), demos.lengths
        self.codes, self.goal_of = np.unique(codes[lengths > 0]), np.full(codes.size, -1)
        self.goal_of[lengths > 0] = np.searchsorted(self.codes, codes[lengths > 0])
        self.goals, goal = goal_regions(model, self.codes), np.repeat(self.goal_of, lengths)
        arrived = self.goals.contain(goal, states)
        for step in np.flatnonzero(arrived & (targets != states) & (targets != UNOBSERVED))[:1]:
            raise ImpossibleStepError(
                f"{demos.name_step(step)} leaves {model.states.name(states[step])}, so the trip "
                f"passes its goal, {name_goal(model, self.codes[goal[step]])}, before it ends. "
                "Cut it where it first arrives, or give it another goal"
            )
        layers = goal * model.horizon + demos.times_within(model.horizon) if model.horizon else goal
        ended = arrived | model.moves.terminal[states]
        super().__init__(model.choices, demos, columns, layers, ended)
        self._refuse_unreachable(model, goal, states, targets)

    def refuse_among(self, some: slice, log_records: np.ndarray, table: np.ndarray) -> None:
        """Name the first step of some records whose log-probability is -inf, if there is one."""
        if log_records.min() == -np.inf:
            impossible = np.zeros(self.nodes.size, bool)
            impossible[some] = log_records == -np.inf
            self.refuse(impossible, table)

    def _refuse_unreachable(
        self, model: GoalModel, goal: np.ndarray, states: np.ndarray, targets: np.ndarray
    ) -> None:
        # Each step is possible, so it is enough to look from where a run of them breaks off.
        # A trip may end in a terminal state that is not its goal, as one falls into a hole.
        this, following = self.steps[:-1], self.steps[1:]
        breaks = (targets[this] != states[following]) | (goal[this] != goal[following])
        last, seen = self.steps[np.append(breaks, True)], np.where(targets < 0, states, targets)
        last = last[~self.goals.contain(goal[last], seen[last])]
        there = np.where(model.moves.terminal[seen], states, seen)
        if (
            not last.size
            or (reached := can_reach(model, self.goals, goal[last], there[last])).all()
        ):
            return
        failed = last[np.argmin(reached)]
        steps = np.arange(self.source.bounds[self.source.trajectory_of(failed)], failed + 1)
        step = steps[np.argmin(can_reach(model, self.goals, goal[steps], there[steps]))]
        raise ImpossibleStepError(
            f"{self.source.name_step(step)}: from {model.states.name(there[step])} the trip "
            f"cannot reach its goal, {name_goal(model, self.codes[goal[step]])}"
        )


def goal_regions(model: HasGoals, codes: np.ndarray) -> Regions:
    """The states of the goals that have these codes."""
    n, regions = model.states.size, model.goals.regions
    return regions_of([regions[code - n] if code >= n else [code] for code in codes.tolist()])


def name_goal(model: HasGoals, code: int) -> str:
    n = model.states.size
    return f"region {model.goals.names[code - n]!r}" if code >= n else model.states.name(code)


def _name_trajectory(demos: Steps, trajectory: int) -> str:
    return demos.name_step(demos.bounds[trajectory + 1] - 1)


def goal_codes(model: HasGoals, demos: Steps) -> np.ndarray:
    """The goal of each trajectory that has a step: as given, or else where it ends."""
    codes, telling = np.full(demos.n_trajectories, UNOBSERVED), demos.lengths > 0
    if demos.goals is not None:
        codes = _given_codes(model, demos, np.where(telling, demos.goals, UNOBSERVED))
    if not (missing := np.flatnonzero(telling & (codes == UNOBSERVED))).size:
        return codes
    if not demos.timed and demos.trip_ends is None and demos.lengths.max() == 1 < missing.size:
        raise ValueError(
            "these steps belong to no trajectory, so none tells where its trip ends; give their "
            "episodes or their goals"
        )
    ends = renumber(demos.ends[missing], demos.state_labels, model.states, "states")
    for i in missing[ends >= model.states.size][:1]:
        where = f"{_name_trajectory(demos, i)}: the trip's last state"
        raise not_among(where, demos.ends[i], demos.state_labels, model.states)
    codes[missing] = _regions_holding(model, demos, missing, ends) if model.goals.names else ends
    return codes


def _given_codes(model: HasGoals, demos: Steps, given: np.ndarray) -> np.ndarray:
    """A goal is a region's name if it can be, and otherwise a state."""
    n, labels, names = model.states.size, demos.goal_labels, model.goals.names
    index = {name: n + i for i, name in enumerate(names)}
    distinct, inverse = np.unique(given, return_inverse=True)
    texts = (
        None if x == UNOBSERVED else labels[x] if labels else str(x) for x in distinct.tolist()
    )
    named = np.array([index.get(text, UNOBSERVED) for text in texts])[inverse]  # type: ignore[arg-type]
    codes = renumber(
        np.where(named == UNOBSERVED, given, UNOBSERVED), labels, model.states, "goals"
    )
    for i in np.flatnonzero(codes >= n)[:1]:
        error = not_among(f"{_name_trajectory(demos, i)}: the goal", given[i], labels, model.states)
        known = ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)
        raise ValueError(f"{error}; its regions are {known}") if names else error
    return np.maximum(codes, named)


def _regions_holding(
    model: HasGoals, demos: Steps, trajectories: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    n, regions = model.states.size, regions_of(model.goals.regions)
    region, states = regions.members(np.arange(regions.size))
    for i in np.flatnonzero(np.bincount(states, minlength=n)[ends] != 1)[:1]:
        names = " and ".join(repr(model.goals.names[x]) for x in region[states == ends[i]])
        raise ValueError(
            f"{_name_trajectory(demos, trajectories[i])}: the trip ends in "
            f"{model.states.name(ends[i])}, which lies in {names or 'no region of the MDP'}; "
            "give the demonstrations their goals"
        )
    holder = np.zeros(n, int)
    holder[states] = region
    return n + holder[ends]


def can_reach(model: GoalModel, goals: Regions, goal: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Whether some path leads from each state to its goal. A search is needed only between
    strongly connected components, of which a map has few."""
    moves, n = model.moves, model.states.size
    move, there, place = moves.outcomes(np.arange(moves.n_moves))
    here, there = (
        x[model.probabilities[place] > 0].astype(np.int32) for x in (moves.states[move], there)
    )
    graph = sp.csr_array((np.ones(here.size, bool), (here, there)), shape=(n, n))
    count, part = connected_components(graph, connection="strong")
    parts = Regions(goals.starts, part[goals.states])
    reached = parts.contain(goal, part[states])
    graph = sp.csr_array((np.ones(here.size), (part[here], part[there])), shape=(count, count))
    for start in np.unique(part[states[~reached]]):
        below = np.zeros(count, bool)
        below[breadth_first_order(graph, start, return_predecessors=False)] = True
        some = np.flatnonzero(~reached & (part[states] == start))
        owner, members = parts.members(goal[some])
        reached[some[owner[below[members]]]] = True
    return reached
