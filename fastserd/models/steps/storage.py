"""Demonstrations as JSON and arrays, and back."""

from typing import Any

import numpy as np

from ...problem.checks import as_indices, as_labels, check_shape
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.dynamics.layout import starts_of

_SINCE_VERSION_2 = "times", "goals", "trip_ends"


def describe_steps(steps: Steps) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What `rebuild_steps` needs. An entry that version 1 lacks is there only if it is in use."""
    arrays = {"states": steps.states, "actions": steps.actions, "next_states": steps.next_states}
    arrays["lengths"] = steps.lengths
    meta: dict[str, Any] = {
        "demos_timed": steps.timed,
        "demos_state_labels": steps.state_labels,
        "demos_action_labels": steps.action_labels,
    }
    for name in _SINCE_VERSION_2:
        if (array := getattr(steps, name)) is not None:
            arrays[f"demos_{name}"] = array
    for name in "goal_labels", "goal_fault":
        if (value := getattr(steps, name)) is not None:
            meta[f"demos_{name}"] = value
    return meta, arrays


def rebuild_steps(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> Steps:
    """The steps, checked as a user's would be."""
    labels = {}
    for kind in "state", "action", "goal":
        names = meta.get(f"demos_{kind}_labels")
        labels[kind] = as_labels(names, f"{kind}_labels", len(names or ()))

    def column(name: str, size: int, kind: str = "", partly: bool = True) -> Any:
        if name.startswith("demos_") and name not in arrays:
            return None
        given, names = arrays[name], labels.get(kind)
        check_shape(given, name, n=(size,))
        unseen = (given == UNOBSERVED) & partly
        limit = 2**62 if names is None else max(len(names), 1)
        return np.where(unseen, UNOBSERVED, as_indices(np.where(unseen, 0, given), name, limit))

    size = arrays["states"].size
    lengths = as_indices(arrays["lengths"], "lengths", size + 1)
    if lengths.ndim != 1 or not 0 < lengths.sum() == size:
        raise ValueError("the trajectories' lengths do not add up to their steps")
    fault = meta.get("demos_goal_fault")
    return Steps(
        states=column("states", size, "state", partly=False),
        actions=column("actions", size, "action"),
        next_states=column("next_states", size, "state"),
        bounds=starts_of(lengths),
        timed=bool(meta["demos_timed"]),
        state_labels=labels["state"],
        action_labels=labels["action"],
        times=column("demos_times", size, partly=False),
        goals=column("demos_goals", lengths.size, "goal"),
        goal_labels=labels["goal"],
        goal_fault=fault and str(fault),
        trip_ends=column("demos_trip_ends", lengths.size, "state"),
    )
