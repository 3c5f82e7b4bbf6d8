"""The steps that a model makes possible, whatever its theta."""

from functools import cached_property

import numpy as np

from ...kernels.hidden.trellis import StepLists
from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.mdp.moves import StepSpace
from ...problem.mdp.reach import adjacency_matrix


class PossibleSteps:
    """The possible steps of a problem, and the labels that arcs have for them.

    With `by_action`, there is a step for each action and next state, besides the one that stands
    for all actions with that next state.
    """

    def __init__(self, space: StepSpace, by_action: bool) -> None:
        moves = space.moves
        self.n_states = n = moves.n_states
        possible = space.possible[moves.probability_indices]
        move = np.arange(moves.n_moves, dtype=np.int32).repeat(np.diff(moves.starts))[possible]
        sources, targets = moves.states.astype(np.int32)[move], moves.successors[possible]
        if by_action:
            sources, targets = np.append(sources, n + move), np.tile(targets, 2)
        n_lists = n + by_action * moves.n_moves
        successors = adjacency_matrix(sources, targets, n_lists)
        successors.sum_duplicates()
        predecessors = successors[:n, :n].T.tocsr()
        arrays = (
            *(successors.indptr, successors.indices),
            *(moves.first, moves.actions),
            *(predecessors.indptr, predecessors.indices),
        )
        self.lists = StepLists._make([*(x.astype(np.int32) for x in arrays), moves.terminal.copy()])
        self.count = int(successors.nnz)
        self._moves = moves

    @classmethod
    def of(cls, space: StepSpace, by_action: bool) -> "PossibleSteps":
        """Return the possible steps, which the moves keep."""
        key = f"possible steps {by_action}"
        possible, steps = space.moves.derived.get(key, (None, None))
        if possible is None or not np.array_equal(possible, space.possible):
            steps = cls(space, by_action)
            space.moves.derived[key] = space.possible, steps
        return steps

    @property
    def n_labels(self) -> int:
        """The number of labels: no step, the steps, and a start and an end in each state."""
        return 1 + self.count + 2 * self.n_states

    def start_label(self, states: np.ndarray) -> np.ndarray:
        """Return the labels of starting in these states."""
        return 1 + self.count + states

    def end_label(self, states: np.ndarray) -> np.ndarray:
        """Return the labels of ending in these states."""
        return 1 + self.count + self.n_states + states

    def lists_of(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return the list of each state's successors under an action, or -1 if not allowed."""
        moves, n_actions = self._moves, int(max(actions.max(initial=0), self._last_action)) + 1
        keys, sought = moves.states * n_actions + moves.actions, states * n_actions + actions
        move = np.minimum(np.searchsorted(keys, sought), keys.size - 1)
        of_moves = np.where(keys[move] == sought, self.n_states + move, -1)
        return np.where(actions == UNOBSERVED, states, of_moves)

    @cached_property
    def _last_action(self) -> int:
        return int(self._moves.actions.max())

    def steps_with(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the state, the action and the next state of the steps that have these labels."""
        own_list = np.searchsorted(self.lists.starts, labels - 1, "right") - 1
        move = np.maximum(own_list - self.n_states, 0)
        any_action = own_list < self.n_states
        return (
            np.where(any_action, own_list, self._moves.states[move]),
            np.where(any_action, UNOBSERVED, self._moves.actions[move]),
            self.lists.successors[labels - 1].astype(np.int64),
        )
