"""The goals that the trips of an MDP may have, and the integer codes that stand for them.

A goal is a single state or a named region of states. With S states, the code of state s is s, and
the code of region i is S + i.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...files.tables.frame_types import is_default_index, is_frame, is_keyed
from ...files.tables.names import as_identifier, as_text
from ..checks import as_labels
from ..labels import NOT_FOUND, Axis, as_mask, as_states, is_one_state
from .moves import Regions, regions_of

_MAX_NAMES_LISTED = 8


class Goals(NamedTuple):
    """The named regions of an MDP, which may overlap. Any single state may be a goal too."""

    names: tuple[str, ...] = ()
    regions: tuple[np.ndarray, ...] = ()  # the states of each region, sorted

    def states_of(self, goal: Any, states: Axis, name: str = "goal") -> np.ndarray:
        """Return the states of one goal, given as a region's name, a state or a state's label.

        `name` is what error messages call the argument.
        """
        return self.regions_for(self._codes([goal], states, name), states).states

    def codes_of(self, given: Any, states: Axis) -> np.ndarray:
        """Return the codes of one or several goals, given as regions' names, states or labels."""
        if not self.names:
            return as_states(given, "goals", states)
        goals = [given] if is_one_state(given, states) else list(given)
        return self._codes(goals, states, "a goal")

    def regions_for(self, codes: np.ndarray, states: Axis) -> Regions:
        """Return the states of each goal in `codes`."""
        n_states = states.size
        return regions_of(
            [self.regions[x - n_states] if x >= n_states else [x] for x in codes.tolist()]
        )

    def name(self, code: int, states: Axis) -> str:
        """Return how a message names the goal with this code, as in "region 'home'"."""
        if code >= states.size:
            return f"region {self.names[code - states.size]!r}"
        return states.name(code)

    def for_demonstrations(
        self, codes: np.ndarray, indices: np.ndarray, states: Axis
    ) -> tuple[np.ndarray, tuple[str, ...] | None]:
        """Return the `goals` and `goal_labels` of `Steps` for codes[indices]; -1 means none."""
        if not (states.labels or self.names):
            return np.append(codes, -1)[indices], None

        def label(code: int) -> str:
            if code >= states.size:
                return self.names[code - states.size]
            return states.labels[code] if states.labels else str(code)

        return indices, tuple(map(label, codes))

    def list_names(self) -> str:
        """Return the names of the first few regions, for a message."""
        listed = ", ".join(map(repr, self.names[:_MAX_NAMES_LISTED]))
        return f"{listed}, ..." if len(self.names) > _MAX_NAMES_LISTED else listed

    def codes_by_name(self, names: list[Any], states: Axis) -> np.ndarray:
        """Return the code of the region with each name, or `NOT_FOUND`."""
        found = Axis("region", len(self.names), self.names).by_label(names)
        return np.where(found == NOT_FOUND, NOT_FOUND, states.size + found)

    def _codes(self, goals: list[Any], states: Axis, name: str) -> np.ndarray:
        """Return the code of each goal. A region's name takes precedence over a state's label."""
        codes = self.codes_by_name(goals, states)
        for i in np.flatnonzero(codes == NOT_FOUND):
            codes[i] = self._as_state(goals[i], states, name)
        return codes

    def _as_state(self, goal: Any, states: Axis, name: str) -> int:
        """Return the state of a goal that is not a region's name."""
        if not is_one_state(goal, states) or isinstance(goal, bool) or goal is None:
            raise TypeError(
                f"{name} must be one state or a region's name, not {goal!r}; name a region with "
                "MDP(goals={name: states})"
            )
        if self.names and isinstance(goal, str) and goal not in states.numbers:
            raise ValueError(f"{name} is {goal!r}; the MDP's goals are {self.list_names()}")
        return int(as_states(goal, name, states)[0])


def as_goals(goals: Any, states: Axis) -> Goals | None:
    """Check the `goals` argument of an MDP. Return None if the MDP has no goals."""
    if isinstance(goals, Goals):
        return goals
    if goals is None or isinstance(goals, bool | np.bool_):
        return Goals() if goals else None
    if not isinstance(goals, Mapping):
        raise TypeError(
            "goals must be True, so that every state can be one, or a dict from names to states, "
            f"not {type(goals).__name__}"
        )
    names = as_labels(goals, "goals", len(goals))
    if not names:
        raise ValueError("goals is empty; name a region, or pass True for any state")
    regions = []
    for name, given in goals.items():
        region = np.flatnonzero(as_mask(given, f"goals[{name!r}]", states))
        if not region.size:
            raise ValueError(f"goals[{name!r}] has no state")
        regions.append(region)
    return Goals(names, tuple(regions))


def in_goal_order(values: Any, goals: Any, name: str) -> Any:
    """Return `values` with its last axis in the order of `goals`, if it names the goals.

    A dict, a Series and a data frame's columns name them. Anything else is returned unchanged.
    `goals` is what the user gave, and `name` is what error messages call `values`.
    """
    if not (is_frame(values) or is_keyed(values)):
        return values
    keys = values.columns if is_frame(values) else values.keys()
    if is_default_index(keys):
        return values
    key_of = {as_text(key): key for key in keys}
    is_single = isinstance(goals, str) or not isinstance(goals, Iterable)
    columns = []
    for goal in [goals] if is_single else goals:
        text = as_text(goal)
        if text not in key_of:
            text = as_identifier(goal)  # the ids of a network may have become floats
        if text not in key_of:
            raise ValueError(f"{name} has no entry for the goal {as_text(goal)!r}")
        columns.append(values[key_of[text]])
    return np.transpose(columns)
