"""A decision problem as ragged lists: each state's moves, and each move's outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics.layout import Outcomes, expand_runs, starts_of
from ..records import Record


@dataclass(frozen=True, eq=False)
class Moves(Record):
    """The allowed actions of every state, numbered state after state, so that none is padded.

    A terminal state keeps its moves, which have no outcomes. Any other state without moves is a
    dead end. The first four arrays are uint32.
    """

    first: np.ndarray  # (S + 1,): state s has moves first[s] to first[s + 1]
    starts: np.ndarray  # (M + 1,): move m has outcomes starts[m] to starts[m + 1]
    successors: np.ndarray  # where each outcome leads
    probability_indices: np.ndarray  # where each outcome's probability is in the table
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
        """Sparsity patterns and orderings, which depend on nothing but this structure."""
        return {}

    def of(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every move of some states: which of them it belongs to, and its number."""
        return _ranges(self.first, states)

    def outcomes(self, moves: np.ndarray) -> Outcomes:
        """Every outcome of some moves."""
        owner, entries = _ranges(self.starts, moves)
        return Outcomes(
            owner, *(x[entries].astype(int) for x in (self.successors, self.probability_indices))
        )


class Regions(NamedTuple):
    """Sets of states, such as one goal for each of many problems."""

    starts: np.ndarray  # region i is states[starts[i] : starts[i + 1]]
    states: np.ndarray

    @property
    def size(self) -> int:
        return self.starts.size - 1

    def members(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every state of some regions: which of them it belongs to, and its number."""
        owner, entries = _ranges(self.starts, chosen)
        return owner, self.states[entries]

    def contain(self, chosen: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Whether each of some regions has the state that goes with it."""
        if self.states.size == self.size:
            return self.states[chosen] == states
        owner, members = self.members(np.arange(self.size))
        return np.isin(
            states.astype(int) * self.size + chosen, members.astype(int) * self.size + owner
        )


def regions_of(sets: Sequence[ArrayLike]) -> Regions:
    """Sets of states, none of which is empty, laid end to end."""
    sizes = np.array([np.size(states) for states in sets], int)
    return Regions(starts_of(sizes), np.concatenate([np.empty(0, int), *sets]))


def _ranges(starts: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first = starts[chosen].astype(int)
    owner, k = expand_runs(starts[chosen + 1] - first)
    return owner, first[owner] + k
