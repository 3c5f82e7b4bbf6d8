"""The structure of some dynamics, apart from its probabilities."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...kernels.structure.rows import Rows
from ..checks import Frozen, check_entries


class Outcomes(NamedTuple):
    """One entry for each outcome of some state-action pairs."""

    owner: np.ndarray  # which of the pairs that were asked for
    state: np.ndarray  # where it leads
    probability_index: np.ndarray  # where its probability is in the table


def starts_of(lengths: np.ndarray) -> np.ndarray:
    """Where each of several runs starts when they are laid end to end, and where the last ends."""
    starts = np.zeros(lengths.size + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def expand_runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs laid end to end: the run of each item, and its position within the run."""
    run = np.repeat(np.arange(lengths.size), lengths)
    return run, np.arange(run.size) - starts_of(lengths)[run]


class Layout(Frozen):
    """The `Rows` of some dynamics, and a home for what the solvers work out from them."""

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
        """Sparsity patterns and orderings, which depend on nothing but this structure."""
        return {}

    @cached_property
    def longest(self) -> int:
        """The most outcomes that a state and action has."""
        return int((self.rows.starts[1:] - self.rows.starts[:-1]).max())

    def ending_at(self, terminal: np.ndarray) -> "Layout":
        """The same, with nothing following the states in the mask `terminal`."""
        rows = self.rows
        lengths = np.diff(rows.starts)
        kept = np.repeat(~terminal, lengths.size // self.n_states)
        successors = rows.successors[np.repeat(kept, lengths)]
        return Layout(lengths * kept, successors, rows.offsets, rows.ordered)

    def near(self, states: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The rows of some states, with successors numbered by their place in the second result."""
        rows, width = self.rows, 1 if self.rows.shared else self.n_actions
        lists = (states[:, None] * width + np.arange(width)).reshape(-1)
        lengths = (rows.starts[lists + 1] - rows.starts[lists]).astype(np.int64)
        owner, k = expand_runs(lengths)
        reached, numbers = np.unique(
            rows.successors[rows.starts[lists][owner] + k], return_inverse=True
        )
        starts, successors = (x.astype(np.uint32) for x in (starts_of(lengths), numbers))
        return Rows(starts, successors, rows.offsets[states], rows.shared, False), reached

    def outcomes(self, pairs: np.ndarray) -> Outcomes:
        """Every outcome of the pairs numbered s * A + a."""
        rows = self.rows
        lists = pairs // self.n_actions if rows.shared else pairs
        first = rows.starts[lists].astype(np.int64)
        owner, k = expand_runs(rows.starts[lists + 1] - first)
        state = rows.successors[first[owner] + k].astype(np.int64)
        return Outcomes(owner, state, rows.offsets.reshape(-1)[pairs][owner] + k)


class Tabular(NamedTuple):
    """Dynamics of any kind, as the kernels take them."""

    layout: Layout
    probabilities: np.ndarray  # flat, at the places that `Rows.offsets` gives
