"""Dense arrays of probabilities, taken up with their numbers kept as they are."""

from typing import Any

import numpy as np

from ..kernels.structure.dense import marked, survey
from ..problem.checks import SUM_TOLERANCE, as_numbers, check_entries, first_place
from ..problem.dynamics.layout import Layout, Tabular, starts_of
from ..problem.dynamics.transitions import Leaking, Transitions
from ..problem.records import wrap

# Above this share of nonzeros, vectorised passes over every entry beat following indices.
_DENSE_FILL = 0.12
# Kernels are faster when a state's actions share one list of successors, which is worth some zeros.
_PADDING = 1.5


def dense_layout(n_states: int, n_actions: int) -> Layout:
    """The layout of a flattened (S, A, S) array."""
    check_entries(n_states * n_actions * n_states, "probabilities")
    successors = np.tile(np.arange(n_states, dtype=np.uint32), n_states)
    offsets = n_states * np.arange(n_states * n_actions).reshape(n_states, n_actions)
    return Layout(np.full(n_states, n_states), successors, offsets, True)


def borrow_dense(p: Any, name: str) -> Transitions:
    """Dynamics for the length of one call: a full (S, A, S) array is used where it lies.

    Nothing is renormalised, since float32 rows would then give other numbers than the array's
    owner gets. A row may sum to less than 1; what is missing ends the episode.
    """
    array = as_numbers(p, name)
    if array.ndim != 3 or not array.size or array.shape[0] != array.shape[2]:
        raise ValueError(f"{name} has shape {array.shape}; it must be (S, A, S)")
    n_states, n_actions, _ = array.shape
    dtype = np.float32 if array.dtype == np.float32 else np.float64
    matrix = np.ascontiguousarray(array, dtype).reshape(-1, n_states)
    masks, lengths, sums = survey(matrix)
    if not sums.max() <= 1 + SUM_TOLERANCE:
        (row,) = first_place(~(sums <= 1 + SUM_TOLERANCE))
        state, action = divmod(row, n_actions)
        place = f"in {name}, the probabilities of state {state}, action {action}"
        if np.isnan(sums[row]):
            raise ValueError(f"{place} include {matrix[row].min()}; they must be from 0 to 1")
        raise ValueError(f"{place} sum to {sums[row]:.8g}, which is more than 1")
    if lengths.sum() > _DENSE_FILL * matrix.size:
        layout, table = dense_layout(n_states, n_actions), matrix.reshape(-1)
    else:
        layout, table = _compress(matrix.reshape(array.shape), masks, lengths)
    return wrap(Leaking, Tabular(layout, table.astype(np.float64, copy=False)))


def _compress(p: np.ndarray, masks: np.ndarray, lengths: np.ndarray) -> tuple[Layout, np.ndarray]:
    n_states, n_actions, _ = p.shape
    states, successors = marked(np.bitwise_or.reduce(masks.reshape(n_states, n_actions, -1), 1))
    if n_actions * successors.size > _PADDING * lengths.sum():
        pairs, successors = marked(masks)
        offsets = starts_of(lengths)[:-1].reshape(n_states, n_actions)
        return Layout(lengths, successors, offsets, True), p.reshape(-1, n_states)[
            pairs, successors
        ]
    # The table holds one action after another.
    lengths, actions = np.bincount(states, minlength=n_states), np.arange(n_actions)
    offsets = starts_of(lengths)[:-1, None] + successors.size * actions
    table = p.reshape(-1)[(states * n_actions + actions[:, None]) * n_states + successors]
    return Layout(lengths, successors, offsets, True), table.reshape(-1)
