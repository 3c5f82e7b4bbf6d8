"""Reads and checks a table of transitions, which has one row per state, action and next state.

The result is `MoveRows`, from which `transitions.py` builds an MDP.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...files.memory import require_memory
from ...files.tables.header import Roles, list_names
from ...files.tables.ignored import warn_of_ignored
from ...files.tables.names import MISSING, read_flags, read_names
from ...files.tables.table import Table
from ..checks import SUM_TOLERANCE
from .numbering import Numbering

TRANSITION_ROLES = Roles(
    ("state", "action", "next_state"), ("probability", "group", "outcome", "terminated")
)
_MAX_ROUNDING = 0.0201  # six probabilities that are rounded to 0.17 sum to 1.02
_BYTES_PER_PAIR = 200


class GroupColumns(NamedTuple):
    """The `group` and `outcome` columns of a table of transitions."""

    codes: np.ndarray  # for every row of the table: group * len(outcome_names) + outcome
    names: list[Any]  # of the groups
    outcome_names: list[Any]


@dataclass(frozen=True)
class MoveRows:
    """Some rows of a table of transitions, as numbers. Each array has one entry per row."""

    table: Table
    states: Numbering
    actions: Numbering
    rows: np.ndarray  # indices into `table`
    pairs: np.ndarray  # s * A + a, for state s and action a
    targets: np.ndarray  # the next state
    terminated: np.ndarray  # whether the episode terminates with this move
    probabilities: np.ndarray | None = None
    groups: GroupColumns | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(S, A)."""
        return self.states.size, self.actions.size

    @property
    def sources(self) -> np.ndarray:
        """The state in which each row starts."""
        return self.pairs // self.actions.size

    @property
    def listed_pairs(self) -> np.ndarray:
        """The mask (S * A,) of the pairs that have rows."""
        return np.bincount(self.pairs, minlength=self.shape[0] * self.shape[1]) > 0

    def only(self, kept: np.ndarray) -> "MoveRows":
        """Return the rows in the mask `kept`."""
        return replace(
            self,
            rows=self.rows[kept],
            pairs=self.pairs[kept],
            targets=self.targets[kept],
            terminated=self.terminated[kept],
            probabilities=None if self.probabilities is None else self.probabilities[kept],
        )

    def name(self, move: int | np.integer) -> str:
        """Return how a message names the state and the action of a row."""
        state, action = divmod(self.pairs[move], self.actions.size)
        return f"{self.states.name(state)}, {self.actions.name(action)}"


def read_moves(table: Table) -> MoveRows:
    """Read a table of `TRANSITION_ROLES`. Rows of probability 0 are left out."""
    _check_columns(table)
    state_names = read_names(table, "state", "next_state", optional=("next_state",))
    action_names = read_names(table, "action", optional=("action",))
    # A row with a state alone is how an outer join, or a person, writes that nothing follows it.
    has_target = state_names.codes[1] != MISSING
    has_action = action_names.codes[0] != MISSING
    incomplete = has_target != has_action
    if incomplete.any() or not has_target.any():
        row = np.argmax(incomplete)
        raise table.error(row, f"the {'next_state' if has_action[row] else 'action'} is missing")
    states = Numbering.of_transitions(table, state_names, "state")
    actions = Numbering.of_transitions(table, action_names, "action")
    require_memory(
        _BYTES_PER_PAIR * states.size * actions.size,
        f"{table.source}, with {states.size:,} states and {actions.size:,} actions,",
        f"If their numbers have gaps, use {table.options.format_labels}.",
    )
    sources, targets = (states.used[codes[has_target]] for codes in state_names.codes)
    pairs = sources * actions.size + actions.used[action_names.codes[0][has_target]]
    table = table.only(has_target)
    moves = MoveRows(
        table, states, actions, np.arange(len(table)), pairs, targets, _read_terminated(table)
    )
    if "probability" not in table:
        return replace(moves, groups=_read_groups(moves)) if "group" in table else moves
    probabilities = _read_probabilities(moves)
    if not probabilities.any():
        raise ValueError(f"{table.source} has no move: every probability is 0")
    return replace(moves, probabilities=probabilities).only(probabilities > 0)


def _check_columns(table: Table) -> None:
    """Raise if the columns about the dynamics conflict, and warn of columns that are ignored."""
    option = table.options.format_column
    if ("group" in table) != ("outcome" in table):
        has, lacks = ("group", "outcome") if "group" in table else ("outcome", "group")
        raise ValueError(
            f"{table.source} has a column for {has} and none for {lacks}; name one with "
            f"{option(lacks)}, or leave {has} out with {option(has, None)}"
        )
    if "group" in table and "probability" in table:
        raise ValueError(
            f"{table.source} has both probabilities and groups; use {option('probability', None)} "
            f"to learn the dynamics, or {option('group', None)},outcome= to take them as known"
        )
    advice = {
        "reward": "rewards are what is estimated. To give them a weight, make them a feature",
        "time": "the moves are the same at all times, and a travel time belongs in the features",
        "allowed": "every move that has a row is allowed, so delete the others",
        "done": f"to end episodes by it, use {option('terminated')}",
    }
    if "probability" not in table:
        advice["weight"] = (
            "the dynamics are learned from the demonstrations alone. To take them as known, "
            "divide by each pair's total and call the column probability"
        )
    others = warn_of_ignored(table, advice)
    is_decided = (
        "group" in table or "probability" in table or "probability" in table.options.columns
    )
    if others and not is_decided:
        warnings.warn(
            f"{table.source} has no probability column; if it is among "
            f"{list_names([table.header[i] for i in others])}, use {option('probability')}",
            stacklevel=2,
        )


def _read_terminated(table: Table) -> np.ndarray:
    """Read the `terminated` column. An invalid one is ignored, unless the user named it."""
    if "terminated" in table:
        try:
            return read_flags(table, "terminated")
        except ValueError as error:
            if "terminated" in table.options.columns:
                raise
            warnings.warn(f"{error}; so the column is ignored", stacklevel=2)
    return np.zeros(len(table), bool)


def _read_groups(moves: MoveRows) -> GroupColumns:
    """Read the `group` and `outcome` columns.

    Each state-action pair must be in one group, and must list each outcome of that group once.
    """
    table, pairs = moves.table, moves.pairs
    (group,), names = read_names(table, "group")
    (outcome,), outcome_names = read_names(table, "outcome")
    _, first_rows, inverse = np.unique(pairs, return_index=True, return_inverse=True)
    in_other_group = group != group[first_rows[inverse]]
    if in_other_group.any():
        row = np.argmax(in_other_group)
        other = first_rows[inverse[row]]
        raise table.error(
            row,
            f"{moves.name(row)} is in group {names[group[row]]!r} here and in group "
            f"{names[group[other]]!r} on {table.line(other)}; it can be in only one",
        )
    order = np.lexsort((outcome, pairs))
    repeated = (np.diff(pairs[order]) == 0) & (np.diff(outcome[order]) == 0)
    if repeated.any():
        other, row = order[np.argmax(repeated) :][:2]
        raise table.error(
            row,
            f"{moves.name(row)} has outcome {outcome_names[outcome[row]]!r} already, on "
            f"{table.line(other)}",
        )
    codes = group * np.int64(len(outcome_names)) + outcome
    sizes = np.bincount(np.unique(codes) // len(outcome_names))
    lacks_outcome = np.bincount(pairs)[pairs] < sizes[group]
    if lacks_outcome.any():
        row = np.argmax(lacks_outcome)
        lacking = np.setdiff1d(outcome[group == group[row]], outcome[pairs == pairs[row]])[0]
        raise table.error(
            row,
            f"{moves.name(row)} has no row for outcome {outcome_names[lacking]!r} of its group "
            f"{names[group[row]]!r}; add one (at a wall, next_state is the state itself)",
        )
    return GroupColumns(codes, names, outcome_names)


def _read_probabilities(moves: MoveRows) -> np.ndarray:
    """Read the `probability` column, and rescale it so that each state-action pair sums to 1.

    A pair whose probabilities are all 0 stays so, and is not allowed.
    """
    table = moves.table
    probabilities = table.numbers(table.column_of["probability"])
    outside = (probabilities < 0) | (probabilities > 1 + SUM_TOLERANCE)
    if outside.any():
        row = np.argmax(outside)
        raise table.error(row, f"the probability is {probabilities[row]:g}; it must be from 0 to 1")
    sums = np.bincount(moves.pairs, probabilities)[moves.pairs]
    sums[sums == 0] = 1
    row = np.argmax(np.abs(sums - 1))
    message = f"the probabilities of {moves.name(row)} sum to {sums[row]:.8g}"
    if abs(sums[row] - 1) > _MAX_ROUNDING:
        raise table.error(row, f"{message}, not 1")
    if abs(sums[row] - 1) > SUM_TOLERANCE:
        table.warn(row, f"{message}; such sums are taken as rounded, and scaled to 1")
    return probabilities / sums
