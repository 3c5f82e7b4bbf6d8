"""Dynamics from another library's dense (S, A, S) array, with its probabilities unchanged.

The imitation adapter converts such an array on every call, so the conversion has to be fast.
"""

from typing import Any

import numpy as np

from ..kernels.structure.dense import nonzero_indices, summarise_rows
from ..problem.checks import SUM_TOLERANCE, as_numbers, check_entries, first_index
from ..problem.dynamics.layout import Layout, Tabular, starts_of
from ..problem.dynamics.transitions import Leaking, Transitions
from ..problem.records import wrap

# Above this fraction of nonzeros, vectorised passes over all entries are faster than sparse ones.
_DENSE_FILL = 0.12
# Kernels are faster when all actions of a state share one list of successors. That takes padding
# with zeros, which may increase the number of entries by up to this factor.
_MAX_PADDING = 1.5


def dense_layout(n_states: int, n_actions: int) -> Layout:
    """Return the layout of a flattened (S, A, S) array, in which every state is a successor."""
    check_entries(n_states * n_actions * n_states, "probabilities")
    successors = np.tile(np.arange(n_states, dtype=np.uint32), n_states)
    offsets = n_states * np.arange(n_states * n_actions).reshape(n_states, n_actions)
    return Layout(np.full(n_states, n_states), successors, offsets, True)


def borrow_dense(p: Any, name: str) -> Transitions:
    """Return dynamics for `p`, (S, A, S), that are valid only as long as `p` does not change.

    An array that is mostly full is not copied if its type and order allow that. Rows are not
    renormalised, because float32 rows would then give other results than the array's owner gets. A
    row may sum to less than 1, and the episode terminates with the missing probability.
    """
    array = as_numbers(p, name)
    if array.ndim != 3 or not array.size or array.shape[0] != array.shape[2]:
        raise ValueError(f"{name} has shape {array.shape}; it must be (S, A, S)")
    n_states, n_actions, _ = array.shape
    dtype = np.float32 if array.dtype == np.float32 else np.float64
    matrix = np.ascontiguousarray(array, dtype).reshape(-1, n_states)
    masks, lengths, sums = summarise_rows(matrix)
    if not sums.max() <= 1 + SUM_TOLERANCE:
        (row,) = first_index(~(sums <= 1 + SUM_TOLERANCE))
        state, action = divmod(row, n_actions)
        subject = f"in {name}, the probabilities of state {state}, action {action}"
        if np.isnan(sums[row]):
            raise ValueError(f"{subject} include {matrix[row].min()}; they must be from 0 to 1")
        raise ValueError(f"{subject} sum to {sums[row]:.8g}, which is more than 1")
    if lengths.sum() > _DENSE_FILL * matrix.size:
        layout, probabilities = dense_layout(n_states, n_actions), matrix.reshape(-1)
    else:
        layout, probabilities = _compress(matrix.reshape(array.shape), masks, lengths)
    return wrap(Leaking, Tabular(layout, probabilities.astype(np.float64, copy=False)))


def _compress(p: np.ndarray, masks: np.ndarray, lengths: np.ndarray) -> tuple[Layout, np.ndarray]:
    """Return a sparse layout for `p`, (S, A, S), and the flat array of its probabilities.

    For each of the S * A rows, `masks` has a bit set for every nonzero, and `lengths` counts them.
    """
    n_states, n_actions, _ = p.shape
    states, successors = nonzero_indices(
        np.bitwise_or.reduce(masks.reshape(n_states, n_actions, -1), 1)
    )
    if n_actions * successors.size > _MAX_PADDING * lengths.sum():
        pairs, successors = nonzero_indices(masks)
        offsets = starts_of(lengths)[:-1].reshape(n_states, n_actions)
        probabilities = p.reshape(-1, n_states)[pairs, successors]
        return Layout(lengths, successors, offsets, True), probabilities
    # The actions share their successors. All probabilities of action 0 come first, and so on.
    lengths = np.bincount(states, minlength=n_states)
    actions = np.arange(n_actions)
    offsets = starts_of(lengths)[:-1, None] + successors.size * actions
    probabilities = p.reshape(-1)[(states * n_actions + actions[:, None]) * n_states + successors]
    return Layout(lengths, successors, offsets, True), probabilities.reshape(-1)
