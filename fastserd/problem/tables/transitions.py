"""Builds an MDP from the rows of a table of transitions, which `moves.py` has read.

The dynamics are known if the table has probabilities. Otherwise they are Boltzmann dynamics to be
learned, for each group or for each state-action pair.
"""

from typing import Any, NamedTuple

import numpy as np

from ...files.memory import require_memory
from ...files.tables.header import Roles
from ...files.tables.names import read_names
from ...files.tables.table import Table
from ..demonstrations.steps import Steps
from ..dynamics.boltzmann import BoltzmannDynamics
from ..dynamics.layout import expand_runs
from ..dynamics.transitions import Transitions, from_entries
from ..mdp.mdp import MDP
from ..records import record_of
from .moves import GroupColumns, MoveRows
from .numbering import Numbering
from .terminal import apply_terminated_column, choose_terminal

REGION_ROLES = Roles(("goal", "state"))
# For each index into the flat array of probabilities, the names of its group and its outcome.
OutcomeNames = dict[int, tuple[Any, Any]]


class Setting(NamedTuple):
    """What a user states about an MDP, apart from its table of transitions."""

    discount: float
    horizon: int | None = None
    terminal: tuple[str, ...] = ()  # as typed: each is a state, or states with commas between
    goals: bool | Table = False  # a table of REGION_ROLES names regions


class TransitionTable(NamedTuple):
    """The MDP of a table of transitions, with its numberings and the demonstrations in them."""

    mdp: MDP
    states: Numbering
    actions: Numbering
    outcomes: OutcomeNames  # empty unless the table has groups
    steps: Steps


def build_transition_table(moves: MoveRows, steps: Steps, setting: Setting) -> TransitionTable:
    """Build the MDP of a table of transitions. A state-action pair without rows is not allowed.

    The demonstrations `steps` help to decide which states are terminal.
    """
    moves, steps, terminal = apply_terminated_column(moves, steps)
    for text in setting.terminal:
        terminal[moves.states.find_typed(text, "--terminal")] = True
    moves = moves.only(~terminal[moves.sources])
    if not moves.rows.size:
        raise ValueError(f"every state of {moves.table.source} is terminal, so nothing is chosen")
    outcomes: OutcomeNames = {}
    dynamics: Transitions | BoltzmannDynamics
    if moves.probabilities is not None:
        dynamics = _known_dynamics(moves, moves.pairs, moves.targets, moves.probabilities)
    elif moves.groups:
        dynamics, outcomes = _dynamics_by_group(moves, moves.groups)
    else:
        dynamics = _dynamics_by_pair(moves)
    # With goals and no horizon, every state without rows is a dead end.
    if setting.goals is False or setting.horizon is not None:
        undiscounted = setting.discount == 1 and setting.horizon is None
        terminal = choose_terminal(moves, steps, terminal, record_of(dynamics), undiscounted)
    allowed = moves.listed_pairs.reshape(moves.shape)
    allowed[terminal] = allowed.any(axis=0)
    goals = setting.goals
    mdp = MDP(
        dynamics,
        setting.discount,
        terminal,
        allowed,
        setting.horizon,
        state_labels=moves.states.labels,
        action_labels=moves.actions.labels,
        goals=goals if isinstance(goals, bool) else _read_regions(goals, moves.states),
    )
    return TransitionTable(mdp, moves.states, moves.actions, outcomes, steps)


def _read_regions(table: Table, states: Numbering) -> dict[Any, np.ndarray]:
    """Return the mask (S,) of each region in a table of `REGION_ROLES`, by its name."""
    state_names = read_names(table, "state")
    (region_of_row,), names = read_names(table, "goal")
    state_of_row = states.translate(table, state_names)[state_names.codes[0]]
    return {
        name: np.isin(np.arange(states.size), state_of_row[region_of_row == i])
        for i, name in enumerate(names)
    }


def _known_dynamics(
    moves: MoveRows, pairs: np.ndarray, targets: np.ndarray, probabilities: np.ndarray
) -> Transitions:
    """Return the dynamics in which `pairs[i]` leads to `targets[i]` with `probabilities[i]`."""
    n_states, n_actions = moves.shape
    # A pair without rows is never taken, but it needs a distribution, so it stays in its state.
    unlisted = np.flatnonzero(~moves.listed_pairs)
    return from_entries(
        np.concatenate([pairs, unlisted]),
        np.concatenate([targets, unlisted // n_actions]),
        np.concatenate([probabilities, np.ones(unlisted.size)]),
        (n_states * n_actions, n_states),
    )


def _dynamics_by_pair(moves: MoveRows) -> Transitions | BoltzmannDynamics:
    """Return dynamics in which each pair with several next states has its own probabilities."""
    n_states, n_actions = moves.shape
    pairs, targets = np.divmod(np.unique(moves.pairs * n_states + moves.targets), n_states)
    n_outcomes = np.bincount(pairs, minlength=n_states * n_actions)
    if n_outcomes.max() == 1:
        return _known_dynamics(moves, pairs, targets, np.ones(pairs.size))
    # All pairs with a certain outcome share one last group, which has nothing to learn.
    uncertain = n_outcomes > 1
    groups = np.where(uncertain, np.cumsum(uncertain) - 1, uncertain.sum())
    sizes = n_outcomes[uncertain] if uncertain.all() else np.append(n_outcomes[uncertain], 1)
    return _boltzmann(moves, groups, sizes, pairs, expand_runs(n_outcomes)[1], targets)


def _dynamics_by_group(
    moves: MoveRows, columns: GroupColumns
) -> tuple[BoltzmannDynamics, OutcomeNames]:
    """Return dynamics in which the pairs of a group share the probability of each outcome."""
    # An entry is a (group, outcome) that occurs. Groups and outcomes are renumbered without gaps.
    codes, entry_of_row = np.unique(columns.codes[moves.rows], return_inverse=True)
    group_codes, outcome_codes = np.divmod(codes, len(columns.outcome_names))
    group_of_entry = np.unique(group_codes, return_inverse=True)[1]
    sizes = np.bincount(group_of_entry)
    outcome_of_entry = expand_runs(sizes)[1]
    indices = (group_of_entry * sizes.max() + outcome_of_entry).tolist()
    names = {
        index: (columns.names[group], columns.outcome_names[outcome])
        for index, group, outcome in zip(indices, group_codes, outcome_codes, strict=True)
    }
    # A pair without rows is never taken, so any group will do for it.
    groups = np.full(moves.shape[0] * moves.shape[1], group_of_entry[entry_of_row[0]])
    groups[moves.pairs] = group_of_entry[entry_of_row]
    outcomes = outcome_of_entry[entry_of_row]
    return _boltzmann(moves, groups, sizes, moves.pairs, outcomes, moves.targets), names


def _boltzmann(
    moves: MoveRows,
    groups: np.ndarray,
    sizes: np.ndarray,
    pairs: np.ndarray,
    outcomes: np.ndarray,
    targets: np.ndarray,
) -> BoltzmannDynamics:
    """Return Boltzmann dynamics whose outcomes are equally likely to begin with.

    `groups` (S * A,) has the group of every pair, and group g has `sizes[g]` outcomes. Outcome
    `outcomes[i]` of `pairs[i]` leads to `targets[i]`.
    """
    n_states, n_actions = moves.shape
    width = int(sizes.max())
    require_memory(
        64 * width * groups.size,
        f"{moves.table.source}, with {n_states:,} states and {n_actions:,} actions of up to "
        f"{width:,} outcomes,",
        "Give probabilities, which need no common width.",
    )
    next_states = np.repeat(np.arange(n_states), n_actions * width).reshape(-1, width)
    next_states[pairs, outcomes] = targets
    energies = np.where(np.arange(width) < sizes[:, None], 0.0, -np.inf)
    return BoltzmannDynamics(
        next_states.reshape(*moves.shape, width), groups.reshape(moves.shape), energies
    )
