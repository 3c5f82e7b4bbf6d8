"""Two numberings of what an agent can do in all states: by (state, action) pair, and by move."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ...kernels.structure.graph import match_outcomes
from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.dynamics.layout import Outcomes, expand_runs
from ...problem.labels import Axis
from ...problem.mdp.moves import Moves
from ...problem.mdp.process import Process


class LatentPairs(NamedTuple):
    """The (action, outcome) pairs that could have produced the given steps, sorted by step."""

    step: np.ndarray  # the step that the pair explains
    choice: np.ndarray  # the number of its action among the `Choices`
    probability_index: np.ndarray  # of its outcome; -1 where the next state was not observed


class Choices(Protocol):
    """A numbering of the actions of all states. A choice is one action in one state."""

    states: Axis
    actions: Axis
    terminal: np.ndarray  # (S,) bool
    size: int  # the number of choices

    def latent_pairs(
        self, states: np.ndarray, actions: np.ndarray, next_states: np.ndarray
    ) -> LatentPairs:
        """Return the pairs that explain each step. Actions and next states may be unobserved."""

    def outcomes(self, choices: np.ndarray) -> Outcomes:
        """Return every outcome of the given choices."""

    def actions_of(self, choices: np.ndarray) -> np.ndarray:
        """Return the action of each of the given choices."""


def choices_by_state(choices: Choices) -> LatentPairs:
    """Return all allowed choices, with their states in the place of steps."""
    states = np.arange(choices.states.size)
    return choices.latent_pairs(states, *np.full((2, states.size), UNOBSERVED))


def uniform_policy(choices: Choices) -> np.ndarray:
    """Return the probability of each choice if all that are allowed in a state are as likely."""
    state, choice, _ = choices_by_state(choices)
    return np.bincount(choice, 1 / np.bincount(state)[state], choices.size)


class PairChoices:
    """Choice s * A + a is action a in state s, whether or not it is allowed."""

    def __init__(self, process: Process) -> None:
        self.states = process.states
        self.actions = process.actions
        self.terminal = process.terminal
        self.size = process.allowed.size
        self._allowed = process.allowed
        self._layout = process.layout

    def latent_pairs(
        self, states: np.ndarray, actions: np.ndarray, next_states: np.ndarray
    ) -> LatentPairs:
        step, offset = expand_runs(np.where(actions == UNOBSERVED, self.actions.size, 1))
        choices = states[step] * self.actions.size + np.maximum(actions[step], 0) + offset
        allowed = self._allowed.reshape(-1)[choices]
        step, choices = step[allowed], choices[allowed]
        query = self._layout.rows, choices, next_states[step]
        # The first call has no room for results, and only counts them.
        no_room = np.empty(0, np.int64)
        owner, index = np.empty((2, match_outcomes(*query, no_room, no_room)), np.int64)
        match_outcomes(*query, owner, index)
        return LatentPairs(step[owner], choices[owner], index)

    def outcomes(self, choices: np.ndarray) -> Outcomes:
        return self._layout.outcomes(choices)

    def actions_of(self, choices: np.ndarray) -> np.ndarray:
        return choices % self.actions.size


class MoveChoices:
    """Choice m is move m of some ragged `Moves`.

    Steps are found by binary search, so a step from a state with many moves costs no more.
    """

    def __init__(self, moves: Moves, states: Axis, actions: Axis) -> None:
        self.states = states
        self.actions = actions
        self.terminal = moves.terminal
        self.size = moves.n_moves
        self._moves = moves

    def _key(self, states: np.ndarray, next_states: np.ndarray) -> np.ndarray:
        return states * (self.states.size + 1) + next_states

    @cached_property
    def _sorted_outcomes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The key, move and probability index of each outcome, sorted by key.

        Each move has one more entry, which matches a step whose next state was not observed.
        """
        every_move, unobserved = np.arange(self.size), np.full(self.size, UNOBSERVED)
        move, next_state, index = self._moves.outcomes(every_move)
        move = np.append(move, every_move)
        keys = self._key(self._moves.states[move], np.append(next_state, unobserved))
        order = np.argsort(keys, kind="stable")
        index = np.append(index, unobserved)
        narrow = np.int32 if max(self.size, index.max(initial=0)) < 2**31 else np.int64
        return keys[order], move.astype(narrow)[order], index.astype(narrow)[order]

    def latent_pairs(
        self, states: np.ndarray, actions: np.ndarray, next_states: np.ndarray
    ) -> LatentPairs:
        keys, move, index = self._sorted_outcomes
        sought, inverse = np.unique(self._key(states, next_states), return_inverse=True)
        first = np.searchsorted(keys, sought)
        step, offset = expand_runs((np.searchsorted(keys, sought, "right") - first)[inverse])
        found = first[inverse][step] + offset
        action = actions[step]
        fits = (action == UNOBSERVED) | (action == self._moves.actions[move[found]])
        found = found[fits]
        return LatentPairs(step[fits], move[found].astype(int), index[found].astype(int))

    def outcomes(self, choices: np.ndarray) -> Outcomes:
        return self._moves.outcomes(choices)

    def actions_of(self, choices: np.ndarray) -> np.ndarray:
        return self._moves.actions[choices]
