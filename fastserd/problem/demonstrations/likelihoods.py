"""Reads what a user says about hidden states: likelihoods of readings, and detection."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...files.tables.frame_types import column_labels, is_default_index, is_frame, is_keyed
from ..checks import as_floats, as_labels, as_numbers
from ..dynamics.layout import starts_of
from .lists import read_actions
from .readings import Detection, Readings
from .steps import UNOBSERVED, Labels, Steps, first_readings_of


def read_likelihoods(likelihoods: Any, actions: Any) -> Steps:
    """Read one array (steps + 1, S) per trajectory, and the actions of each."""
    is_one_array = getattr(likelihoods, "ndim", 1) == 2 or is_frame(likelihoods)
    is_list = isinstance(likelihoods, Iterable) and not isinstance(likelihoods, str | Mapping)
    if is_one_array or not is_list:
        raise TypeError(
            "likelihoods must be a list with one array (steps + 1, S) for each trajectory, not "
            f"{type(likelihoods).__name__}; put a single array in a list"
        )
    given = list(likelihoods)
    if not given:
        raise ValueError("there are no trajectories")
    matrices = [_as_matrix(one, f"likelihoods[{i}]") for i, one in enumerate(given)]
    n_states, labels = matrices[0].shape[1], _labels_of(given[0])
    for i, matrix in enumerate(matrices):
        if matrix.shape[1] != n_states or _labels_of(given[i]) != labels:
            raise ValueError(
                f"likelihoods[{i}] has other columns than likelihoods[0]; each must have one for "
                "each state, in the same order"
            )
    lengths = np.array([matrix.shape[0] - 1 for matrix in matrices])
    starts = starts_of(np.concatenate([np.diff(matrix.indptr) for matrix in matrices]))
    states = np.concatenate([matrix.indices for matrix in matrices], dtype=np.int32)
    log_likelihoods = np.log(np.concatenate([matrix.data for matrix in matrices]))
    readings = Readings(starts, states, log_likelihoods, n_states)
    if labels is None:  # Labelled columns need not cover all states.
        readings = _without_rows_of_ones(readings)
    taken, action_labels = read_actions(actions, lengths)
    steps = steps_of_readings(readings, lengths, taken)
    return replace(steps, state_labels=labels, action_labels=action_labels)


def steps_of_readings(
    readings: Readings, lengths: np.ndarray, actions: np.ndarray | None = None
) -> Steps:
    """Return trajectories with these numbers of steps, which have the readings one after another.

    Each has one more reading than steps, even if it has no step.
    """
    bounds, states = starts_of(lengths), readings.certain_states()
    before = np.arange(bounds[-1]) + np.repeat(np.arange(lengths.size), lengths)
    return Steps(
        states=states[before],
        actions=np.full(before.size, UNOBSERVED) if actions is None else actions,
        next_states=states[before + 1],
        bounds=bounds,
        readings=readings,
        first_readings=first_readings_of(bounds),
    )


def _as_matrix(given: Any, name: str) -> sp.csr_array:
    """Check one trajectory's likelihoods, and return them without their zeros."""
    values: Any = given if sp.issparse(given) else as_numbers(given, name)
    if values.ndim != 2 or values.shape[0] < 2:
        raise ValueError(
            f"{name} has shape {values.shape}; it must be (steps + 1, S), with at least one step"
        )
    as_numbers(values.tocsr().data if sp.issparse(values) else values, name)
    matrix = sp.csr_array(values, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    invalid = ~((matrix.data > 0) & (matrix.data < np.inf))
    if invalid.any():
        entry = invalid.argmax()
        row = np.searchsorted(matrix.indptr, entry, "right") - 1
        raise ValueError(
            f"{name}[{row}, {matrix.indices[entry]}] is {matrix.data[entry]:g}; a likelihood must "
            "be finite and 0 or more. For logarithms, pass their np.exp"
        )
    if not np.diff(matrix.indptr).all():
        raise ValueError(
            f"row {np.diff(matrix.indptr).argmin()} of {name} is all zeros, so no state explains "
            "that reading; for a state that was not seen, give a row of ones"
        )
    return matrix


def _labels_of(given: Any) -> Labels:
    """Return the states that a data frame's columns name, or None if they are positions."""
    if not (names := column_labels(given)):
        return None
    return as_labels(names, "the columns of likelihoods", len(names))


def _without_rows_of_ones(readings: Readings) -> Readings:
    """Return the readings with no candidates in place of each row of ones."""
    says_something = np.logical_or.reduceat(readings.log_likelihoods != 0, readings.starts[:-1])
    kept = says_something | (readings.sizes < readings.n_states) | (readings.n_states == 1)
    if kept.all():
        return readings
    return replace(readings.take(np.flatnonzero(kept)), starts=starts_of(readings.sizes * kept))


def with_detection(steps: Steps, detection: Any) -> Steps:
    """Return `steps` with the user's probabilities of detection. For None, it keeps its own."""
    if detection is None:
        return steps
    if steps.readings is not None and steps.readings.fixes is not None:
        raise ValueError("GPS trips take no detection: the spacing of their fixes has that role")
    labels = None
    if is_keyed(detection) and not is_default_index(keys := detection.keys()):
        labels = as_labels(keys, "the keys of detection", len(keys))
        detection = [detection[key] for key in list(keys)]
    probabilities = np.atleast_1d(as_floats(detection, "detection"))
    if probabilities.ndim != 1 or not probabilities.size:
        raise ValueError(f"detection has shape {probabilities.shape}; it must be a number or (S,)")
    invalid = (probabilities < 0) | (probabilities > 1)
    if invalid.any() or not probabilities.any():
        raise ValueError(
            f"detection has the value {probabilities[invalid.argmax()]:g}; it is a probability, "
            "from 0 to 1, and must be positive for some state"
        )
    if probabilities.tolist() == [1] and labels is None:
        return replace(steps, detection=None)
    return replace(steps, detection=Detection(probabilities, labels))
