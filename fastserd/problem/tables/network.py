"""From a table with one row a move to a network's states and features."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...files.tables.frames import read_frame
from ...files.tables.header import Options, Roles, plain
from ...files.tables.names import Names, read_names
from ...files.tables.readers import read_csv
from ...files.tables.table import Table
from ..labels import Axis
from .features import feature_columns
from .numbering import Numbering
from .steps import as_options

NETWORK_ROLES = Roles(("state", "next_state"), ("action",), keep_others=True)
PLACE_ROLES = Roles(("state", "x", "y"), ("x2", "y2"))
# Whole numbers are the states' numbers while their gaps add no more than this many, or as many
# again. Otherwise, as OpenStreetMap's ids, they are labels.
_HARMLESS_GAPS = 1000


class NetworkTable(NamedTuple):
    """What a table of moves states, in the order of its rows."""

    sources: np.ndarray
    targets: np.ndarray
    features: np.ndarray
    states: Axis
    feature_names: tuple[str, ...]


def as_table(given: Any, roles: Roles, options: Options) -> Table:
    """From a path, a data frame or a dict of columns."""
    read = read_csv if isinstance(given, str | os.PathLike) else read_frame
    return read(given, roles, options)  # type: ignore[operator]


def read_network(given: Any, columns: Any, labels: Any, encoding: Any) -> NetworkTable:
    """From the arguments of `Model.from_network`."""
    return read_moves(as_table(given, NETWORK_ROLES, as_options(columns, encoding, labels)))[0]


def read_moves(table: Table) -> tuple[NetworkTable, Numbering]:
    """The moves, and the numbering by which to read other tables."""
    names = _read_ends(table)
    numbering = Numbering.of(table, names, "state")
    if numbering.count > len(names.values) + max(_HARMLESS_GAPS, len(names.values)):
        numbering = replace(numbering, labels=tuple(map(str, names.values)))
    sources, targets = numbering.used[np.stack(names.codes)]
    if "action" in table:
        table.warn(0, "the action column is ignored: action k of a state is its k-th row, from 0")
    places, feature_names = feature_columns(table)
    if "probability" in map(plain, feature_names):
        table.warn(0, "a network's moves are certain, so probability is taken as a feature")
    features = np.column_stack([table.numbers(place) for place in places])
    states = Axis("state", numbering.count, numbering.labels)
    return NetworkTable(sources, targets, features, states, tuple(feature_names)), numbering


def _read_ends(table: Table) -> Names:
    """A frame's whole numbers are spared the way through text, which takes seconds a million."""
    columns = [table.cells[table.places[role]] for role in NETWORK_ROLES.required]
    if all(isinstance(cells, np.ndarray) and cells.dtype.kind == "i" for cells in columns):
        ends = np.stack(columns)
        if ends.min() >= 0:
            values, codes = np.unique(ends, return_inverse=True)
            return Names(list(codes.reshape(ends.shape)), values.tolist())
    return read_names(table, *NETWORK_ROLES.required)


def read_places(table: Table, states: Axis) -> np.ndarray:
    """Each state's x and y, or those of its start and its end: (S, 2) or (S, 4), NaN if not given.

    Rows for other states are ignored, so that one table serves any part of a map.
    """
    if ("x2" in table) != ("y2" in table):
        raise ValueError(f"{table.source} needs both x2 and y2, or neither")
    (codes,), values = read_names(table, "state")
    index = states.numbers or {str(i): i for i in range(states.size)}
    numbers = np.array([index.get(str(value), -1) for value in values])[codes]
    if numbers.max() < 0:
        raise ValueError(f"{table.source} has none of the network's states")
    columns = [table.numbers(table.places[role]) for role in PLACE_ROLES.all[1:] if role in table]
    places = np.full((states.size + 1, len(columns)), np.nan)
    places[numbers] = np.column_stack(columns)
    return places[:-1]
