"""The rows of a table with one row a possible move, as numbers."""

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
_ROUNDING = 0.0201  # six outcomes shown as 0.17 sum to 1.02
_BYTES_PER_PAIR = 200


class Groups(NamedTuple):
    """The `group` and `outcome` columns."""

    kinds: np.ndarray  # for every row of the table, group * len(outcome_names) + outcome
    names: list[Any]
    outcome_names: list[Any]


@dataclass(frozen=True)
class MoveRows:
    """Some rows of a table. Pair s * A + a is state s with action a."""

    table: Table
    states: Numbering
    actions: Numbering
    rows: np.ndarray
    pairs: np.ndarray
    targets: np.ndarray
    terminated: np.ndarray  # the episode ends with this move
    p: np.ndarray | None = None
    groups: Groups | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.states.count, self.actions.count

    @property
    def sources(self) -> np.ndarray:
        return self.pairs // self.actions.count

    @property
    def listed(self) -> np.ndarray:
        """The mask (S * A,) of the pairs that have rows."""
        return np.bincount(self.pairs, minlength=self.shape[0] * self.shape[1]) > 0

    def only(self, kept: np.ndarray) -> "MoveRows":
        return replace(
            self,
            rows=self.rows[kept],
            pairs=self.pairs[kept],
            targets=self.targets[kept],
            terminated=self.terminated[kept],
            p=None if self.p is None else self.p[kept],
        )

    def name(self, move: int | np.integer) -> str:
        state, action = divmod(self.pairs[move], self.actions.count)
        return f"{self.states.name(state)}, {self.actions.name(action)}"


def read_moves(table: Table) -> MoveRows:
    """The moves that can happen: a row of probability 0 counts as none."""
    _check_columns(table)
    places = read_names(table, "state", "next_state", optional=("next_state",))
    choices = read_names(table, "action", optional=("action",))
    # A row with a state alone is how an outer join, or a person, writes that nothing follows it.
    moving, acting = places.codes[1] != MISSING, choices.codes[0] != MISSING
    if (halves := moving != acting).any() or not moving.any():
        row = np.argmax(halves)
        raise table.error(row, f"the {'next_state' if acting[row] else 'action'} is missing")
    states = Numbering.of_all(table, places, "state")
    actions = Numbering.of_all(table, choices, "action")
    require_memory(
        _BYTES_PER_PAIR * states.count * actions.count,
        f"{table.source}, with {states.count:,} states and {actions.count:,} actions,",
        f"If their numbers have gaps, use {table.options.spell_labels}.",
    )
    here, targets = (states.used[codes[moving]] for codes in places.codes)
    pairs = here * actions.count + actions.used[choices.codes[0][moving]]
    table = table.only(moving)
    moves = MoveRows(table, states, actions, np.arange(len(table)), pairs, targets, _flags(table))
    if "probability" not in table:
        return replace(moves, groups=_groups(moves)) if "group" in table else moves
    p = _probabilities(moves)
    if not p.any():
        raise ValueError(f"{table.source} has no move: every probability is 0")
    return replace(moves, p=p).only(p > 0)


def _check_columns(table: Table) -> None:
    spell = table.options.spell_column
    if ("group" in table) != ("outcome" in table):
        has, lacks = ("group", "outcome") if "group" in table else ("outcome", "group")
        raise ValueError(
            f"{table.source} has a column for {has} and none for {lacks}; name one with "
            f"{spell(lacks)}, or leave {has} out with {spell(has, None)}"
        )
    if "group" in table and "probability" in table:
        raise ValueError(
            f"{table.source} has both probabilities and groups; use {spell('probability', None)} "
            f"to learn the dynamics, or {spell('group', None)},outcome= to take them as known"
        )
    advice = {
        "reward": "rewards are what is estimated. To give them a weight, make them a feature",
        "time": "the moves are the same at all times, and a travel time belongs in the features",
        "allowed": "every move that has a row is allowed, so delete the others",
        "done": f"to end episodes by it, use {spell('terminated')}",
    }
    if "probability" not in table:
        advice["weight"] = (
            "the dynamics are learned from the demonstrations alone. To take them as known, "
            "divide by each pair's total and call the column probability"
        )
    others = warn_of_ignored(table, advice)
    stated = "group" in table or "probability" in table or "probability" in table.options.columns
    if others and not stated:
        warnings.warn(
            f"{table.source} has no probability column; if it is among "
            f"{list_names([table.header[i] for i in others])}, use {spell('probability')}",
            stacklevel=2,
        )


def _flags(table: Table) -> np.ndarray:
    if "terminated" in table:
        try:
            return read_flags(table, "terminated")
        except ValueError as error:
            if "terminated" in table.options.columns:
                raise
            warnings.warn(f"{error}; so the column is ignored", stacklevel=2)
    return np.zeros(len(table), bool)


def _groups(moves: MoveRows) -> Groups:
    """Each pair is in one group, and lists each outcome of that group once."""
    table, pairs = moves.table, moves.pairs
    (group,), names = read_names(table, "group")
    (outcome,), outcome_names = read_names(table, "outcome")
    _, firsts, inverse = np.unique(pairs, return_index=True, return_inverse=True)
    if (strays := group != group[firsts[inverse]]).any():
        row = np.argmax(strays)
        other = firsts[inverse[row]]
        raise table.error(
            row,
            f"{moves.name(row)} is in group {names[group[row]]!r} here and in group "
            f"{names[group[other]]!r} on {table.line(other)}; it can be in only one",
        )
    order = np.lexsort((outcome, pairs))
    if (twice := (np.diff(pairs[order]) == 0) & (np.diff(outcome[order]) == 0)).any():
        other, row = order[np.argmax(twice) :][:2]
        raise table.error(
            row,
            f"{moves.name(row)} has outcome {outcome_names[outcome[row]]!r} already, on "
            f"{table.line(other)}",
        )
    kinds = group * np.int64(len(outcome_names)) + outcome
    sizes = np.bincount(np.unique(kinds) // len(outcome_names))
    if (short := np.bincount(pairs)[pairs] < sizes[group]).any():
        row = np.argmax(short)
        lacking = np.setdiff1d(outcome[group == group[row]], outcome[pairs == pairs[row]])[0]
        raise table.error(
            row,
            f"{moves.name(row)} has no row for outcome {outcome_names[lacking]!r} of its group "
            f"{names[group[row]]!r}; add one (at a wall, next_state is the state itself)",
        )
    return Groups(kinds, names, outcome_names)


def _probabilities(moves: MoveRows) -> np.ndarray:
    """Each row's. Those of a pair sum to 1, or to 0 if it is not allowed."""
    table = moves.table
    p = table.numbers(table.places["probability"])
    if (outside := (p < 0) | (p > 1 + SUM_TOLERANCE)).any():
        row = np.argmax(outside)
        raise table.error(row, f"the probability is {p[row]:g}; it must be from 0 to 1")
    sums = np.bincount(moves.pairs, p)[moves.pairs]
    sums[sums == 0] = 1
    row = np.argmax(np.abs(sums - 1))
    message = f"the probabilities of {moves.name(row)} sum to {sums[row]:.8g}"
    if abs(sums[row] - 1) > _ROUNDING:
        raise table.error(row, f"{message}, not 1")
    if abs(sums[row] - 1) > SUM_TOLERANCE:
        table.warn(row, f"{message}; such sums are put down to rounding and scaled to 1")
    return p / sums
