"""Reads a network from a table with one row per move, and the coordinates of its states."""

import os
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from ...files.tables.frames import read_frame
from ...files.tables.header import Options, Roles, normalise_name
from ...files.tables.names import MISSING, Names, read_names
from ...files.tables.readers import read_csv
from ...files.tables.table import Table
from ..labels import NOT_FOUND, Axis
from ..maps import MapCoordinates
from .degrees import DEGREE_NAMES
from .features import feature_columns
from .numbering import Numbering
from .steps import STEP_ROLES, as_options

NETWORK_ROLES = Roles(("state", "next_state"), ("action",), keep_others=True)
_END_NAMES = {f"{role}2": tuple(f"{x}2" for x in names) for role, names in DEGREE_NAMES.items()}
COORDINATE_ROLES = Roles(("state", "x", "y"), ("x2", "y2"), synonyms=DEGREE_NAMES | _END_NAMES)
_LONGITUDE_NAMES = frozenset(map(normalise_name, DEGREE_NAMES["x"]))
_FIRST_THRU_NODE = re.compile(r"<\s*FIRST\s+THRU\s+NODE\s*>\W*(\d+)", re.IGNORECASE)


class NetworkTable(NamedTuple):
    """The M moves of a network with their d features, in the order of the table's rows."""

    sources: np.ndarray  # (M,)
    targets: np.ndarray  # (M,)
    features: np.ndarray  # (M, d)
    states: Axis
    feature_names: tuple[str, ...]
    actions: np.ndarray | None = None  # (M,); None if action k of a state is its k-th row
    action_labels: tuple[str, ...] | None = None


def as_table(given: Any, roles: Roles, options: Options) -> Table:
    """Read a table from a path, a data frame or a dict of columns."""
    if isinstance(given, str | os.PathLike):
        return read_csv(given, roles, options)
    return read_frame(given, roles, options)


def read_network(given: Any, columns: Any, labels: Any, encoding: Any) -> NetworkTable:
    """Read a network from the arguments of `Model.from_network`."""
    # The mapping may have the roles of demonstrations too, so that one dict serves both tables.
    options = as_options(columns, encoding, labels, keys=STEP_ROLES.automatic)
    return read_network_table(as_table(given, NETWORK_ROLES, options))[0]


def read_network_table(table: Table) -> tuple[NetworkTable, Numbering]:
    """Return the network in a table of `NETWORK_ROLES`, and the numbering to read others by."""
    names = _read_states(table)
    numbering = Numbering.of_network(table, names)
    sources, targets = numbering.used[np.stack(names.codes)]
    actions = _read_actions(table, sources, numbering) if "action" in table else (None, None)
    _warn_of_zones(table, names)
    columns, feature_names = feature_columns(table)
    if "probability" in map(normalise_name, feature_names):
        table.warn(0, "a network's moves are certain, so probability is taken as a feature")
    features = np.column_stack([table.numbers(column) for column in columns])
    states = Axis("state", numbering.size, numbering.labels)
    network = NetworkTable(sources, targets, features, states, tuple(feature_names), *actions)
    return network, numbering


def _read_actions(
    table: Table, sources: np.ndarray, states: Axis
) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
    """Return the number of each row's action, and the actions' labels if they have any.

    A column that does not tell the moves of each state apart is ignored, with a warning.
    """
    ignored = "so the action column is ignored: action k of a state is its k-th row, from 0"
    names = read_names(table, "action", optional=("action",))
    (codes,) = names.codes
    if codes.min() == MISSING:
        table.warn(codes.argmin(), f"the action is missing, {ignored}")
        return None, None
    order = np.lexsort((codes, sources))
    repeats = np.flatnonzero((np.diff(sources[order]) == 0) & (np.diff(codes[order]) == 0))
    if repeats.size:
        first, second = order[repeats[0] : repeats[0] + 2]
        table.warn(
            second,
            f"{states.name(sources[first])} has the action {names.values[codes[first]]!r} on "
            f"{table.line(first)} too, {ignored}",
        )
        return None, None
    numbering = Numbering.of_network(table, names, "action")
    return numbering.used[codes], numbering.labels


def _warn_of_zones(table: Table, names: Names) -> None:
    """Warn if a TNTP file forbids routes through its zones, and the moves allow them."""
    stated = _FIRST_THRU_NODE.search("".join(table.preamble))
    if not stated:
        return
    first = int(stated[1])
    passable = (names.values[code] for code in np.intersect1d(names.codes[0], names.codes[1]))
    zones = [node for node in passable if isinstance(node, int) and node < first]
    if zones:
        warnings.warn(
            f"{table.source}: <FIRST THRU NODE> {first} is not honoured, so routes may pass "
            f"through {len(zones):,} of the zones, such as node {zones[0]}. To prevent that, give "
            f"each node below {first} another number where it is a next_state or a trip's end",
            stacklevel=2,
        )


def _read_states(table: Table) -> Names:
    """Read the columns `state` and `next_state`.

    A frame's integers are not converted to text, which would take seconds per million.
    """
    columns = [table.cells_of(role) for role in NETWORK_ROLES.required]
    if all(isinstance(cells, np.ndarray) and cells.dtype.kind == "i" for cells in columns):
        states = np.stack(columns)
        if states.min() >= 0:
            values, codes = np.unique(states, return_inverse=True)
            return Names(list(codes.reshape(states.shape)), values.tolist())
    return read_names(table, *NETWORK_ROLES.required)


def read_coordinates(table: Table, states: Axis) -> MapCoordinates:
    """Return the coordinates of each state, or NaN for a state that has no row.

    They are (S, 2) for points, and (S, 4) for links with a start and an end. Rows for other states
    are ignored, so that one table serves any part of a map. They are in degrees if x comes
    from a column that is named as a longitude.
    """
    if ("x2" in table) != ("y2" in table):
        raise ValueError(f"{table.source} needs both x2 and y2, or neither")
    (codes,), names = read_names(table, "state")
    state_of_row = states.by_label(names, or_numbers=True)[codes]
    known = state_of_row != NOT_FOUND
    if not known.any():
        raise ValueError(f"{table.source} has none of the network's states")
    columns = [
        table.numbers(table.column_of[role]) for role in COORDINATE_ROLES.all[1:] if role in table
    ]
    coordinates = np.full((states.size, len(columns)), np.nan)
    coordinates[state_of_row[known]] = np.column_stack(columns)[known]
    is_longitude = normalise_name(table.header[table.column_of["x"]]) in _LONGITUDE_NAMES
    in_range = not (np.abs(coordinates[:, :2]) > (360, 90)).any()
    return MapCoordinates.of(coordinates, is_longitude and in_range)
