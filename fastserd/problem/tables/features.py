"""From a table with one row a state, or a state and action, to reward features."""

import warnings

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...files.tables.header import Roles, list_names
from ...files.tables.ignored import counts_the_rows, numbers_the_rows
from ...files.tables.names import MISSING, decoded, read_names
from ...files.tables.table import Table
from .numbering import Numbering
from .transitions import TransitionTable

FEATURE_ROLES = Roles(("state",), ("action", "next_state"), keep_others=True)
_BY_OUTCOME = (
    ". Of a feature that depends on the next state only the expectation matters: multiply each "
    "row by its move's probability, and add up the rows of each state and action"
)


def state_features(states: Numbering) -> tuple[sp.csr_array, list[str]]:
    """One feature for each state, and their names."""
    used = states.used
    entries = np.ones(used.size), (used, np.arange(used.size))
    names = states.labels or [f"state {number}" for number in used]
    return sp.csr_array(entries, shape=(states.count, used.size)), list(names)


def read_features(table: Table, world: TransitionTable) -> tuple[np.ndarray, list[str]]:
    """Features (S, d) or (S, A, d), and their names."""
    places, names = feature_columns(table)
    axes = [world.states, world.actions] if "action" in table else [world.states]
    shape = tuple(axis.count for axis in axes)
    index = []
    for axis in axes:
        given = read_names(table, axis.kind, optional=("action",))
        index.append(axis.numbers(table, given)[given.codes[0]])
    if "action" in table:
        ending = world.mdp.terminal[index[0]]
        if (blank := (index[1] == MISSING) & ~ending).any():
            raise table.error(np.argmax(blank), "the action is missing")
        index[1] = np.maximum(index[1], 0)
    cells = np.ravel_multi_index(index, shape)

    def name(cell: int | np.integer) -> str:
        numbers = np.unravel_index(cell, shape)
        return ", ".join(axis.name(i) for axis, i in zip(axes, numbers, strict=True))

    counts = np.bincount(cells, minlength=int(np.prod(shape)))
    if counts.max() > 1:
        first, second = np.flatnonzero(cells == counts.argmax())[:2]
        raise table.error(
            second,
            f"{name(cells[first])} has a row already, on {table.line(first)}"
            + _BY_OUTCOME * ("next_state" in table),
        )
    if "next_state" in table:
        warnings.warn(
            f"{table.source}: next_state is ignored; each row counts whatever the next state",
            stacklevel=2,
        )
    seen, needed = counts.reshape(shape) > 0, np.zeros(shape, bool)
    needed[world.states.used] = True
    needed &= world.mdp.allowed if "action" in table else world.mdp.allowed.any(axis=1)
    if "action" not in table and (unpaid := needed & ~seen & world.mdp.terminal).any():
        warnings.warn(
            f"{table.source} has no row for the terminal {world.states.name_all(unpaid)}, so "
            "ending there pays nothing",
            stacklevel=2,
        )
    # A terminal state has no actions of its own: it pays the mean of its rows, or nothing.
    needed[world.mdp.terminal] = False
    if (lacking := np.flatnonzero(needed & ~seen)).size:
        more = f", nor for {lacking.size - 1:,} more" if lacking.size > 1 else ""
        raise ValueError(f"{table.source} has no row for {name(lacking[0])}{more}")

    what = f"{table.source}, with {len(places):,} features,"
    require_memory(24 * counts.size * len(places), what, "Pass sparse features to fs.Model.")
    features = np.zeros((*shape, len(places)))
    # The cells of an action that is not allowed play no part, and are often left empty.
    kept = (
        world.mdp.allowed[tuple(index)] | ending if "action" in table else np.ones(len(table), bool)
    )
    rows, index = table.only(kept), [column[kept] for column in index]
    for i, place in enumerate(places):
        features[(*index, i)] = rows.numbers(place)
    if "action" in table:
        ends = world.mdp.terminal & seen.any(axis=1)
        features[ends] = (features[ends].sum(axis=1) / seen[ends].sum(axis=1)[:, None])[:, None]
    return features, names


def feature_columns(table: Table) -> tuple[list[int], list[str]]:
    """The places and names of the columns that are features: not notes, and not row numbers."""
    numeric = [i for i in table.others if table.has_numbers(i)]
    counters = [i for i in numeric if numbers_the_rows(table, i)]
    places = [i for i in numeric if i not in counters]
    if not places:
        raise ValueError(f"{table.source} has no feature: no column of numbers beside the state")
    for left_out, why in (
        ([i for i in table.others if i not in numeric], "columns without numbers"),
        (counters, "columns of row numbers"),
    ):
        if left_out:
            listed = list_names([table.header[i] for i in left_out])
            warnings.warn(f"{table.source}: {why} are not features: {listed}", stacklevel=2)
    if places[0] == 0 and counts_the_rows(table, 0):
        warnings.warn(
            f"{table.source}: the first column, {table.header[0]!r}, counts the rows, and is taken "
            "as a feature; delete it if it is none",
            stacklevel=2,
        )
    for i, name in enumerate(table.header):
        if i and not name and table.has_numbers(i):
            warnings.warn(
                f"{table.source}: column {i + 1} has no name, and is ignored; name it to make it a "
                "feature",
                stacklevel=2,
            )
    names = decoded(table, [table.header[i] for i in places], lambda _: f"{table.source}, header")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{table.source} has two columns named {twice!r}: rename or delete one")
    return places, names
