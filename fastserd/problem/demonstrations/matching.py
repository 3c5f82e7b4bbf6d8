"""Translates demonstrations into the numbering of a problem.

Demonstrations are read without knowing the problem, so they number their labels in their own way.
`match_steps` gives the problem's numbers of their states and actions, and `match_goals` the codes
of their goals (see `mdp/goals.py`).
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..labels import NOT_FOUND, Axis
from ..mdp.goals import Goals
from ..mdp.moves import regions_of
from .readings import Detection, Readings
from .steps import UNOBSERVED, Labels, Steps, TrajectoryError


def with_id_labels(steps: Steps, states: Axis) -> Steps:
    """Return `steps` with its numbers of states and goals turned into labels, if `states.ids`.

    Call this before matching: ids such as OpenStreetMap's look like numbers when they are read.
    """
    if not states.ids or steps.hypothetical:
        return steps
    # The columns of likelihoods are positions, even where the problem's states have ids.
    if steps.state_labels is None and steps.readings is None:
        (sources, targets, ends), labels = _as_labels(
            steps.states, steps.next_states, steps.trip_ends
        )
        steps = replace(
            steps, states=sources, next_states=targets, trip_ends=ends, state_labels=labels
        )
    if steps.goals is not None and steps.goal_labels is None:
        (goals,), labels = _as_labels(steps.goals)
        steps = replace(steps, goals=goals, goal_labels=labels)
    return steps


def _as_labels(*columns: np.ndarray | None) -> tuple[list[Any], tuple[str, ...]]:
    """Return columns of numbers as indices into a list of labels, and that list.

    A column that is None stays None, and `UNOBSERVED` stays as it is.
    """
    values = np.unique(np.concatenate([[UNOBSERVED], *(x for x in columns if x is not None)]))
    indices = [None if x is None else np.searchsorted(values, x) - 1 for x in columns]
    return indices, tuple(map(str, values[1:].tolist()))


def match_steps(
    steps: Steps, states: Axis, actions: Axis
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the state, the action and the next state of each step, in the problem's numbering.

    Raises `TrajectoryError` for a state or an action that the problem does not have. What was not
    observed stays `UNOBSERVED`.
    """
    if steps.hypothetical:
        return steps.states, steps.actions, steps.next_states
    n_columns = None if steps.readings is None or steps.state_labels else steps.readings.n_states
    if n_columns not in (None, states.size):
        raise ValueError(
            f"the readings are for {n_columns:,} states, and the model has {states.size:,}. If its "
            "states remember, pass memory.demonstrations(demos)"
        )

    def match(what: str, given: np.ndarray, labels: Labels, axis: Axis) -> np.ndarray:
        if axis is actions and axis.ids and labels is None:
            (given,), labels = _as_labels(given)
        are_columns = axis is states and n_columns is not None  # They can only be positions.
        numbers = given if are_columns else _renumber(given, labels, axis, f"{axis.kind}s")
        if numbers.size and numbers.max() >= axis.size:
            raise TrajectoryError(
                steps,
                np.flatnonzero(numbers >= axis.size),
                lambda step: f": the {what} {_describe_unknown(given[step], labels, axis)}",
            )
        return numbers

    return (
        match("state", steps.states, steps.state_labels, states),
        match("action", steps.actions, steps.action_labels, actions),
        match("next state", steps.next_states, steps.state_labels, states),
    )


def match_readings(steps: Steps, states: Axis) -> Readings:
    """Return `steps.own_readings()` in the problem's numbering, once `match_steps` has passed."""
    readings, labels = steps.own_readings(), steps.state_labels
    if labels is None:
        return readings
    of_labels = _renumber(np.arange(len(labels)), labels, states, "states")
    repeated = np.bincount(of_labels)[: states.size] > 1
    if steps.readings is not None and repeated.any():
        raise ValueError(f"two columns of the likelihoods name {states.name(repeated.argmax())}")
    numbers = of_labels[readings.states]
    if numbers.max(initial=0) >= states.size:
        unknown = _describe_unknown(readings.states[numbers.argmax()], labels, states)
        raise ValueError(f"among the readings, a state {unknown}")
    return replace(readings, states=numbers.astype(np.int32))


def match_detection(detection: Detection, states: Axis) -> np.ndarray:
    """Return the probability of detection in each of the problem's states, (S,)."""
    probabilities, labels = detection
    if labels is not None:
        probabilities = _detection_by_label(probabilities, labels, states)
    elif probabilities.size not in (1, states.size):
        raise ValueError(
            f"detection has {probabilities.size:,} entries, and the model has {states.size:,} "
            "states; give one number, or one for each state"
        )
    return np.broadcast_to(probabilities, states.size)


def _detection_by_label(values: np.ndarray, labels: tuple[str, ...], states: Axis) -> np.ndarray:
    """Return the probabilities of detection that are given by label, in the order of `states`."""
    numbers = _renumber(np.arange(len(labels)), labels, states, "states")
    if numbers.max() >= states.size:
        raise ValueError(f"a key of detection {states.describe_unknown(labels[numbers.argmax()])}")
    aligned = np.full(states.size, np.nan)
    aligned[numbers] = values
    if np.isnan(aligned).any():
        raise ValueError(f"detection has no entry for {states.name(np.isnan(aligned).argmax())}")
    return aligned


def match_goals(steps: Steps, states: Axis, goals: Goals) -> np.ndarray:
    """Return the code of each trajectory's goal, or `UNOBSERVED` if the trajectory has no step.

    A trajectory that was given no goal has the last state of its trip as its goal. If the problem
    has named regions, its goal is the region that holds this state. If that state is hidden, the
    goal is `UNOBSERVED` too.
    """
    if steps.hypothetical and steps.goals is not None:
        return steps.goals
    has_steps = steps.lengths > 0
    if steps.goals is None:
        codes = np.full(steps.n_trajectories, UNOBSERVED)
    else:
        given = np.where(has_steps, steps.goals, UNOBSERVED)
        codes = _match_given_goals(steps, given, states, goals)
    missing = np.flatnonzero((codes == UNOBSERVED) & (steps.ends != UNOBSERVED) & has_steps)
    if not missing.size:
        return codes
    single_steps = not steps.timed and steps.trip_ends is None and steps.lengths.max() == 1
    if single_steps and missing.size > 1:
        raise ValueError(
            "these steps belong to no trajectory, so none tells where its trip ends; give their "
            "episodes or their goals"
        )
    ends = steps.ends[missing]
    if steps.readings is None or steps.state_labels:
        ends = _renumber(ends, steps.state_labels, states, "states")
    if ends.max() >= states.size:
        labels = steps.state_labels
        raise _rejection(
            steps,
            missing[ends >= states.size],
            lambda i: f"the trip's last state {_describe_unknown(steps.ends[i], labels, states)}",
        )
    codes[missing] = _regions_holding(steps, missing, ends, states, goals) if goals.names else ends
    return codes


def _match_given_goals(steps: Steps, given: np.ndarray, states: Axis, goals: Goals) -> np.ndarray:
    """Return the codes of the `given` goals. A region's name takes precedence over a state."""
    labels = steps.goal_labels
    is_given = given != UNOBSERVED
    distinct, inverse = np.unique(given[is_given], return_inverse=True)
    names = [labels[goal] if labels else goal for goal in distinct.tolist()]
    region_codes = np.full(given.size, NOT_FOUND)
    region_codes[is_given] = goals.codes_by_name(names, states)[inverse]
    others = np.where(region_codes == NOT_FOUND, given, UNOBSERVED)
    state_codes = _renumber(others, labels, states, "goals")
    if state_codes.max() >= states.size:
        known = f"; its regions are {goals.list_names()}" if goals.names else ""
        raise _rejection(
            steps,
            np.flatnonzero(state_codes >= states.size),
            lambda i: f"the goal {_describe_unknown(given[i], labels, states)}{known}",
        )
    return np.maximum(state_codes, region_codes)


def _regions_holding(
    steps: Steps, trajectories: np.ndarray, ends: np.ndarray, states: Axis, goals: Goals
) -> np.ndarray:
    """Return the code of the one region that holds each of `ends`, where `trajectories` end."""
    regions = regions_of(goals.regions)
    region, members = regions.members(np.arange(regions.size))
    unclear = np.bincount(members, minlength=states.size)[ends] != 1
    if unclear.any():

        def explain(trajectory: int) -> str:
            end = ends[np.searchsorted(trajectories, trajectory)]
            names = " and ".join(repr(goals.names[x]) for x in region[members == end])
            return (
                f"the trip ends in {states.name(end)}, which lies in "
                f"{names or 'no region of the MDP'}; give the demonstrations their goals"
            )

        raise _rejection(steps, trajectories[unclear], explain)
    region_of_state = np.zeros(states.size, int)
    region_of_state[members] = region
    return states.size + region_of_state[ends]


def _renumber(given: np.ndarray, labels: Labels, axis: Axis, what: str) -> np.ndarray:
    """Translate numbers of the demonstrations, which index `labels` if there are any, to `axis`.

    The result is `axis.size` or more for what the axis does not have. `UNOBSERVED` is kept.
    """
    if labels is not None:
        found = axis.by_label(labels, or_numbers=True)
        if (found == NOT_FOUND).any() and axis.labels:
            found = np.where(found == NOT_FOUND, axis.by_label(map(_other_spelling, labels)), found)
        # UNOBSERVED is -1, so it picks the appended entry.
        return np.append(np.where(found == NOT_FOUND, axis.size, found), UNOBSERVED)[given]
    if (given != UNOBSERVED).any() and any(
        label.isdecimal() and label != str(i) for i, label in enumerate(axis.labels or ())
    ):
        warnings.warn(
            f"the MDP's {axis.kind}_labels look like numbers, and the demonstrations' {what} are "
            "taken as positions among them; to match them by label, read with labels=True",
            stacklevel=2,
        )
    return given


def _other_spelling(label: str) -> str:
    """Return "-5" for "-5.0" and the reverse. A table's signed ids are labels in either form."""
    whole = label.removesuffix(".0")
    if not whole.removeprefix("-").isdecimal():
        return label
    return f"{label}.0" if whole == label else whole


def _describe_unknown(given: int, labels: Labels, axis: Axis) -> str:
    """Return the end of the error message for an entry that `_renumber` did not find."""
    if labels is None:
        return f"is {given}; the MDP has {axis.kind}s 0 to {axis.size - 1}"
    return axis.describe_unknown(labels[given])


def _rejection(
    steps: Steps, trajectories: np.ndarray, explain: Callable[[int], str]
) -> TrajectoryError:
    """Return the error for some trajectories, which names the last step of each."""
    last_steps = steps.bounds[trajectories + 1] - 1
    return TrajectoryError(
        steps, last_steps, lambda step: f": {explain(int(steps.trajectory_of(step)))}"
    )
