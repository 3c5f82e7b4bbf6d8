"""The sparsity structure of dynamics, apart from their probabilities, and ragged-array helpers.

A fit changes the probabilities and keeps the `Layout`, so the solvers reuse what they derive.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...files.memory import require_memory
from ...kernels.structure.rows import Rows
from ..checks import check_entries
from ..records import Frozen


class Outcomes(NamedTuple):
    """The outcomes of some state-action pairs or moves. Each array has one entry per outcome."""

    owner: np.ndarray  # an index into the pairs or moves that were asked for
    state: np.ndarray  # the state to which the outcome leads
    probability_index: np.ndarray  # its index into the flat array of probabilities


def starts_of(lengths: np.ndarray) -> np.ndarray:
    """Return where each run starts when runs are laid end to end, and then where the last ends.

    For example, the lengths [2, 0, 3] give [0, 2, 2, 5].
    """
    starts = np.zeros(lengths.size + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def expand_runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the run of each item and its position within that run, for runs laid end to end.

    For example, the lengths [2, 0, 3] give [0, 0, 2, 2, 2] and [0, 1, 0, 1, 2].
    """
    run = np.repeat(np.arange(lengths.size), lengths)
    return run, np.arange(run.size) - starts_of(lengths)[run]


def sorted_union(*arrays: np.ndarray) -> np.ndarray:
    """Return the distinct entries of all arrays. Sorting is faster than NumPy's hashing."""
    entries = np.sort(np.concatenate(arrays), kind="stable")  # This merges sorted runs.
    return entries[np.append(True, entries[1:] != entries[:-1])]


class Layout(Frozen):
    """The `Rows` of the given dynamics, with a cache for what the solvers derive from them.

    `lengths` has the length of each list of successors: (S,) if the actions of a state share one
    list, and otherwise (S * A,). The other arguments are as in `Rows`.
    """

    rows: Rows
    n_states: int
    n_actions: int

    def __init__(
        self, lengths: np.ndarray, successors: np.ndarray, offsets: np.ndarray, ordered: bool
    ) -> None:
        n_states, n_actions = offsets.shape
        check_entries(successors.size + n_states, "successors")
        starts, successors, offsets = (
            np.ascontiguousarray(x, np.uint32) for x in (starts_of(lengths), successors, offsets)
        )
        rows = Rows(starts, successors, offsets, lengths.size == n_states, ordered)
        self._set(rows=rows, n_states=n_states, n_actions=n_actions)

    @cached_property
    def derived(self) -> dict[str, Any]:
        """A cache for what depends only on this structure, such as sparsity patterns."""
        return {}

    @cached_property
    def max_outcomes(self) -> int:
        """The largest number of outcomes that any state-action pair has."""
        return int((self.rows.starts[1:] - self.rows.starts[:-1]).max())

    def with_terminal(self, terminal: np.ndarray) -> "Layout":
        """Return the layout in which the states in the mask `terminal` have no successors."""
        rows = self.rows
        lengths = np.diff(rows.starts)
        kept = np.repeat(~terminal, lengths.size // self.n_states)
        successors = rows.successors[np.repeat(kept, lengths)]
        return Layout(lengths * kept, successors, rows.offsets, rows.ordered)

    def rows_of(self, states: np.ndarray) -> tuple[Rows, np.ndarray]:
        """Return the `Rows` of `states` alone, and the sorted states to which they can lead.

        The successors in these rows are indices into the second result.
        """
        rows = self.rows
        lists_per_state = 1 if rows.shared else self.n_actions
        lists = (states[:, None] * lists_per_state + np.arange(lists_per_state)).reshape(-1)
        lengths = (rows.starts[lists + 1] - rows.starts[lists]).astype(np.int64)
        owner, k = expand_runs(lengths)
        reached, numbers = np.unique(
            rows.successors[rows.starts[lists][owner] + k], return_inverse=True
        )
        starts, successors = (x.astype(np.uint32) for x in (starts_of(lengths), numbers))
        return Rows(starts, successors, rows.offsets[states], rows.shared, False), reached

    def outcomes(self, pairs: np.ndarray) -> Outcomes:
        """Return all outcomes of some state-action pairs, each numbered s * A + a."""
        rows = self.rows
        lists = pairs // self.n_actions if rows.shared else pairs
        first = rows.starts[lists].astype(np.int64)
        lengths = rows.starts[lists + 1] - first
        n_outcomes = int(lengths.sum())
        what = f"a list of {n_outcomes:,} outcomes"
        require_memory(48 * n_outcomes, what, "Use fewer states, actions or outcomes.")
        owner, k = expand_runs(lengths)
        state = rows.successors[first[owner] + k].astype(np.int64)
        return Outcomes(owner, state, rows.offsets.reshape(-1)[pairs][owner] + k)


class Tabular(NamedTuple):
    """The record of dynamics of any kind, in the form that the kernels take."""

    layout: Layout
    probabilities: np.ndarray  # flat; `Rows.offsets` has the index at which each pair starts
