"""Recognises positions in longitude and latitude, by the names of their columns or by a CRS."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ...files.tables.frame_types import geometry_of, split_columns
from ...files.tables.header import Options, Roles, find_columns, normalise_name, words_of_name
from ..coordinates import is_geographic

_WORDS = {"x": ("longitude", "lon", "long", "lng"), "y": ("latitude", "lat")}
# The names under which x and y are found unasked. Movebank has `location-long`, and the Darwin
# Core `decimalLongitude`.
DEGREE_NAMES = {
    role: tuple(
        pattern.format(word)
        for pattern in ("{}", "location_{}", "decimal_{}", "gps_{}", "{}_deg", "{}_dd")
        for word in words
    )
    for role, words in _WORDS.items()
}


def named_as_degrees(x: str, y: str) -> bool:
    """Return whether the first name says longitude, and the second latitude."""
    return all(
        bool(words_of_name(name) & set(_WORDS[role]))
        or normalise_name(name) in map(normalise_name, DEGREE_NAMES[role])
        for role, name in zip("xy", (x, y), strict=True)
    )


def check_degrees(points: np.ndarray, where: Callable[[Any], str]) -> bool:
    """Return whether points (n, 2) that are said to be degrees can be; `where(i)` names point i.

    If most are far too large, they are lengths under misleading names, and get a warning. Any other
    point that is not on the Earth is an error, and so are longitudes that wrap around.
    """
    known = np.flatnonzero(~np.isnan(points).any(axis=1))
    sizes = np.abs(points[known])
    outside = (sizes > (360, 90)).any(axis=1)
    if outside.any():
        i = known[outside.argmax()]
        problem = f"{where(i)}: {points[i].tolist()} is not a longitude and a latitude in degrees"
        if (sizes > 360).any(axis=1).mean() <= 0.5:
            raise ValueError(
                f"{problem}; check that the two are not swapped, and leave a lost position empty. "
                "If they are lengths, name the columns x and y"
            )
        warnings.warn(f"{problem}, so the positions are taken as lengths on a plane", stacklevel=2)
        return False
    longitudes = points[known, 0]
    if longitudes.size and np.ptp(longitudes) > 180:
        for start in 0, -180:
            if np.ptp((longitudes - start) % 360) < 180:
                raise ValueError(
                    f"the longitudes wrap around, between {longitudes.max():g} "
                    f"({where(known[longitudes.argmax()])}) and {longitudes.min():g} "
                    f"({where(known[longitudes.argmin()])}); write them from {start} to "
                    f"{start + 360}, as {'(lon + 180) % 360 - 180' if start else 'lon % 360'} does"
                )
    return True


def with_geometry_as_columns(frame: Any, options: Options) -> tuple[dict[Any, Any], bool | None]:
    """Return the columns of a GeoDataFrame, and whether its CRS says that x and y are degrees.

    Its points become the columns x and y, unless it has those or the user named others. The second
    result is None if the CRS says nothing about the columns that will be read.
    """
    geometry = geometry_of(frame)
    columns = dict(zip(*split_columns(frame), strict=True))
    columns.pop(geometry.name, None)
    header = [str(name) for name in columns]
    found = find_columns(header, Roles(("x", "y")), options)
    has_own_columns = len(found) == 2 or any(map(options.columns.get, "xy"))

    is_present = ~np.asarray(geometry.isna() | geometry.is_empty)
    is_other_shape = is_present & np.asarray(geometry.geom_type != "Point")
    if is_other_shape.any():
        if has_own_columns:
            return columns, None
        row = is_other_shape.argmax()
        raise ValueError(
            f"the frame, row {row}: the geometry is a {geometry.geom_type.iloc[row]}, but each row "
            "must be one position; get_coordinates() gives a row for each point of a line"
        )
    points = np.full((is_present.size, 2), np.nan)
    points[is_present] = np.column_stack([geometry[is_present].x, geometry[is_present].y])
    in_degrees = None if geometry.crs is None else is_geographic(geometry.crs)
    if not has_own_columns:
        if in_degrees is None and _repeats_named_degrees(columns, points):
            in_degrees = True
        return columns | {"x": points[:, 0], "y": points[:, 1]}, in_degrees
    if len(found) == 2 and _are_points(columns, found, points):
        return columns, in_degrees
    if not any(map(options.columns.get, "xy")):
        warnings.warn(
            "the frame's columns x and y differ from its geometry. They are used, and the geometry "
            "and its CRS are ignored; drop those columns to use the geometry",
            stacklevel=2,
        )
    return columns, None


def _repeats_named_degrees(columns: dict[Any, Any], points: np.ndarray) -> bool:
    """Return whether the points are those of two columns that are named like `lon` and `lat`."""
    roles = Roles(("x", "y"), synonyms=DEGREE_NAMES)
    found = find_columns([str(name) for name in columns], roles, Options())
    return len(found) == 2 and _are_points(columns, found, points)


def _are_points(columns: dict[Any, Any], found: dict[str, list[int]], points: np.ndarray) -> bool:
    """Return whether the columns that were `found` for x and y hold the same points, rounded."""
    values = list(columns.values())
    try:
        given = np.column_stack([np.asarray(values[found[role][0]], float) for role in "xy"])
    except (TypeError, ValueError):
        return False
    return not (np.abs(given - points) > 1e-3 + 1e-6 * np.abs(points)).any()  # NaN does not count
