"""From a table with one row a possible move to an MDP."""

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
from .endings import apply_flags, choose_terminal
from .moves import Groups, MoveRows
from .numbering import Numbering

REGION_ROLES = Roles(("goal", "state"))
# The group and outcome, by name, at each place of the flat table of probabilities.
OutcomeNames = dict[int, tuple[Any, Any]]


class Setting(NamedTuple):
    """What a user says of an MDP beside its table."""

    discount: float
    horizon: int | None = None
    terminal: tuple[str, ...] = ()  # as typed: each is a state, or states with commas between
    goals: bool | Table = False  # a table names regions


class TransitionTable(NamedTuple):
    """What a transitions table states."""

    mdp: MDP
    states: Numbering
    actions: Numbering
    outcomes: OutcomeNames  # empty unless the table has groups
    steps: Steps


def build_world(moves: MoveRows, steps: Steps, setting: Setting) -> TransitionTable:
    """Build the MDP. A pair without rows is not allowed; `steps` help to tell where things end."""
    moves, steps, terminal = apply_flags(moves, steps)
    for text in setting.terminal:
        terminal[moves.states.find(text, "--terminal")] = True
    moves = moves.only(~terminal[moves.sources])
    if not moves.rows.size:
        raise ValueError(f"every state of {moves.table.source} is terminal, so nothing is chosen")
    outcomes: OutcomeNames = {}
    dynamics: Transitions | BoltzmannDynamics
    if moves.p is not None:
        dynamics = _known(moves, moves.pairs, moves.targets, moves.p)
    elif moves.groups:
        dynamics, outcomes = _grouped(moves, moves.groups)
    else:
        dynamics = _free(moves)
    endless = setting.horizon is None
    if setting.goals is False or not endless:  # otherwise a state without rows is a dead end
        undiscounted = setting.discount == 1 and endless
        terminal = choose_terminal(moves, steps, terminal, record_of(dynamics), undiscounted)
    allowed = moves.listed.reshape(moves.shape)
    allowed[terminal] = allowed.any(axis=0)
    mdp = MDP(
        dynamics,
        setting.discount,
        terminal,
        allowed,
        setting.horizon,
        state_labels=moves.states.labels,
        action_labels=moves.actions.labels,
        goals=_regions(setting.goals, moves.states),
    )
    return TransitionTable(mdp, moves.states, moves.actions, outcomes, steps)


def _regions(goals: bool | Table, states: Numbering) -> bool | dict[Any, np.ndarray]:
    if isinstance(goals, bool):
        return goals
    places, ((codes,), names) = read_names(goals, "state"), read_names(goals, "goal")
    numbers = states.numbers(goals, places)[places.codes[0]]
    return {
        name: np.isin(np.arange(states.count), numbers[codes == i]) for i, name in enumerate(names)
    }


def _known(moves: MoveRows, pairs: np.ndarray, targets: np.ndarray, p: np.ndarray) -> Transitions:
    unused = np.flatnonzero(~moves.listed)  # never taken, but each needs a row: it stays put
    return from_entries(
        np.concatenate([pairs, unused]),
        np.concatenate([targets, unused // moves.shape[1]]),
        np.concatenate([p, np.ones(unused.size)]),
        (moves.shape[0] * moves.shape[1], moves.shape[0]),
    )


def _free(moves: MoveRows) -> Transitions | BoltzmannDynamics:
    """Each pair with several next states gets probabilities of its own."""
    pairs, targets = np.divmod(
        np.unique(moves.pairs * moves.shape[0] + moves.targets), moves.shape[0]
    )
    widths = np.bincount(pairs, minlength=moves.shape[0] * moves.shape[1])
    if widths.max() == 1:
        return _known(moves, pairs, targets, np.ones(pairs.size))
    # All certain pairs share one last group, which has nothing to learn.
    open_ = widths > 1
    groups = np.where(open_, np.cumsum(open_) - 1, open_.sum())
    sizes = widths[open_] if open_.all() else np.append(widths[open_], 1)
    return _boltzmann(moves, groups, sizes, pairs, expand_runs(widths)[1], targets)


def _grouped(moves: MoveRows, groups: Groups) -> tuple[BoltzmannDynamics, OutcomeNames]:
    """Pairs of one group share the probability of each outcome."""
    kinds, kind = np.unique(groups.kinds[moves.rows], return_inverse=True)
    named_group, kind_outcome = np.divmod(kinds, len(groups.outcome_names))
    kind_group = np.unique(named_group, return_inverse=True)[1]
    sizes = np.bincount(kind_group)
    kind_slot = expand_runs(sizes)[1]
    places = (kind_group * sizes.max() + kind_slot).tolist()
    outcomes = {
        place: (groups.names[g], groups.outcome_names[o])
        for place, g, o in zip(places, named_group, kind_outcome, strict=True)
    }
    of_pairs = np.full(moves.shape[0] * moves.shape[1], kind_group[kind[0]])
    of_pairs[moves.pairs] = kind_group[kind]
    return _boltzmann(moves, of_pairs, sizes, moves.pairs, kind_slot[kind], moves.targets), outcomes


def _boltzmann(
    moves: MoveRows,
    groups: np.ndarray,
    sizes: np.ndarray,
    pairs: np.ndarray,
    slots: np.ndarray,
    targets: np.ndarray,
) -> BoltzmannDynamics:
    """Outcome `slots[i]` of `pairs[i]` leads to `targets[i]`; group g has `sizes[g]` outcomes."""
    width = int(sizes.max())
    require_memory(
        64 * width * groups.size,
        f"{moves.table.source}, with {moves.shape[0]:,} states and {moves.shape[1]:,} actions of "
        f"up to {width:,} outcomes,",
        "Give probabilities, which need no common width.",
    )
    next_states = np.repeat(np.arange(moves.shape[0]), moves.shape[1] * width).reshape(-1, width)
    next_states[pairs, slots] = targets
    energies = np.where(np.arange(width) < sizes[:, None], 0.0, -np.inf)
    return BoltzmannDynamics(
        next_states.reshape(*moves.shape, width), groups.reshape(moves.shape), energies
    )
