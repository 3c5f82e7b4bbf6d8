"""Reward features, dense or sparse, of states or of (state, action) pairs."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...files.tables.frame_types import column_labels, is_frame, is_xarray
from ...problem.checks import as_floats, as_labels, as_numbers
from ...problem.dynamics.layout import starts_of
from ...problem.dynamics.transitions import as_entries
from ...problem.mdp.process import Process
from ...problem.records import Frozen
from ..seam.parameters import Scales, huge_rows


class Features(Frozen):
    """A matrix with one column per feature, and one row per state or per pair s * A + a.

    If no trajectory can terminate, adding a constant to the reward changes no choice. A large
    constant then only costs digits in the values, so each feature is shifted towards zero.
    """

    given: Any  # as the user gave them, in the MDP's order
    matrix: Any  # `given` minus `offsets`, with the rows of a terminal state's actions averaged
    n_states: int
    rows_per_state: int  # 1 or A
    count: int  # the number of features, d
    scales: Scales
    shift_invariant: bool  # whether adding a constant to the reward changes no choice
    offsets: np.ndarray  # (d,): what was subtracted from each feature; zeros unless shift-invariant
    means: np.ndarray  # (d,): the column means of `matrix`; zeros unless shift-invariant

    def __init__(self, features: Any, process: Process, believed: Process | None = None) -> None:
        given = checked_features(features, process)
        matrix = given if sp.issparse(given) else given.reshape(-1, given.shape[-1])
        rows_per_state = matrix.shape[0] // process.n_states
        if rows_per_state > 1 and process.has_terminal:
            matrix = process.terminal_average @ matrix
        shift_invariant = not any(_can_terminate(x) for x in (process, believed) if x)

        # Terminal states that nothing leads to, and actions that are not allowed, play no role.
        used = np.repeat(~(process.terminal & shift_invariant), rows_per_state)
        if rows_per_state > 1:
            used &= process.allowed.reshape(-1)
        used_rows = matrix if used.all() or not used.any() else matrix[used]
        scales = Scales.of(used_rows, centred=shift_invariant)
        offsets = np.clip(0.0, scales.low, scales.high) * shift_invariant
        if scales.huge_signs.any():
            used_rows = used_rows[~huge_rows(used_rows, np.flatnonzero(scales.huge_signs))]
        means = (np.asarray(used_rows.mean(axis=0)) - offsets) * shift_invariant
        if offsets.any() and sp.issparse(matrix):
            matrix = matrix - sp.csr_array(used[:, None] * 1.0) @ sp.csr_array(offsets[None])
        elif offsets.any():
            matrix = matrix - used[:, None] * offsets
        self._set(
            given=given,
            matrix=matrix,
            n_states=process.n_states,
            rows_per_state=rows_per_state,
            count=matrix.shape[1],
            scales=scales,
            shift_invariant=shift_invariant,
            offsets=offsets,
            means=means,
        )

    def reward(self, weights: np.ndarray, *, centred: bool = False) -> np.ndarray:
        """Return the reward, (S, 1) or (S, A). If `centred`, it lacks `offsets @ weights`."""
        with np.errstate(over="ignore", invalid="ignore"):  # the MDP checks it, and names the state
            reward = (self.matrix @ weights).reshape(self.n_states, -1)
            return reward if centred or not self.offsets.any() else reward + self.offsets @ weights

    def pull_back(self, reward_gradient: np.ndarray) -> np.ndarray:
        """Apply the chain rule from the reward's gradient, (S, A), to the weights' gradient, (d,).

        If the model is shift-invariant, `reward_gradient` sums to zero but for the solver's error.
        That error is removed, or features that add up to a constant would seem to have a gradient.
        """
        if self.rows_per_state > 1:
            flat = reward_gradient.reshape(-1)
        else:
            flat = np.einsum("sa->s", reward_gradient)
        return flat @ self.matrix - flat.sum() * self.means

    def at(self, states: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return features of the given states, (len(states), rows_per_state, len(columns))."""
        rows = states[:, None] * self.rows_per_state + np.arange(self.rows_per_state)
        part = self.matrix[rows.reshape(-1)][:, columns]
        return (part.toarray() if sp.issparse(part) else part).reshape(*rows.shape, columns.size)

    def of_pairs(self, pairs: np.ndarray, n_actions: int) -> sp.csr_array:
        """Return the features of the pairs numbered s * A + a."""
        return sp.csr_array(self.matrix[pairs if self.rows_per_state > 1 else pairs // n_actions])

    def average(self, policy: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return Σ_a π(s, a) f(s, a) for the given features, (S, len(columns))."""
        part = self.matrix[:, columns]
        if self.rows_per_state > 1:
            pairs = np.arange(policy.size + 1)
            part = sp.csr_array((policy.reshape(-1), pairs[:-1], pairs[:: policy.shape[1]])) @ part
        return part.toarray() if sp.issparse(part) else part


def rewarded_actions(allowed: np.ndarray) -> np.ndarray:
    """Return the mask (S, A) of the actions whose mean reward is a state's terminal reward.

    They are the allowed actions, or all actions in a state that has no allowed one.
    """
    return allowed | ~allowed.any(axis=1, keepdims=True)


def terminal_reward_map(allowed: np.ndarray) -> sp.csr_array:
    """Return the (S, S * A) matrix that maps flat rewards to each state's terminal reward."""
    rewarded = rewarded_actions(allowed)
    counts = rewarded.sum(axis=1)
    entries = np.repeat(1 / counts, counts), np.flatnonzero(rewarded), starts_of(counts)
    return sp.csr_array(entries, shape=(len(allowed), allowed.size))


def _can_terminate(process: Process) -> bool:
    """Return whether there are goals, or a terminal state to which some action leads."""
    reached = process.has_terminal and process.terminal[process.layout.rows.successors].any()
    return process.goals is not None or bool(reached)


def checked_features(features: Any, process: Process) -> Any:
    """Return a checked float64 copy of a user's features, dense or CSR, in the MDP's order."""
    n_states, n_actions = process.n_states, process.n_actions
    shapes: list[tuple[int, ...]]
    if sp.issparse(features):
        shapes = [(n_states,), (n_states * n_actions,)]
        wanted = f"(S, d) = ({n_states}, d) or (S * A, d) = ({n_states * n_actions}, d)"
    else:
        features = _as_dense(features, process)
        shapes = [(n_states,), (n_states, n_actions)]
        wanted = f"(S, d) = ({n_states}, d) or (S, A, d) = ({n_states}, {n_actions}, d)"
    if features.shape[:-1] not in shapes or not features.shape[-1]:
        if features.shape[:-1] == (n_states, n_actions, n_states):
            wanted += (
                ". For features of the outcome, take the expectation under the dynamics p "
                '(S, A, S): np.einsum("sat,satd->sad", p, features)'
            )
        raise ValueError(f"features has shape {features.shape}; with d >= 1 it must be {wanted}")
    if not sp.issparse(features):
        return features
    entries = as_entries(features, "features")
    finite = np.isfinite(entries.data)
    if not finite.all():
        i = np.argmin(finite)
        as_floats(entries.data[i], f"features[{entries.row[i]}, {entries.col[i]}]")  # raises
    return sp.csr_array(entries)


def _as_dense(features: Any, process: Process) -> np.ndarray:
    """Return dense features as floats. Those of a forbidden action may be NaN or have no row."""
    by_action = len(getattr(features, "shape", ())) == 3
    array = as_numbers(process.aligned(features, "features", by_action=by_action), "features")
    if process.restricted and array.ndim == 3 and array.shape[:2] == process.allowed.shape:
        array = np.where(process.allowed[:, :, None] | np.isfinite(array), array, 0.0)
    return as_floats(array, "features")


def named_columns(features: Any, names: Any) -> tuple[Any, Any]:
    """Return the features and their names, taking account of a data frame's column names.

    Without `names`, the columns give them. If `names` are the frame's columns in another order,
    the columns are put in that order.
    """
    columns = column_labels(features)
    if not columns:
        return features, names
    _refuse_state_column(features, columns)
    texts = list(map(str, columns))
    if names is None:
        for text in texts:
            if text.lower() in ("", "index", "state", "action") or text.startswith("Unnamed: "):
                warnings.warn(
                    f"features has a column {text!r}, which is taken as a feature; if it names or "
                    "counts the rows, make it the index or drop it",
                    stacklevel=3,
                )
        return features, texts if len(set(texts)) == len(texts) else None
    names = as_labels(names, "feature_names", len(columns)) or ()
    if sorted(names) == sorted(texts) and list(names) != texts:
        order = [columns[texts.index(name)] for name in names]
        features = (
            features.sel({features.dims[-1]: order}) if is_xarray(features) else features[order]
        )
    return features, names


def _refuse_state_column(features: Any, columns: list[Any]) -> None:
    """Raise if a column called "state" holds labels or shuffled row numbers, and so no feature."""
    for key in columns:
        if str(key).lower() != "state" or not is_frame(features):
            continue
        column = np.asarray(features[key])
        rows = np.arange(column.size)
        is_text = column.dtype.kind not in "biuf"
        if is_text or ((np.sort(column) == rows).all() and (column != rows).any()):
            raise ValueError(
                f"features has a column {key!r} that names its rows. Make it the index (pandas), "
                "or put the rows in the MDP's order and drop it"
            )
