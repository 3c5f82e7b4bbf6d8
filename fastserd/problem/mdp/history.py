"""Builds the larger MDP whose states also remember the previous state or action.

This is the usual augmentation of the state, which makes one step of history Markovian. The public
class `Memory` uses it, and translates features and demonstrations into the new states.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...files.memory import require_memory
from ..checks import as_labels
from ..dynamics.boltzmann import BoltzmannDynamics
from ..dynamics.custom import AnyDynamics, Renumbered, as_dynamics, as_given
from ..dynamics.transitions import Transitions, from_entries
from ..labels import Axis
from ..records import Record, record_of
from .goals import Goals
from .process import Process

# The peak memory of building the new MDP, for each of its states (mostly the label), pairs and
# outcomes.
_BYTES_PER_STATE, _BYTES_PER_PAIR, _BYTES_PER_OUTCOME = 250, 48, 90
_BLOCK_OUTCOMES = 2**20


@dataclass(frozen=True, eq=False)
class HistoryStates(Record):
    """The S′ new states. Each is a state of the original process and what it remembers.

    The key of a new state is (previous + 1) * S + current, where previous is -1 if nothing is
    remembered. New states are numbered in the order of their keys, so the first S are the original
    states with nothing remembered.
    """

    original: Process
    remembers_action: bool  # whether the previous action is remembered, and not the previous state
    keys: np.ndarray  # (S′,), sorted

    @classmethod
    def of(cls, processes: list[Process], remembers_action: bool) -> "HistoryStates":
        """Return the new states that can occur in `processes`: the true one, and any belief."""
        original = processes[0]
        outcomes = [_outcomes_per_state(x) for x in processes]
        all_outcomes = np.sum(outcomes, axis=0)
        advice = "Use fewer states or actions." if remembers_action else 'Try of="action".'

        def merged(parts: list[np.ndarray]) -> np.ndarray:
            """Return the distinct keys, unless their MDP would not fit in memory."""
            keys = np.unique(np.concatenate(parts))
            per_state = _BYTES_PER_STATE + _BYTES_PER_PAIR * original.n_actions * len(processes)
            n_outcomes = int(all_outcomes[keys % original.n_states].sum())
            size = per_state * keys.size + _BYTES_PER_OUTCOME * n_outcomes
            require_memory(size, f"an MDP of at least {keys.size:,} states", advice)
            return keys

        # The keys are collected from a few states at a time, so that too many are noticed early.
        parts, n_unmerged = [merged([np.arange(original.n_states)])], 0
        for process, counts in zip(processes, outcomes, strict=True):
            block = max(1, _BLOCK_OUTCOMES // max(int(counts.max()), original.n_actions))
            for first in range(0, original.n_states, block):
                steps = possible_steps(process, first, first + block)
                parts.append(np.unique(_keys_after(original, remembers_action, *steps)))
                n_unmerged += parts[-1].size
                if 4 * n_unmerged >= parts[0].size:
                    parts, n_unmerged = [merged(parts)], 0
        return cls(original, remembers_action, merged(parts))

    @property
    def current(self) -> np.ndarray:
        """The original state that each new state stands for, (S′,)."""
        return self.keys % self.original.n_states

    @property
    def previous(self) -> np.ndarray:
        """The state or action that each new state remembers, or -1, (S′,)."""
        return self.keys // self.original.n_states - 1

    def after(self, states: np.ndarray, actions: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the new state that each step reaches.

        An impossible step reaches its target with nothing remembered.
        """
        keys = _keys_after(self.original, self.remembers_action, states, actions, targets)
        found = np.minimum(np.searchsorted(self.keys, keys), self.keys.size - 1)
        return np.where(self.keys[found] == keys, found, targets)

    def process(self) -> Process:
        """Return the original process over the new states."""
        original, current = self.original, self.current
        dynamics = self.dynamics(original.dynamics)
        labels = self._labels()
        return replace(
            original,
            terminal=original.terminal[current],
            allowed=original.allowed[current],
            states=Axis("state", current.size, as_labels(labels, "the new labels", current.size)),
            goals=None if original.goals is None else self._goals(original.goals, labels),
        ).under(dynamics)

    def dynamics(self, dynamics: AnyDynamics) -> AnyDynamics:
        """Return dynamics of the original process over the new states, with the same parameters."""
        n_states, n_actions = self.original.allowed.shape
        current = self.current
        if isinstance(dynamics, Transitions):
            pairs = (current[:, None] * n_actions + np.arange(n_actions)).reshape(-1)
            entries = dynamics.to_sparse()[pairs].tocoo()
            states, actions = np.divmod(pairs[entries.row], n_actions)
            targets = self.after(states, actions, entries.col)
            return from_entries(entries.row, targets, entries.data, (pairs.size, current.size))
        given = as_given(dynamics)
        next_states = np.asarray(given.next_states, np.int64)
        targets = self.after(  # (S, A or 1, K)
            np.arange(n_states)[:, None, None],
            np.arange(n_actions)[:, None],
            next_states.reshape(n_states, -1, next_states.shape[-1]),
        )
        if targets.shape[1] == 1:  # the actions of a state still share their successors
            targets = targets[:, 0]
        groups = np.asarray(given.groups)[current]
        if isinstance(dynamics, BoltzmannDynamics):
            return BoltzmannDynamics(targets[current], groups, dynamics.energies)
        return as_dynamics(Renumbered(targets[current], groups, given), "dynamics")

    def _labels(self) -> tuple[str, ...]:
        """Return a label such as "den after hall" for each new state."""
        original = self.original
        names = original.state_labels or tuple(map(str, range(original.n_states)))
        action_names = original.action_labels or range(original.n_actions)
        remembered = action_names if self.remembers_action else names
        return tuple(
            names[state] if previous < 0 else f"{names[state]} after {remembered[previous]}"
            for state, previous in zip(self.current.tolist(), self.previous.tolist(), strict=True)
        )

    def _goals(self, goals: Goals, labels: tuple[str, ...]) -> Goals:
        """Return the goals as regions of all the new states that stand for their states.

        If every state can be a goal, each becomes a region that has the state's label as its name.
        """
        current = self.current
        if goals.names:
            regions = (np.flatnonzero(np.isin(current, region)) for region in goals.regions)
            return Goals(goals.names, tuple(regions))
        copies = np.split(np.argsort(current, kind="stable"), np.cumsum(np.bincount(current))[:-1])
        return Goals(labels[: len(copies)], tuple(copies))


def _keys_after(
    process: Process,
    remembers_action: bool,
    states: np.ndarray,
    actions: np.ndarray,
    targets: np.ndarray,
) -> np.ndarray:
    """Return the key of the new state that each step reaches."""
    return ((actions if remembers_action else states) + 1) * process.n_states + targets


def _outcomes_per_state(process: Process) -> np.ndarray:
    """Return the number of outcomes that the dynamics list for each state, (S,)."""
    starts = record_of(process.dynamics).layout.rows.starts.astype(np.int64)
    return np.diff(starts[:: (starts.size - 1) // process.n_states])


def possible_steps(
    process: Process, first: int = 0, stop: int | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the state, action and next state of every step that some parameters make possible.

    `first` and `stop` limit the states from which the steps start.
    """
    pairs = np.flatnonzero(process.allowed[first:stop]) + first * process.n_actions
    pair, targets, indices = process.layout.outcomes(pairs)
    if isinstance(process.dynamics, BoltzmannDynamics):
        possible = process.dynamics.parameters[indices] > -np.inf
        pair, targets = pair[possible], targets[possible]
    states, actions = np.divmod(pairs[pair], process.n_actions)
    return states, actions, targets
