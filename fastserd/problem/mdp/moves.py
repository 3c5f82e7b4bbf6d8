"""A decision problem as ragged lists: the moves of each state, and the outcomes of each move.

A move is an allowed (state, action) pair. Networks and problems with goals use this form, which
needs no (S, A) array. `Regions` holds sets of states in the same ragged way.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics.layout import Outcomes, expand_runs, starts_of
from ..labels import Axis
from ..records import Record


@dataclass(frozen=True, eq=False)
class Moves(Record):
    """The M moves of a problem, numbered state after state, so that no state is padded.

    A terminal state keeps its moves, which have no outcomes. Any other state without moves is a
    dead end. The first four arrays are uint32.
    """

    first: np.ndarray  # (S + 1,): state s has moves first[s] to first[s + 1]
    starts: np.ndarray  # (M + 1,): move m has outcomes starts[m] to starts[m + 1]
    successors: np.ndarray  # the state to which each outcome leads
    probability_indices: np.ndarray  # each outcome's index into the flat array of probabilities
    actions: np.ndarray  # (M,): each move's number as an action, ascending within a state
    terminal: np.ndarray  # (S,) bool

    @property
    def n_states(self) -> int:
        return self.first.size - 1

    @property
    def n_moves(self) -> int:
        return self.actions.size

    @cached_property
    def states(self) -> np.ndarray:
        """The state of each move, (M,)."""
        return np.repeat(np.arange(self.n_states), np.diff(self.first))

    @cached_property
    def derived(self) -> dict[str, Any]:
        """A cache for what depends only on this structure, such as sparsity patterns."""
        return {}

    def of(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all moves of the given states: for each, an index into `states` and its number."""
        return _entries_of(self.first, states)

    def outcomes(self, moves: np.ndarray) -> Outcomes:
        """Return all outcomes of the given moves."""
        owner, entries = _entries_of(self.starts, moves)
        successors = self.successors[entries].astype(int)
        return Outcomes(owner, successors, self.probability_indices[entries].astype(int))


class Regions(NamedTuple):
    """Non-empty sets of states, such as the goals of many problems, laid end to end."""

    starts: np.ndarray  # region i is states[starts[i] : starts[i + 1]]
    states: np.ndarray

    @property
    def size(self) -> int:
        """The number of regions."""
        return self.starts.size - 1

    def members(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the chosen regions' states: for each, an index into `chosen` and its number."""
        owner, entries = _entries_of(self.starts, chosen)
        return owner, self.states[entries]

    def contain(self, chosen: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return for each i whether region `chosen[i]` contains `states[i]`."""
        if self.states.size == self.size:  # every region is one state
            return self.states[chosen] == states
        owner, members = self.members(np.arange(self.size))
        return np.isin(
            states.astype(int) * self.size + chosen, members.astype(int) * self.size + owner
        )


class StepSpace(NamedTuple):
    """What a trajectory in a model can consist of, whatever the model's parameters are."""

    moves: Moves  # with the outcomes of the true dynamics
    possible: np.ndarray  # the mask of the flat probabilities that can be positive
    states: Axis
    actions: Axis
    horizon: int | None
    goals: Any  # `Goals`, or None if trajectories have none


def regions_of(sets: Sequence[ArrayLike]) -> Regions:
    """Return the given sets of states, none of which may be empty, as `Regions`."""
    sizes = np.array([np.size(states) for states in sets], int)
    return Regions(starts_of(sizes), np.concatenate([np.empty(0, int), *sets]))


def _entries_of(starts: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all entries of some ragged lists: for each, an index into `chosen` and its own index.

    List i has the entries from `starts[i]` up to `starts[i + 1]`.
    """
    first = starts[chosen].astype(int)
    owner, k = expand_runs(starts[chosen + 1] - first)
    return owner, first[owner] + k
