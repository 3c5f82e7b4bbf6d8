"""Demonstrations as JSON values and arrays, and back. docs/saving.md describes the format."""

from typing import Any

import numpy as np

from ..checks import as_indices, as_labels, check_shape
from ..dynamics.layout import starts_of
from ..records import wrap
from .demonstrations import Demonstrations
from .steps import UNOBSERVED, Steps

# These fields of `Steps` are stored only when they are set, with the prefix "demos_".
_OPTIONAL_ARRAYS = "times", "goals", "trip_ends", "weights"
_OPTIONAL_VALUES = "goal_labels", "goal_fault"


def describe_steps(steps: Steps) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the JSON values and the arrays from which `rebuild_demonstrations` works."""
    meta: dict[str, Any] = {
        "demos_timed": steps.timed,
        "demos_state_labels": steps.state_labels,
        "demos_action_labels": steps.action_labels,
    }
    arrays = {
        "states": steps.states,
        "actions": steps.actions,
        "next_states": steps.next_states,
        "lengths": steps.lengths,
    }
    for name in _OPTIONAL_ARRAYS:
        if getattr(steps, name) is not None:
            arrays[f"demos_{name}"] = getattr(steps, name)
    for name in _OPTIONAL_VALUES:
        if getattr(steps, name) is not None:
            meta[f"demos_{name}"] = getattr(steps, name)
    if steps.persons is not None:
        labels, arrays["demos_persons"] = np.unique(steps.persons, return_inverse=True)
        meta["demos_person_labels"] = labels.tolist()
    return meta, arrays


def rebuild_demonstrations(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> Demonstrations:
    """Return the demonstrations that `describe_steps` described, checked as a user's would be."""
    labels = {}
    for kind in "state", "action", "goal", "person":
        names = meta.get(f"demos_{kind}_labels")
        labels[kind] = as_labels(names, f"{kind}_labels", len(names or ()))

    def column(name: str, size: int, kind: str = "", may_be_unobserved: bool = True) -> Any:
        if name.startswith("demos_") and name not in arrays:
            return None
        given, names = arrays[name], labels.get(kind)
        check_shape(given, name, n=(size,))
        unobserved = (given == UNOBSERVED) & may_be_unobserved
        limit = 2**62 if names is None else max(len(names), 1)
        checked = as_indices(np.where(unobserved, 0, given), name, limit)
        return np.where(unobserved, UNOBSERVED, checked)

    n_steps = arrays["states"].size
    lengths = as_indices(arrays["lengths"], "lengths", n_steps + 1)
    if lengths.ndim != 1 or not 0 < lengths.sum() == n_steps:
        raise ValueError("the trajectories' lengths do not add up to their steps")
    goal_fault = meta.get("demos_goal_fault")
    steps = Steps(
        states=column("states", n_steps, "state", may_be_unobserved=False),
        actions=column("actions", n_steps, "action"),
        next_states=column("next_states", n_steps, "state"),
        bounds=starts_of(lengths),
        timed=bool(meta["demos_timed"]),
        state_labels=labels["state"],
        action_labels=labels["action"],
        times=column("demos_times", n_steps, may_be_unobserved=False),
        goals=column("demos_goals", lengths.size, "goal"),
        goal_labels=labels["goal"],
        goal_fault=None if goal_fault is None else str(goal_fault),
        trip_ends=column("demos_trip_ends", lengths.size, "state"),
    )
    persons = column("demos_persons", lengths.size, "person", may_be_unobserved=False)
    return Demonstrations(
        wrap(Demonstrations, steps),
        weights=arrays.get("demos_weights"),
        persons=None if persons is None else np.array(labels["person"])[persons],
    )
