"""From a table with one row a state, or a state and action, to reward features."""

import warnings

import numpy as np
import scipy.sparse as sp

from ..files.header import Roles, list_names
from ..files.memory import require_memory
from ..files.names import decoded, read_names
from ..files.table import Table
from .numbering import Numbering
from .transition_table import World

FEATURE_ROLES = Roles(("state",), ("action",), keep_others=True)


def state_features(states: Numbering) -> tuple[sp.csr_array, list[str]]:
    """One feature for each state, and their names."""
    used = states.used
    entries = np.ones(used.size), (used, np.arange(used.size))
    names = states.labels or [f"state {number}" for number in used]
    return sp.csr_array(entries, shape=(states.count, used.size)), list(names)


def read_features(table: Table, world: World) -> tuple[np.ndarray, list[str]]:
    """Features (S, d) or (S, A, d), and their names."""
    places = _feature_places(table)
    names = decoded(table, [table.header[i] for i in places], lambda _: f"{table.source}, header")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{table.source} has two columns named {twice!r}: rename or delete one")

    axes = [world.states, world.actions] if "action" in table else [world.states]
    shape = tuple(axis.count for axis in axes)
    index = []
    for axis in axes:
        given = read_names(table, axis.kind)
        index.append(axis.numbers(table, given)[given.codes[0]])
    cells = np.ravel_multi_index(index, shape)

    def name(cell: int | np.integer) -> str:
        numbers = np.unravel_index(cell, shape)
        return ", ".join(axis.name(i) for axis, i in zip(axes, numbers, strict=True))

    counts = np.bincount(cells, minlength=int(np.prod(shape)))
    if counts.max() > 1:
        first, second = np.flatnonzero(cells == counts.argmax())[:2]
        raise table.error(second, f"{name(cells[first])} has a row already, on {table.line(first)}")
    seen, needed = counts.reshape(shape) > 0, np.zeros(shape, bool)
    needed[world.states.used] = True
    if "action" in table:
        needed &= world.mdp.allowed
        # A terminal state has no actions of its own: it pays the mean of its rows, or nothing.
        needed[world.mdp.terminal] = False
    if (lacking := np.flatnonzero(needed & ~seen)).size:
        more = f", nor for {lacking.size - 1:,} more" if lacking.size > 1 else ""
        raise ValueError(f"{table.source} has no row for {name(lacking[0])}{more}")

    what = f"{table.source}, with {len(places):,} features,"
    require_memory(24 * counts.size * len(places), what, "Pass sparse features to fs.Model.")
    features = np.zeros((*shape, len(places)))
    for i, place in enumerate(places):
        features[(*index, i)] = table.numbers(place)
    if "action" in table:
        ends = world.mdp.terminal & seen.any(axis=1)
        features[ends] = (features[ends].sum(axis=1) / seen[ends].sum(axis=1)[:, None])[:, None]
    return features, names


def _feature_places(table: Table) -> list[int]:
    """The named columns with numbers. Those without any are notes."""
    places = [i for i in table.others if table.has_numbers(i)]
    if not places:
        raise ValueError(f"{table.source} has no feature: no column of numbers beside the state")
    if len(places) < len(table.others):
        notes = [table.header[i] for i in sorted(set(table.others) - set(places))]
        warnings.warn(
            f"{table.source}: columns without numbers are not features: {list_names(notes)}",
            stacklevel=2,
        )
    return places
