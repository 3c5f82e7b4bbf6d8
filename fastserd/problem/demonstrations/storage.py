"""Demonstrations as JSON values and arrays, and back. docs/saving.md describes the format.

Where a table's rows came from, and the warnings from reading it, are not stored.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import (
    as_count,
    as_floats,
    as_indices,
    as_labels,
    as_positive,
    as_weights,
    check_shape,
)
from ..dynamics.layout import starts_of
from ..records import wrap
from .demonstrations import Demonstrations
from .likelihoods import with_detection
from .readings import Fixes, Readings
from .steps import UNOBSERVED, Steps, first_readings_of

# These fields of `Steps` are stored only when they are set. The arrays get the prefix "demos_".
_OPTIONAL_ARRAYS = "times", "goals", "trip_ends", "weights"
_OPTIONAL_VALUES = {"goal_labels": "demos_goal_labels", "goal_error": "demos_goal_fault"}
# The fields of `Readings` that are single numbers or None, and how each is checked.
_READINGS_VALUES = {"n_states": as_count, "learned_noise": as_positive, "n_start_states": as_count}


def serialise_steps(steps: Steps) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the JSON values and the arrays from which `deserialise_demonstrations` works."""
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
    for name, key in _OPTIONAL_VALUES.items():
        if getattr(steps, name) is not None:
            meta[key] = getattr(steps, name)
    if steps.persons is not None:
        labels, arrays["demos_persons"] = np.unique(steps.persons, return_inverse=True)
        meta["demos_person_labels"] = labels.tolist()
    if steps.detection is not None:
        arrays["demos_detection"], meta["demos_detection_labels"] = steps.detection
    if steps.readings is not None:
        readings = steps.own_readings()
        meta["readings"] = {name: getattr(readings, name) for name in _READINGS_VALUES}
        arrays["readings_sizes"], arrays["readings_states"] = readings.sizes, readings.states
        arrays["readings_log_likelihoods"] = readings.log_likelihoods
        if readings.fixes is not None:
            *of_fixes, meta["readings"]["fixes_noise"] = readings.fixes
            arrays |= zip(("fixes_positions", "fixes_gaps", "fixes_lengths"), of_fixes, strict=True)
    return meta, arrays


def deserialise_demonstrations(
    meta: dict[str, Any], arrays: dict[str, np.ndarray]
) -> Demonstrations:
    """Return the demonstrations that `serialise_steps` stored, checked as a user's would be."""
    labels = {}
    for kind in "state", "action", "goal", "person":
        names = meta.get(f"demos_{kind}_labels")
        labels[kind] = as_labels(names, f"{kind}_labels", len(names or ()))

    def column(name: str, size: int, kind: str = "", may_be_unobserved: bool = True) -> Any:
        """Return a checked array of indices into the labels of `kind`, or None if it is absent."""
        if name.startswith("demos_") and name not in arrays:
            return None
        given, names = arrays[name], labels.get(kind)
        check_shape(given, name, n=(size,))
        unobserved = (given == UNOBSERVED) & may_be_unobserved
        limit = 2**62 if names is None else max(len(names), 1)  # without labels, any index
        checked = as_indices(np.where(unobserved, 0, given), name, limit)
        return np.where(unobserved, UNOBSERVED, checked)

    n_steps = arrays["states"].size
    lengths = as_indices(arrays["lengths"], "lengths", n_steps + 1)
    if lengths.ndim != 1 or not 0 < lengths.sum() == n_steps:
        raise ValueError("the trajectories' lengths must add up to their steps, and to more than 0")
    goal_error = meta.get("demos_goal_fault")
    steps = Steps(
        states=column("states", n_steps, "state"),
        actions=column("actions", n_steps, "action"),
        next_states=column("next_states", n_steps, "state"),
        bounds=starts_of(lengths),
        timed=bool(meta["demos_timed"]),
        state_labels=labels["state"],
        action_labels=labels["action"],
        times=column("demos_times", n_steps, may_be_unobserved=False),
        goals=column("demos_goals", lengths.size, "goal"),
        goal_labels=labels["goal"],
        goal_error=None if goal_error is None else str(goal_error),
        trip_ends=column("demos_trip_ends", lengths.size, "state"),
    )
    if "readings" in meta:
        steps = _with_readings(steps, meta["readings"], arrays)
    if "demos_detection" in arrays:
        detection, keys = arrays["demos_detection"], meta["demos_detection_labels"]
        by_label = detection if keys is None else dict(zip(keys, detection, strict=True))
        steps = with_detection(steps, by_label)
    persons = column("demos_persons", lengths.size, "person", may_be_unobserved=False)
    # The constructor checks the weights and the persons.
    return Demonstrations(
        wrap(Demonstrations, steps),
        weights=arrays.get("demos_weights"),
        persons=None if persons is None else np.array(labels["person"])[persons],
    )


def _with_readings(steps: Steps, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> Steps:
    """Return the steps with the readings that were stored."""
    values: dict[str, Any] = {
        name: None if meta[name] is None else check(meta[name], name)
        for name, check in _READINGS_VALUES.items()
    }
    sizes = as_indices(arrays["readings_sizes"], "readings_sizes")
    check_shape(sizes, "readings_sizes", R=(steps.states.size + steps.n_trajectories,))
    limit = (
        len(steps.state_labels) if steps.state_labels else as_count(meta["n_states"], "n_states")
    )
    states = as_indices(arrays["readings_states"], "readings_states", limit)
    log_likelihoods = as_floats(arrays["readings_log_likelihoods"], "readings_log_likelihoods")
    check_shape(states, "readings_states", n=(int(sizes.sum()),))
    check_shape(log_likelihoods, "readings_log_likelihoods", n=states.shape)
    keys = np.sort(np.repeat(np.arange(sizes.size) * limit, sizes) + states)
    if (keys[1:] == keys[:-1]).any():
        raise ValueError("readings_states has the same state twice in one reading")
    if "fixes_noise" in meta:
        values["fixes"] = _checked_fixes(meta, arrays, sizes.size, states)
    readings = Readings(starts_of(sizes), states.astype(np.int32), log_likelihoods, **values)
    return replace(steps, readings=readings, first_readings=first_readings_of(steps.bounds))


def _checked_fixes(
    meta: dict[str, Any], arrays: dict[str, np.ndarray], n_readings: int, states: np.ndarray
) -> Fixes:
    """Return what was stored of GPS fixes, whose candidates are `states`."""
    n_states = as_count(meta["n_states"], "n_states")
    positions = as_weights(arrays["fixes_positions"], "fixes_positions", n=states.shape)
    gaps = as_weights(arrays["fixes_gaps"], "fixes_gaps", R5=(n_readings, 5))
    lengths = as_weights(arrays["fixes_lengths"], "fixes_lengths", S=(n_states,))
    if (positions > lengths[as_indices(states, "readings_states", n_states)]).any():
        raise ValueError("fixes_positions has a position beyond the end of its link")
    _, spreads, stopped, partial, limits = gaps[gaps.any(axis=1)].T
    if not ((spreads > 0) & (limits > 0) & (stopped + partial <= 1)).all():
        raise ValueError("fixes_gaps has a row that describes no distribution")
    return Fixes(positions, gaps, lengths, as_positive(meta["fixes_noise"], "fixes_noise"))
