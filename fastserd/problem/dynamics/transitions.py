"""`Transitions`, known dynamics that are stored as a sparse (S * A, S) matrix."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...files.memory import require_memory
from ..checks import (
    SUM_TOLERANCE,
    as_floats,
    as_indices,
    as_numbers,
    check_choice,
    check_entries,
    check_shape,
)
from ..records import Wrapper, wrap
from .layout import Layout, Tabular

_AXIS_ORDERS = tuple(map("".join, itertools.permutations("sat")))


class Transitions(Wrapper[Tabular]):
    """Known dynamics P(s'|s, a), kept sparse. Make one with a `from_` method.

    Each row must sum to 1 within 1e-5 and is renormalised; entries that repeat are added.
    A row that is never used, of a terminal state or an action that is not allowed, may be zero.

    Examples
    --------
    >>> import fastserd as fs
    >>> fs.Transitions.from_dense([[[1, 0], [0.5, 0.5]], [[0, 1], [1, 0]]])
    Transitions(2 states, 2 actions, 5 entries)
    """

    def __init__(self, *arguments: Any) -> None:
        raise TypeError("make Transitions with from_dense, from_sparse or from_neighbours")

    @property
    def n_states(self) -> int:
        """The number of states, S."""
        return self._record.layout.n_states

    @property
    def n_actions(self) -> int:
        """The number of actions, A."""
        return self._record.layout.n_actions

    @classmethod
    def from_dense(cls, p: ArrayLike, axes: str = "sat") -> "Transitions":
        """Make dynamics from a three-dimensional array of probabilities.

        Parameters
        ----------
        p : array_like
        axes : str
            The order of p's axes: `s` state, `a` action, `t` next state.

        Examples
        --------
        >>> import fastserd as fs
        >>> stay, swap = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
        >>> fs.Transitions.from_dense([stay, swap, swap], axes="ast")
        Transitions(2 states, 3 actions, 6 entries)
        """
        check_choice(axes, "axes", _AXIS_ORDERS)
        given = as_numbers(p, "p")
        if given.ndim != 3 or not given.size:
            raise ValueError(f"p has shape {given.shape}; it must have three axes, none empty")
        array = _as_sat(given, axes)
        n_states, n_actions, n_next = array.shape
        try:
            if n_states != n_next:
                raise ValueError(
                    f"p has shape {given.shape}, which with axes={axes!r} is {n_states} states "
                    f"and {n_next} next states"
                )
            flat = np.flatnonzero(array != 0)
            indptr = np.searchsorted(flat, np.arange(n_states * n_actions + 1) * n_states)
            data = array.reshape(-1)[flat] if array.flags.c_contiguous else array.flat[flat]
            return _from_csr(indptr, flat % n_states, np.asarray(data, float), n_states)
        except ValueError as error:
            others = [
                f"axes={x!r}"
                for x in _AXIS_ORDERS
                if x != axes and _is_stochastic(_as_sat(given, x))
            ]
            hint = f"; the array would be valid with {' or '.join(others)}" if others else ""
            raise ValueError(f"{error}{hint}") from None

    @classmethod
    def from_sparse(cls, m: Any) -> "Transitions":
        """Make dynamics from SciPy sparse matrices.

        Parameters
        ----------
        m : sparse (S * A, S) with row s * A + a, or a list of A sparse (S, S)

        Examples
        --------
        >>> import scipy.sparse as sp
        >>> import fastserd as fs
        >>> fs.Transitions.from_sparse([sp.identity(3), sp.identity(3)])
        Transitions(3 states, 2 actions, 6 entries)
        """
        parts = [m] if sp.issparse(m) else m
        if not isinstance(parts, list | tuple | np.ndarray) or not all(map(sp.issparse, parts)):
            raise TypeError("m must be a SciPy sparse matrix or a list of them; see from_dense")
        shapes = [part.shape for part in parts]
        if not shapes or len(shapes[0]) != 2 or 0 in shapes[0]:
            raise ValueError("m must have two axes, with at least one state and one action")
        n_rows, n_states = shapes[0]
        if sp.issparse(m) and n_rows % n_states:
            raise ValueError(f"m has shape {m.shape}; it must be (S * A, S), with row s * A + a")
        if not sp.issparse(m):
            for action, part in enumerate(parts):
                check_shape(part, f"m[{action}]", SS=(n_states, n_states))
        check_entries(n_rows * len(parts), "state-action pairs")
        require_memory(40 * n_rows * len(parts), f"m, of shape {shapes[0]},", "Use fewer states.")
        entries = [as_entries(part, "m") for part in parts]
        rows = [e.row.astype(np.int64) * len(parts) + a for a, e in enumerate(entries)]
        return from_entries(
            np.concatenate(rows),
            np.concatenate([e.col for e in entries]),
            np.concatenate([e.data for e in entries]),
            (n_rows * len(parts), n_states),
        )

    @classmethod
    def from_neighbours(cls, next_states: ArrayLike, probabilities: ArrayLike) -> "Transitions":
        """Make dynamics from a list of successors for each state, or for each state and action.

        Parameters
        ----------
        next_states : array_like of int, (S, K) or (S, A, K)
        probabilities : array_like, (S, A, K)

        Examples
        --------
        >>> import fastserd as fs
        >>> fs.Transitions.from_neighbours([[0, 1], [1, 0]], [[[0.9, 0.1]], [[1, 0]]])
        Transitions(2 states, 1 actions, 3 entries)
        """
        p = as_floats(probabilities, "probabilities")
        if p.ndim != 3 or not p.size:
            raise ValueError(f"probabilities has shape {p.shape}; it must be (S, A, K)")
        n_states, n_actions, width = p.shape
        targets = as_indices(next_states, "next_states", n_states)
        check_shape(targets, "next_states", SK=(n_states, width), SAK=p.shape)
        targets = np.broadcast_to(targets.reshape(n_states, -1, width), p.shape)
        used = p != 0
        rows = np.flatnonzero(used) // width
        return from_entries(rows, targets[used], p[used], (n_states * n_actions, n_states))

    def to_sparse(self) -> sp.csr_array:
        """Return the probabilities as a new sparse (S * A, S) array with row s * A + a.

        Examples
        --------
        >>> import fastserd as fs
        >>> fs.Transitions.from_dense([[[0, 1]], [[1, 0]]]).to_sparse().toarray().tolist()
        [[0.0, 1.0], [1.0, 0.0]]
        """
        rows = self._record.layout.rows
        parts = (
            self._record.probabilities.copy(),
            rows.successors.astype(np.int32),
            rows.starts.astype(np.int32),
        )
        return sp.csr_array(parts, shape=(self.n_states * self.n_actions, self.n_states))

    def __repr__(self) -> str:
        sizes = f"{self.n_states} states, {self.n_actions} actions"
        return f"Transitions({sizes}, {self._record.probabilities.size} entries)"


class Leaking(Transitions):
    """Another library's dynamics, whose rows may sum to less than 1. The rest terminates."""


def _from_csr(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, n_states: int
) -> Transitions:
    """Check and normalise the CSR arrays of the (S * A, S) matrix, and make dynamics of them.

    Each row must be sorted and without repeats. The arrays are not copied, and `data` is changed.
    """
    n_actions = (indptr.size - 1) // n_states
    lengths = np.diff(indptr)
    if data.size and not (data.min() >= 0 and data.max() < np.inf):
        entry = int(np.argmax(~(np.isfinite(data) & (data >= 0))))
        state, action = divmod(int(np.searchsorted(indptr, entry, "right")) - 1, n_actions)
        raise ValueError(
            f"the probability of state {state}, action {action} -> state {indices[entry]} "
            f"is {data[entry]}; it must be from 0 to 1"
        )
    sums = np.zeros(lengths.size)
    with np.errstate(over="ignore"):
        sums[lengths > 0] = np.add.reduceat(data, indptr[:-1][lengths > 0])
    errors = np.abs(sums - 1) * (lengths > 0)  # the MDP checks which rows may be empty
    if errors.max() > SUM_TOLERANCE:
        row = int(np.argmax(errors > SUM_TOLERANCE))
        state, action = divmod(row, n_actions)
        raise ValueError(
            f"the probabilities of state {state}, action {action} sum to {sums[row]:.8g}, not 1"
        )
    if errors.max() > 1e-15:
        data /= np.repeat(sums, lengths)
    layout = Layout(lengths, indices, indptr[:-1].reshape(n_states, n_actions), True)
    return wrap(Transitions, Tabular(layout, data))


def from_entries(
    rows: np.ndarray, columns: np.ndarray, data: np.ndarray, shape: tuple[int, int]
) -> Transitions:
    """Make dynamics from the entries of the (S * A, S) matrix, in any order. Repeats are added."""
    if (data < 0).any():
        # Keep only the negative entries, so that adding repeats cannot hide them from the check.
        rows, columns, data = (x[data < 0] for x in (rows, columns, data))
    matrix = sp.csr_array((data, (rows, columns)), shape=shape)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return _from_csr(matrix.indptr, matrix.indices, matrix.data, shape[1])


def as_entries(matrix: Any, name: str) -> sp.coo_array:
    """Return a float64 copy of a user's sparse matrix, in COO format.

    The indices are checked here, because SciPy does not check those of a CSR matrix by default.
    """
    as_numbers(np.empty(0, matrix.dtype), name)  # raises unless the dtype is real
    try:
        matrix = matrix.copy()
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        entries = matrix.tocoo()
        parts = entries.data.astype(np.float64), (entries.row, entries.col)
        return sp.coo_array(parts, shape=matrix.shape)
    except ValueError as error:
        raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None


def _as_sat(array: np.ndarray, axes: str) -> np.ndarray:
    """Return a view of `array`, whose order of axes is `axes`, as (state, action, next state)."""
    return array.transpose([axes.index(axis) for axis in "sat"])


def _is_stochastic(array: np.ndarray) -> bool:
    """Return whether `array` is (S, A, S), and each of its rows is a distribution or all zeros."""
    if array.shape[0] != array.shape[2] or not (array >= 0).all():
        return False
    with np.errstate(over="ignore"):
        sums = array.sum(axis=2, dtype=float)
    return bool(((np.abs(sums - 1) <= SUM_TOLERANCE) | (sums == 0)).all())
