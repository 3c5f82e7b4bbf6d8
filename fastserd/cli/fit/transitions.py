"""`--memory`: the problem of a transitions table, with the previous state in the state."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.memory import Memory
from ...problem.records import record_of


def each_move(memory: Memory) -> tuple[Any, list[str]]:
    """One feature for each allowed action of each state that is not terminal, and their names."""
    mdp = memory.mdp
    pairs = np.flatnonzero(mdp.allowed & ~mdp.terminal[:, None])
    entries = np.ones(pairs.size), (pairs, np.arange(pairs.size))
    states, actions = mdp.state_labels or (), mdp.action_labels or range(mdp.n_actions)
    names = [f"{states[x // mdp.n_actions]}: {actions[x % mdp.n_actions]}" for x in pairs.tolist()]
    return sp.csr_array(entries, shape=(mdp.allowed.size, pairs.size)), names


def with_going_back(memory: Memory, values: Any, names: list[str]) -> tuple[Any, list[str]]:
    """A table's features, and the chance that an action leads back to the state before."""
    process, current, previous = record_of(memory.mdp), memory.current, memory.previous
    pair, there, place = process.layout.outcomes(np.arange(process.allowed.size))
    here = pair // process.n_actions
    back = (current[there] == previous[here]) & (current[there] != current[here])
    chances = np.bincount(pair, process.probabilities[place] * back, process.allowed.size)
    given = memory.features(values).reshape(process.n_states, -1, len(names))
    given = np.broadcast_to(given, (*process.allowed.shape, len(names)))
    return np.dstack([given, chances.reshape(process.allowed.shape)]), [*names, "goes back"]
