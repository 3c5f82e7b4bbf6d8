"""Reads tracks of (x, y) positions, from arrays or from a table with one row per position.

`problem/tracks/` lays a grid over the result.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...files.tables.frame_types import is_frame
from ...files.tables.frames import read_frame
from ...files.tables.header import Options, Roles, find_columns, may_share
from ...files.tables.ignored import warn_of_ignored
from ...files.tables.names import as_text, empty_cells, read_names
from ...files.tables.readers import read_csv
from ...files.tables.table import Table
from ..checks import as_numbers, first_index
from .episodes import ROLES_ON_REQUEST, find_order, read_persons, read_weights

TRACK_ROLES = Roles(("x", "y"), ("episode", "step"), keep_others=True, on_request=ROLES_ON_REQUEST)
# What tracking software calls the columns that a table of steps calls episode and step.
_TRACKER_NAMES = {
    "episode": ("track", "track_id", "pedestrian", "person", "agent", "animal", "individual", "id"),
    "step": ("frame", "frame_id", "time", "timestamp", "t"),
}


class Tracks(NamedTuple):
    """The n observed positions of all tracks, track after track."""

    points: np.ndarray  # (n, 2)
    joined: np.ndarray  # (n - 1,): whether each position leads to the next
    track_of: np.ndarray  # (n,): the number of each position's track
    names: np.ndarray  # one per track, like the next two
    weights: np.ndarray | None = None
    persons: np.ndarray | None = None

    def without_lost(self) -> "Tracks":
        """Return the tracks without the positions that are NaN. A track is cut at each of those."""
        kept = np.flatnonzero(~np.isnan(self.points).any(axis=1))
        joined = (np.diff(kept) == 1) & self.joined[kept[:-1]]
        if not joined.any():
            raise ValueError("there is no step: no track has two positions in a row")
        return self._replace(points=self.points[kept], joined=joined, track_of=self.track_of[kept])

    def name(self, position: int | np.integer) -> str:
        """Return how a message names the track to which a position belongs."""
        return f"track {self.names[self.track_of[position]].item()!r}"


def as_tracks(tracks: Any, columns: Mapping[str, str | None] | None) -> Tracks:
    """Read the `tracks` argument of `grid_from_tracks`, in any of its forms."""
    if isinstance(tracks, Tracks):
        return tracks
    if not isinstance(columns, Mapping | None) or set(columns or ()) - set(TRACK_ROLES.all):
        raise ValueError(f"columns must be a dict with keys among {TRACK_ROLES.all}, not {columns}")
    options = Options({role: x if x is None else str(x) for role, x in (columns or {}).items()})
    if isinstance(tracks, str | os.PathLike):
        return read_tracks(read_csv(tracks, TRACK_ROLES, options))
    names = None
    if isinstance(tracks, Mapping) and not any(_is_column(x) for x in tracks.values()):
        names = np.array([name if isinstance(name, int) else as_text(name) for name in tracks])
        tracks = tracks.values()
    if isinstance(tracks, Mapping) or is_frame(tracks):
        return read_tracks(read_frame(tracks, TRACK_ROLES, options))
    if not isinstance(tracks, Iterable) or columns:
        wanted = "a table, to go with columns" if columns else "a list of (n, 2) arrays, or a table"
        raise TypeError(f"tracks must be {wanted}, not {type(tracks).__name__}")
    arrays = [_as_points(track, f"tracks[{i}]") for i, track in enumerate(tracks)]
    track_of = np.repeat(np.arange(len(arrays)), [len(array) for array in arrays])
    points = np.concatenate([np.empty((0, 2)), *arrays])
    if names is None:
        names = np.arange(len(arrays))
    return Tracks(points, np.diff(track_of) == 0, track_of, names).without_lost()


def _is_column(value: Any) -> bool:
    """Return whether a dict's value is a table's column of scalars, and not a track of points."""
    return np.isscalar(next(iter(value), None)) if isinstance(value, Iterable) else True


def _as_points(track: Any, name: str) -> np.ndarray:
    """Return one track as an (n, 2) array, in which a masked coordinate is NaN."""
    given = np.ma.filled(track.astype(float), np.nan) if np.ma.isMaskedArray(track) else track
    points = as_numbers(given, name)
    if points.size and (points.ndim != 2 or points.shape[1] != 2):
        hint = " (put a single track in a list)" if points.shape == (2,) else ""
        raise ValueError(f"{name} has shape {points.shape}; it must be (n, 2){hint}")
    if np.isinf(points).any():
        index = first_index(np.isinf(points))
        raise ValueError(f"{name}{list(index)} is {points[index]}; a lost position is NaN")
    return points.reshape(-1, 2)


def read_tracks(table: Table) -> Tracks:
    """Return the tracks in a table of `TRACK_ROLES`. An empty x or y is a lost position."""
    table = _with_tracker_names(table)
    _check_columns(table)
    order = find_order(table)
    track_of, names = np.zeros(len(table), np.int64), [0]
    if "episode" in table:
        (track_of,), names = read_names(table, "episode")
    points = np.column_stack([_read_coordinate(table, role) for role in "xy"])
    return Tracks(
        points=points[order.rows],
        joined=order.joined,
        track_of=track_of[order.rows],
        names=np.array(names),
        weights=read_weights(table, order),
        persons=read_persons(table, order),
    ).without_lost()


def _check_columns(table: Table) -> None:
    """Raise if a column that is needed is missing, and warn of columns that are ignored."""
    options = table.options
    for role, name in options.columns.items():
        if role in TRACK_ROLES.all and name and role not in table:
            raise ValueError(table.describe_missing(role))
    if "episode" not in table and "episode" not in options.columns:
        raise ValueError(
            f"{table.describe_missing('episode')}, or use "
            f"{options.format_column('episode', None)} if all rows are one track"
        )
    advice = {"goal": "a track's goal is where it ends"}
    if "weight" not in options.columns:
        advice["weight"] = f"to weight the tracks by it, use {options.format_column('weight')}"
    if "step" not in table and "step" not in options.columns:
        advice["time"] = f"to order the rows by it, use {options.format_column('step')}"
    warn_of_ignored(table, advice)


def _with_tracker_names(table: Table) -> Table:
    """Find the episode and the step under `_TRACKER_NAMES`, if they have no column yet."""
    column_of = dict(table.column_of)
    for role, names in _TRACKER_NAMES.items():
        if role in table or role in table.options.columns:
            continue
        found = find_columns(table.header, Roles((), names), Options())
        taken = {column for other, column in column_of.items() if not may_share(role, other)}
        if free := [i for name in names for i in found.get(name, ()) if i not in taken]:
            column_of[role] = free[0]
    return replace(table, column_of=column_of)


def _read_coordinate(table: Table, role: str) -> np.ndarray:
    """Return the column of x or of y as numbers, with NaN for an empty cell."""
    observed = ~empty_cells(table, role)
    values = np.full(len(table), np.nan)
    # A table finds its decimal mark from the columns without a role, so the roles are taken away.
    values[observed] = replace(table.only(observed), column_of={}).numbers(table.column_of[role])
    return values
