"""Reads reward features from a table with one row per state, or per state and action."""

import warnings

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...files.tables.header import Roles, list_names
from ...files.tables.ignored import counts_upwards, holds_row_numbers
from ...files.tables.names import MISSING, decode_legacy, read_names
from ...files.tables.table import Table
from .numbering import Numbering
from .transitions import TransitionTable

FEATURE_ROLES = Roles(("state",), ("action", "next_state"), keep_others=True)
_NEXT_STATE_ADVICE = (
    ". Of a feature that depends on the next state only the expectation matters: multiply each "
    "row by its move's probability, and add up the rows of each state and action"
)


def state_features(states: Numbering) -> tuple[sp.csr_array, list[str]]:
    """Return an indicator feature for each state that occurs, and the features' names."""
    used = states.used
    entries = np.ones(used.size), (used, np.arange(used.size))
    names = states.labels or [f"state {number}" for number in used]
    return sp.csr_array(entries, shape=(states.size, used.size)), list(names)


def read_features(table: Table, transitions: TransitionTable) -> tuple[np.ndarray, list[str]]:
    """Return the features in a table of `FEATURE_ROLES`, (S, d) or (S, A, d), and their names."""
    columns, names = feature_columns(table)
    mdp, by_action = transitions.mdp, "action" in table
    axes = [transitions.states, transitions.actions] if by_action else [transitions.states]
    index = []  # the state of each row and, with `by_action`, its action
    for axis in axes:
        given = read_names(table, axis.kind, optional=("action",))
        index.append(axis.translate(table, given)[given.codes[0]])
    if by_action:
        lacks_action = (index[1] == MISSING) & ~mdp.terminal[index[0]]
        if lacks_action.any():
            raise table.error(np.argmax(lacks_action), "the action is missing")
        index[1] = np.maximum(index[1], 0)
    has_row = _check_rows(table, transitions, axes, index)

    what = f"{table.source}, with {len(columns):,} features,"
    require_memory(24 * has_row.size * len(columns), what, "Pass sparse features to fs.Model.")
    features = np.zeros((*has_row.shape, len(columns)))
    if by_action:
        # The cells of an action that is not allowed play no part, and are often left empty.
        kept = mdp.allowed[tuple(index)] | mdp.terminal[index[0]]
        table = table.only(kept)
        index = [numbers[kept] for numbers in index]
    for i, column in enumerate(columns):
        features[(*index, i)] = table.numbers(column)
    if by_action:
        # A terminal state has no actions of its own. Its features are the mean of its rows.
        terminal = mdp.terminal & has_row.any(axis=1)
        means = features[terminal].sum(axis=1) / has_row[terminal].sum(axis=1)[:, None]
        features[terminal] = means[:, None]
    return features, names


def _check_rows(
    table: Table, transitions: TransitionTable, axes: list[Numbering], index: list[np.ndarray]
) -> np.ndarray:
    """Check that each state, or each allowed pair, has one row. Return the mask of those that do.

    `index` has each row's number along each of `axes`. A terminal state needs no row.
    """
    mdp, by_action = transitions.mdp, len(axes) == 2
    shape = tuple(axis.size for axis in axes)
    entries = np.ravel_multi_index(index, shape)

    def name(entry: int | np.integer) -> str:
        numbers = np.unravel_index(entry, shape)
        return ", ".join(axis.name(i) for axis, i in zip(axes, numbers, strict=True))

    counts = np.bincount(entries, minlength=int(np.prod(shape)))
    if counts.max() > 1:
        first, second = np.flatnonzero(entries == counts.argmax())[:2]
        advice = _NEXT_STATE_ADVICE if "next_state" in table else ""
        raise table.error(
            second, f"{name(entries[first])} has a row already, on {table.line(first)}{advice}"
        )
    if "next_state" in table:
        warnings.warn(
            f"{table.source}: next_state is ignored; each row counts whatever the next state",
            stacklevel=3,
        )
    has_row = counts.reshape(shape) > 0
    lacking = np.zeros(shape, bool)
    lacking[transitions.states.used] = True
    lacking &= ~has_row & (mdp.allowed if by_action else mdp.allowed.any(axis=1))
    if not by_action and (lacking & mdp.terminal).any():
        warnings.warn(
            f"{table.source} has no row for the terminal "
            f"{transitions.states.name_all(lacking & mdp.terminal)}, so the reward there is 0",
            stacklevel=3,
        )
    lacking[mdp.terminal] = False
    if lacking.any():
        more = f", nor for {lacking.sum() - 1:,} more" if lacking.sum() > 1 else ""
        raise ValueError(f"{table.source} has no row for {name(lacking.argmax())}{more}")
    return has_row


def feature_columns(table: Table) -> tuple[list[int], list[str]]:
    """Return the indices and the names of the columns that are features.

    These are the columns without a role, except for text and row numbers, which get a warning.
    """
    numeric = [i for i in table.unused_columns if table.has_numbers(i)]
    row_numbers = [i for i in numeric if holds_row_numbers(table, i)]
    columns = [i for i in numeric if i not in row_numbers]
    if not columns:
        raise ValueError(f"{table.source} has no feature: no column of numbers beside the state")
    for left_out, what in (
        ([i for i in table.unused_columns if i not in numeric], "columns without numbers"),
        (row_numbers, "columns of row numbers"),
    ):
        if left_out:
            listed = list_names([table.header[i] for i in left_out])
            warnings.warn(f"{table.source}: {what} are not features: {listed}", stacklevel=2)
    if columns[0] == 0 and counts_upwards(table, 0):
        warnings.warn(
            f"{table.source}: the first column, {table.header[0]!r}, counts the rows, and is taken "
            "as a feature; delete it if it is not one",
            stacklevel=2,
        )
    for i, name in enumerate(table.header):
        if i > 0 and not name and table.has_numbers(i):
            warnings.warn(
                f"{table.source}: column {i + 1} has no name, and is ignored; name it to make it a "
                "feature",
                stacklevel=2,
            )
    names = [table.header[i] for i in columns]
    names = decode_legacy(table, names, lambda _: f"{table.source}, header")
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{table.source} has two columns named {repeated!r}: rename or delete one")
    return columns, names
