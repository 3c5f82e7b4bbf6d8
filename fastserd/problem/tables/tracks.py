"""Reads tracks of (x, y) positions, from arrays or from a table with one row per position.

Nothing is cut or left out here. `problem/tracks/` joins the positions, and lays a grid over them.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...files.tables.dates import Clock
from ...files.tables.frame_types import column_labels, geometry_of, is_frame
from ...files.tables.frames import read_frame
from ...files.tables.header import Options, Roles, find_columns, may_share
from ...files.tables.ignored import warn_of_ignored
from ...files.tables.names import as_text, empty_cells, read_names, read_texts
from ...files.tables.readers import read_csv
from ...files.tables.table import Table
from ..checks import as_numbers, first_index
from ..demonstrations.lists import read_actions
from ..demonstrations.steps import UNOBSERVED, Labels
from .degrees import DEGREE_NAMES, check_degrees, named_as_degrees, with_geometry_as_columns
from .episodes import ROLES_ON_REQUEST, read_persons, read_weights, sort_rows
from .unused_times import warn_of_unused_times

TRACK_ROLES = Roles(
    ("x", "y"),
    ("episode", "step"),
    keep_others=True,
    on_request=ROLES_ON_REQUEST,
    synonyms=DEGREE_NAMES,
)
# What tracking software calls the columns that a table of steps calls episode and step.
_TRACKER_NAMES = {
    "episode": (
        *("track", "track_id", "pedestrian", "person", "agent", "animal", "individual", "id"),
        *("individual_local_identifier", "traj_id", "animal_id", "user_id"),
    ),
    "step": ("frame", "frame_id", "time", "timestamp", "t"),
}


class Positions(NamedTuple):
    """All n positions as the user gave them, track after track, and each track in order of time."""

    points: np.ndarray  # (n, 2), with NaN where a position was lost
    track_of: np.ndarray  # (n,): the number of each position's track
    names: np.ndarray  # one per track, like the next two
    weights: np.ndarray | None = None
    persons: np.ndarray | None = None
    in_degrees: bool = False  # whether x and y are longitude and latitude
    clock: Clock | None = None  # the time of each position, if a table gave it
    table: Table | None = None  # the table that was read, without its cells and in this order
    # If some tracks came with actions: the one taken at each position, which may be UNOBSERVED, and
    # whether each track has them.
    actions: np.ndarray | None = None
    acted: np.ndarray | None = None
    action_labels: Labels = None

    @property
    def noise_option(self) -> str:
        """How a message names the option that gives the noise."""
        return "--noise" if self.table is not None and self.table.options.flags else "noise="

    @property
    def lost(self) -> np.ndarray:
        """Whether each position was lost, (n,)."""
        return np.isnan(self.points).any(axis=1)

    def where(self, position: int | np.integer) -> str:
        """Return how a message names the place at which the user gave a position."""
        if self.table is not None:
            return self.table.where(position)
        track = self.track_of[position]
        index = position - np.searchsorted(self.track_of, track)
        return f"tracks[{self.names[track].item()!r}][{index}]"


def as_positions(tracks: Any, columns: Mapping[str, str | None] | None) -> Positions:
    """Read the `tracks` argument of `grid_from_tracks`, in any of its forms."""
    if isinstance(tracks, Positions):
        return tracks
    if not isinstance(columns, Mapping | None) or set(columns or ()) - set(TRACK_ROLES.all):
        raise ValueError(f"columns must be a dict with keys among {TRACK_ROLES.all}, not {columns}")
    options = Options({role: x if x is None else str(x) for role, x in (columns or {}).items()})
    if isinstance(tracks, str | os.PathLike):
        return read_positions(read_csv(tracks, TRACK_ROLES, options))
    names = None
    if isinstance(tracks, Mapping) and not any(_is_column(x) for x in tracks.values()):
        names = np.array([name if isinstance(name, int) else as_text(name) for name in tracks])
        tracks = tracks.values()
    if isinstance(tracks, Mapping) or is_frame(tracks):
        in_degrees = None
        if geometry_of(tracks) is not None:
            tracks, in_degrees = with_geometry_as_columns(tracks, options)
        return read_positions(read_frame(tracks, TRACK_ROLES, options), in_degrees)
    if not isinstance(tracks, Iterable) or columns:
        wanted = "a table, to go with columns" if columns else "a list of (n, 2) arrays, or a table"
        raise TypeError(f"tracks must be {wanted}, not {type(tracks).__name__}")
    return _from_arrays(list(tracks), names)


def _from_arrays(tracks: list[Any], names: np.ndarray | None) -> Positions:
    """Return the positions of tracks that are each an (n, 2) array, or a frame of two columns.

    A track may also be a pair of those and its actions.
    """
    actions = [track[1] if _is_pair(track) else None for track in tracks]
    tracks = [track[0] if _is_pair(track) else track for track in tracks]
    arrays = [_as_points(track, f"tracks[{i}]") for i, track in enumerate(tracks)]
    in_degrees = False
    for i, track in enumerate(tracks):
        labels = [str(label) for label in column_labels(track)]
        if len(labels) == 2 and named_as_degrees(*labels[::-1]):
            labels, arrays[i] = labels[::-1], arrays[i][:, ::-1]
        in_degrees |= len(labels) == 2 and named_as_degrees(*labels)
    positions = Positions(
        points=np.concatenate([np.empty((0, 2)), *arrays]),
        track_of=np.repeat(np.arange(len(arrays)), [len(array) for array in arrays]),
        names=np.arange(len(arrays)) if names is None else names,
    )
    if any(own is not None for own in actions):
        sizes = np.array([len(array) for array in arrays])
        lengths = np.maximum(sizes - 1, 0)
        taken, action_labels = read_actions(actions, lengths, "the actions of tracks")
        positions = positions._replace(
            actions=np.insert(taken, np.cumsum(lengths)[sizes > 0], UNOBSERVED),
            acted=np.array([own is not None for own in actions]),
            action_labels=action_labels,
        )
    return positions._replace(
        in_degrees=in_degrees and check_degrees(positions.points, positions.where)
    )


def _is_pair(track: Any) -> bool:
    """Return whether a track is (positions, actions), and not two positions."""
    if not isinstance(track, tuple | list) or len(track) != 2:
        return False
    first = track[0]
    if isinstance(first, tuple | list):
        return not first or isinstance(first[0], tuple | list | np.ndarray)
    return is_frame(first) or np.ndim(first) == 2


def _is_column(value: Any) -> bool:
    """Return whether a dict's value is a table's column of scalars, and not a track of points."""
    if is_frame(value):
        return False
    return np.isscalar(next(iter(value), None)) if isinstance(value, Iterable) else True


def _as_points(track: Any, name: str) -> np.ndarray:
    """Return one track as an (n, 2) array, in which a masked coordinate is NaN."""
    if geometry_of(track) is not None or hasattr(track, "geom_type"):
        raise TypeError(
            f"{name} holds geometry; give all tracks as one GeoDataFrame, with a row for each "
            "point and a column `track`"
        )
    given = np.ma.filled(track.astype(float), np.nan) if np.ma.isMaskedArray(track) else track
    points = as_numbers(given, name)
    if points.size and (points.ndim != 2 or points.shape[1] != 2):
        hint = " (put a single track in a list)" if points.shape == (2,) else ""
        raise ValueError(f"{name} has shape {points.shape}; it must be (n, 2){hint}")
    if np.isinf(points).any():
        index = first_index(np.isinf(points))
        raise ValueError(f"{name}{list(index)} is {points[index]}; a lost position is NaN")
    return points.reshape(-1, 2)


def read_positions(table: Table, in_degrees: bool | None = None) -> Positions:
    """Return the positions in a table of `TRACK_ROLES`. An empty x or y is a lost position.

    Unless `in_degrees` is given, the names of the columns tell whether they hold degrees.
    """
    table = _with_tracker_names(table)
    _check_columns(table)
    order, clock = sort_rows(table)
    track_of, names = np.zeros(len(table), np.int64), [0]
    if "episode" in table:
        (track_of,), names = read_names(table, "episode")
    points = np.column_stack([_read_coordinate(table, role) for role in "xy"])
    warn_of_unused_times(table, order, points)
    if in_degrees is None:
        in_degrees = _has_names_of_degrees(table)
    return Positions(
        points=points[order.rows],
        track_of=track_of[order.rows],
        names=np.array(names),
        weights=read_weights(table, order),
        persons=read_persons(table, order),
        in_degrees=in_degrees and check_degrees(points, table.where),
        clock=None if clock is None else _in_order(clock, order.rows),
        table=replace(table, lines=table.lines[order.rows], cells={}),
    )


def _in_order(clock: Clock, rows: np.ndarray) -> Clock:
    """Return the clock of a table whose rows are put in the order `rows`."""
    return clock._replace(times=clock.times[rows], format=lambda i: clock.format(rows[i]))


def _has_names_of_degrees(table: Table) -> bool:
    """Return whether the columns of x and y are named as longitude and latitude."""
    x, y = (table.header[table.column_of[role]] for role in "xy")
    if named_as_degrees(y, x):
        raise ValueError(
            f"{table.source}: x is {x!r} and y is {y!r}, but x must be the longitude; swap them"
        )
    if named_as_degrees(x, "lat") != named_as_degrees("lon", y):
        table.warn(
            0,
            f"only one of the columns {x!r} and {y!r} is named as degrees, so both are taken as "
            "lengths on a plane; if they are degrees, name them lon and lat",
        )
    return named_as_degrees(x, y)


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
            if role == "episode" and len(free) > 1:  # `id` may number the positions instead
                free = [i for i in free if _has_repeats(table, i)] or free
            column_of[role] = free[0]
    return replace(table, column_of=column_of)


def _has_repeats(table: Table, column: int) -> bool:
    """Return whether two rows have the same text in a column."""
    texts = read_texts(replace(table, column_of={"episode": column}), "episode").values
    return len(texts) < len(table)


def _read_coordinate(table: Table, role: str) -> np.ndarray:
    """Return the column of x or of y as numbers, with NaN for an empty cell."""
    observed = ~empty_cells(table, role)
    values = np.full(len(table), np.nan)
    # A table finds its decimal mark from the columns without a role, so the roles are taken away.
    values[observed] = replace(table.only(observed), column_of={}).numbers(table.column_of[role])
    return values
