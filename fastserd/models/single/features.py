"""Reward features, dense or sparse, of states or of states and actions."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.checks import Frozen, as_floats, as_labels, as_numbers
from ...problem.dynamics.transitions import as_entries
from ...problem.mdp.process import Process
from ..seam.parameters import Scales

# Beyond this, the squares of features overflow in the information matrix.
_LARGEST = 1e100


class Features(Frozen):
    """A matrix with a column for each feature, and a row for each state or each pair s * A + a."""

    given: Any  # in the MDP's order
    matrix: Any  # the same, less `offsets` and with a terminal state's actions averaged
    n_states: int
    rows_a_state: int
    count: int
    scales: Scales
    # Where nothing ends, a constant in the reward changes no choice, and only costs digits.
    level_free: bool
    offsets: np.ndarray  # what is so taken off each feature
    means: np.ndarray  # of what is left

    def __init__(self, features: Any, process: Process, believed: Process | None = None) -> None:
        features, n_states = _checked(features, process), process.n_states
        matrix = features if sp.issparse(features) else features.reshape(-1, features.shape[-1])
        rows_a_state = matrix.shape[0] // n_states
        if rows_a_state > 1 and process.ends:
            matrix = process.terminal_average @ matrix
        self._set(
            given=features, n_states=n_states, rows_a_state=rows_a_state, count=matrix.shape[1]
        )
        level_free = not any(_can_end(x) for x in (process, believed) if x)
        used = np.repeat(~(process.terminal & level_free), rows_a_state)
        if rows_a_state > 1:
            used &= process.allowed.reshape(-1)
        part = matrix if used.all() or not used.any() else matrix[used]
        low, high = (
            x.toarray().reshape(-1) if sp.issparse(x) else x
            for x in (part.min(axis=0), part.max(axis=0))
        )
        self._set(scales=scales_of(low, high, level_free))
        offsets = np.clip(0.0, low, high) * level_free
        means = (np.asarray(part.mean(axis=0)) - offsets) * level_free
        if offsets.any():
            shift = sp.csr_array(used[:, None] * 1.0) @ sp.csr_array(offsets[None])
            matrix = matrix - (shift if sp.issparse(matrix) else used[:, None] * offsets)
        self._set(matrix=matrix, level_free=level_free, offsets=offsets, means=means)

    def reward(self, weights: np.ndarray, *, centred: bool = False) -> np.ndarray:
        """(S, 1) or (S, A); if `centred`, less the level `offsets @ weights`."""
        with np.errstate(over="ignore", invalid="ignore"):  # the MDP names the state
            reward = (self.matrix @ weights).reshape(self.n_states, -1)
            return reward if centred or not self.offsets.any() else reward + self.offsets @ weights

    def pull_back(self, u: np.ndarray) -> np.ndarray:
        """Σ u(s, a) f(s, a), (d,), for the u of a likelihood.

        Where the level is free u sums to zero, but for the solver's error. Taking that out keeps
        features that add up to a constant from seeming to have a slope.
        """
        flat = u.reshape(-1) if self.rows_a_state > 1 else np.einsum("sa->s", u)
        return flat @ self.matrix - flat.sum() * self.means

    def at(self, states: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Some features of some states, (n, 1 or A, len(columns))."""
        rows = states[:, None] * self.rows_a_state + np.arange(self.rows_a_state)
        part = self.matrix[rows.reshape(-1)][:, columns]
        return (part.toarray() if sp.issparse(part) else part).reshape(*rows.shape, columns.size)

    def of_pairs(self, pairs: np.ndarray, n_actions: int) -> sp.csr_array:
        """The features of the pairs numbered s * A + a."""
        return sp.csr_array(self.matrix[pairs if self.rows_a_state > 1 else pairs // n_actions])

    def average(self, policy: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Σ_a π(s, a) f(s, a) of some features, (S, len(columns))."""
        part = self.matrix[:, columns]
        if self.rows_a_state > 1:
            pairs = np.arange(policy.size + 1)
            part = sp.csr_array((policy.reshape(-1), pairs[:-1], pairs[:: policy.shape[1]])) @ part
        return part.toarray() if sp.issparse(part) else part


def scales_of(low: np.ndarray, high: np.ndarray, level_free: bool = False) -> Scales:
    """From each feature's least and greatest value. It refuses features of absurd size."""
    largest = np.where((low < 0) | (high > 0), np.maximum(-low, high), 1.0)
    if not 1 / _LARGEST < largest.min() <= largest.max() < _LARGEST:
        i = int(np.argmax(np.abs(np.log(largest))))
        raise ValueError(
            f"features[..., {i}] has a largest size of {largest[i]:.3g}; rescale it to between "
            f"{1 / _LARGEST:g} and {_LARGEST:g}"
        )
    spans = Scales(low, high, largest, largest).ranges
    return Scales(low, high, spans, spans if level_free else largest)


def _can_end(process: Process) -> bool:
    """Whether there are goals, or a terminal state to which something leads."""
    reached = process.ends and process.terminal[process.layout.rows.successors].any()
    return process.goals is not None or bool(reached)


def _checked(features: Any, process: Process) -> Any:
    """A float64 copy, dense or CSR, in the MDP's order."""
    n_states, n_actions = process.n_states, process.n_actions
    shapes: list[tuple[int, ...]]
    if sp.issparse(features):
        shapes = [(n_states,), (n_states * n_actions,)]
        wanted = f"(S, d) = ({n_states}, d) or (S * A, d) = ({n_states * n_actions}, d)"
    else:
        features = _dense(features, process)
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
    for i in np.flatnonzero(~np.isfinite(entries.data))[:1]:
        as_floats(entries.data[i], f"features[{entries.row[i]}, {entries.col[i]}]")
    return sp.csr_array(entries)


def _dense(features: Any, process: Process) -> np.ndarray:
    """An action that is not allowed needs no features: they may be NaN, or have no row."""
    by_action = len(getattr(features, "shape", ())) == 3
    array = as_numbers(process.aligned(features, "features", by_action=by_action), "features")
    if process.restricted and array.ndim == 3 and array.shape[:2] == process.allowed.shape:
        array = np.where(process.allowed[:, :, None] | np.isfinite(array), array, 0.0)
    return as_floats(array, "features")


def named_columns(features: Any, names: Any) -> tuple[Any, Any]:
    """The features and their names. Those of a frame's columns stand in for names that are not
    given, and given names that are its columns in another order choose that order."""
    if hasattr(features, "dims") and hasattr(features, "get_index"):
        own = list(features.get_index(features.dims[-1]))
    else:
        own = list(getattr(features, "columns", ()))
    if not own or own in (list(range(len(own))), [f"column_{i}" for i in range(len(own))]):
        return features, names
    texts = list(map(str, own))
    for key in (key for key in own if str(key).lower() == "state"):
        column = np.asarray(features[key] if hasattr(features, "columns") else [0])
        rows = np.arange(column.size)
        if column.dtype.kind not in "biuf" or (
            (np.sort(column) == rows).all() and (column != rows).any()
        ):
            raise ValueError(
                f"features has a column {key!r} that names its rows. Make it the index (pandas), "
                "or put the rows in the MDP's order and drop it"
            )
    if names is None:
        for text in texts:
            if text.lower() in ("", "index", "state", "action") or text.startswith("Unnamed: "):
                warnings.warn(
                    f"features has a column {text!r}, which is taken as a feature; if it names or "
                    "counts the rows, make it the index or drop it",
                    stacklevel=3,
                )
        return features, texts if len(set(texts)) == len(texts) else None
    names = as_labels(names, "feature_names", len(own)) or ()
    if sorted(names) == sorted(texts) and list(names) != texts:
        order = [own[texts.index(name)] for name in names]
        labelled = hasattr(features, "dims")
        features = features.sel({features.dims[-1]: order}) if labelled else features[order]
    return features, names
