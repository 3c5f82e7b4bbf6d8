"""The goals that the trajectories of an MDP may have."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...files.tables.names import as_text
from ..checks import as_labels
from ..labels import Axis, as_mask, as_states, is_one_state


class Goals(NamedTuple):
    """Named regions, which may overlap. Without any, each state is a goal by itself."""

    names: tuple[str, ...] = ()
    regions: tuple[np.ndarray, ...] = ()  # the states of each, sorted

    def states_of(self, goal: Any, states: Axis, name: str = "goal") -> np.ndarray:
        """The states of a user's goal: a region's name, or else a state or a state's label."""
        if as_text(goal) in self.names:
            return self.regions[self.names.index(as_text(goal))]
        if not is_one_state(goal, states) or isinstance(goal, bool) or goal is None:
            raise TypeError(
                f"{name} must be one state or a region's name, not {goal!r}; name a region with "
                "MDP(goals={name: states})"
            )
        if self.names and isinstance(goal, str) and goal not in states.numbers:
            known = ", ".join(map(repr, self.names[:8])) + ", ..." * (len(self.names) > 8)
            raise ValueError(f"{name} is {goal!r}; the MDP's goals are {known}")
        return as_states(goal, name, states)


def as_goals(goals: Any, states: Axis) -> Goals | None:
    """The `goals` of an MDP, checked."""
    if isinstance(goals, Goals):
        return goals
    if goals is None or isinstance(goals, bool | np.bool_):
        return Goals() if goals else None
    if not isinstance(goals, Mapping):
        raise TypeError(
            "goals must be True, so that any state may be one, or a dict from names to states, "
            f"not {type(goals).__name__}"
        )
    if not (names := as_labels(goals, "goals", len(goals))):
        raise ValueError("goals is empty; name a region, or pass True for any state")
    regions = []
    for name, given in goals.items():
        regions.append(np.flatnonzero(as_mask(given, f"goals[{name!r}]", states)))
        if not regions[-1].size:
            raise ValueError(f"goals[{name!r}] has no state")
    return Goals(names, tuple(regions))
