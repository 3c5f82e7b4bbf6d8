"""Tracks of (x, y) positions, from arrays or from a table with one row a position."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...files.tables.frames import read_frame
from ...files.tables.header import Options, Roles, find_columns, no_column
from ...files.tables.ignored import warn_of_ignored
from ...files.tables.names import as_text, empty_cells, read_names
from ...files.tables.readers import read_csv
from ...files.tables.table import Table
from ..checks import as_numbers, first_place
from .step_order import find_order

TRACK_ROLES = Roles(("x", "y"), ("episode", "step"), keep_others=True)
# What trackers call the columns that a table of steps calls episode and step.
_USUAL = {
    "episode": ("track", "track_id", "pedestrian", "person", "agent", "animal", "individual", "id"),
    "step": ("frame", "frame_id", "time", "timestamp", "t"),
}


class Tracks(NamedTuple):
    """All positions that were seen, track after track."""

    points: np.ndarray  # (n, 2)
    joined: np.ndarray  # (n - 1,), whether each leads to the next
    owners: np.ndarray  # (n,), the number of each one's track
    names: np.ndarray  # of the tracks

    def only(self, kept: np.ndarray) -> "Tracks":
        """The positions in a mask. A track is cut where one is lost."""
        seen = np.flatnonzero(kept)
        joined = (np.diff(seen) == 1) & self.joined[seen[:-1]]
        if not joined.any():
            raise ValueError("there is no step: no track has two positions in a row")
        return Tracks(self.points[seen], joined, self.owners[seen], self.names)

    def name(self, position: int | np.integer) -> str:
        return f"track {self.names[self.owners[position]].item()!r}"


def as_tracks(tracks: Any, columns: Mapping[str, str | None] | None) -> Tracks:
    """From whatever `grid_from_tracks` takes."""
    if isinstance(tracks, Tracks):
        return tracks
    if not isinstance(columns, Mapping | None) or set(columns or ()) - set(TRACK_ROLES.all):
        raise ValueError(f"columns must be a dict with keys among {TRACK_ROLES.all}, not {columns}")
    options = Options({role: x if x is None else str(x) for role, x in (columns or {}).items()})
    if isinstance(tracks, str | os.PathLike):
        return read_tracks(read_csv(tracks, TRACK_ROLES, options))
    names = None
    if isinstance(tracks, Mapping) and not any(_is_column(x) for x in tracks.values()):
        names, tracks = (
            np.array([x if isinstance(x, int) else as_text(x) for x in tracks]),
            tracks.values(),
        )
    if isinstance(tracks, Mapping) or hasattr(tracks, "columns"):
        return read_tracks(read_frame(tracks, TRACK_ROLES, options))
    if not isinstance(tracks, Iterable) or columns:
        wanted = "a table, to go with columns" if columns else "a list of (n, 2) arrays, or a table"
        raise TypeError(f"tracks must be {wanted}, not {type(tracks).__name__}")
    parts = [_as_points(track, f"tracks[{i}]") for i, track in enumerate(tracks)]
    owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    points = np.concatenate([np.empty((0, 2)), *parts])
    every = Tracks(
        points, np.diff(owners) == 0, owners, np.arange(len(parts)) if names is None else names
    )
    return every.only(~np.isnan(points).any(axis=1))


def _is_column(value: Any) -> bool:
    return np.isscalar(next(iter(value), None)) if isinstance(value, Iterable) else True


def _as_points(track: Any, name: str) -> np.ndarray:
    given = np.ma.filled(track.astype(float), np.nan) if np.ma.isMaskedArray(track) else track
    points = as_numbers(given, name)
    if points.size and (points.ndim != 2 or points.shape[1] != 2):
        hint = " (put a single track in a list)" if points.shape == (2,) else ""
        raise ValueError(f"{name} has shape {points.shape}; it must be (n, 2){hint}")
    if np.isinf(points).any():
        place = first_place(np.isinf(points))
        raise ValueError(f"{name}{list(place)} is {points[place]}; a lost position is NaN")
    return points.reshape(-1, 2)


def read_tracks(table: Table) -> Tracks:
    """The tracks in a table of `TRACK_ROLES`. An empty x or y is a lost position."""
    table, options = _with_usual_names(table), table.options
    for role, name in options.columns.items():
        if role in TRACK_ROLES.all and name and role not in table:
            raise ValueError(no_column(table.source, role, table.header, options))
    if "episode" not in table and "episode" not in options.columns:
        raise ValueError(
            f"{no_column(table.source, 'episode', table.header, options)}, or use "
            f"{options.spell_column('episode', None)} if all rows are one track"
        )
    advice = {"weight": "each row counts once", "goal": "a track's goal is where it ends"}
    if "step" not in table and "step" not in options.columns:
        advice["time"] = f"to order the rows by it, use {options.spell_column('step')}"
    warn_of_ignored(table, advice)
    order, owners, names = find_order(table), np.zeros(len(table), np.int64), [0]
    if "episode" in table:
        (owners,), names = read_names(table, "episode")
    points = np.column_stack([_coordinates(table, role) for role in "xy"])[order.rows]
    every = Tracks(points, order.joined, owners[order.rows], np.array(names))
    return every.only(~np.isnan(points).any(axis=1))


def _with_usual_names(table: Table) -> Table:
    places = dict(table.places)
    for role, names in _USUAL.items():
        if role not in table and role not in table.options.columns:
            found = find_columns(table.header, Roles((), names), Options())
            free = (i for name in names for i in found.get(name, ()) if i not in places.values())
            if (place := next(free, None)) is not None:
                places[role] = place
    return replace(table, places=places)


def _coordinates(table: Table, role: str) -> np.ndarray:
    """A column of numbers, with NaN for an empty cell."""
    values, seen = np.full(len(table), np.nan), ~empty_cells(table, role)
    # The decimal mark is found from the columns without a role.
    values[seen] = replace(table.only(seen), places={}).numbers(table.places[role])
    return values
