"""The line of each edge, in the graph's own coordinates and on a plane with true angles.

Shapely reads geometries and pyproj reads coordinate systems. Both are imported only if needed.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...problem.coordinates import Plane
from .features import feature_value
from .links import Links


class StreetGeometry(NamedTuple):
    """Where the N nodes and the E edges are. Each line (n, 2) runs in the direction of travel."""

    positions: np.ndarray  # (N, 2), in the graph's coordinates
    lines: list[np.ndarray]  # in the graph's coordinates
    plane: Plane  # converts the graph's coordinates
    plane_lines: list[np.ndarray]  # on that plane: in metres, if `plane.in_metres`
    crs: Any  # as the graph has it, or None


class _UnusableGeometryError(Exception):
    """An edge's geometry cannot be used. The message completes "its geometry ..."."""


def read_geometry(
    graph: Any, links: Links, attributes: list[Mapping[str, Any]]
) -> StreetGeometry | None:
    """Return the geometry of a graph whose edges have these `attributes`.

    The result is None if any node lacks x or y. An edge without a usable geometry is straight.
    """
    nodes = graph.nodes(data=True)
    if not all("x" in data and "y" in data for _, data in nodes):
        return None
    positions = np.array(
        [[feature_value(axis, axis, data, (node,)) for axis in "xy"] for node, data in nodes]
    )
    plane = Plane.of(graph.graph.get("crs"), positions)
    chords = positions[links.edge_ends]
    lines, unusable = list(chords), defaultdict(list)
    for edge, data in enumerate(attributes):
        try:
            if parts := _read_parts(data.get("geometry")):
                lines[edge] = _as_line(parts, *chords[edge].tolist())
        except _UnusableGeometryError as error:
            unusable[str(error)].append(links.edge_keys[edge])
    for reason, edges in unusable.items():
        warnings.warn(
            f"{len(edges):,} of the edges, such as {edges[0]}, are taken as straight in turns and "
            f"maps, because their geometry {reason}",
            stacklevel=3,
        )
    points = plane.convert(np.concatenate(lines))
    plane_lines = np.split(points, np.cumsum([len(line) for line in lines[:-1]], dtype=int))
    return StreetGeometry(positions, lines, plane, plane_lines, graph.graph.get("crs"))


def _read_parts(geometry: Any) -> list[np.ndarray]:
    """Return the points (n, 2) of each part of a geometry. A missing or empty one has no part."""
    if isinstance(geometry, bytearray | memoryview):  # WKB, as database drivers give it
        geometry = bytes(geometry)
    if not isinstance(geometry, str | bytes | Mapping | list | tuple | np.ndarray):
        if hasattr(geometry, "geoms"):
            return [points for part in geometry.geoms for points in _read_parts(part)]
        if not hasattr(type(geometry), "geom_type") and not hasattr(geometry, "coords"):
            return []  # None, or what a data frame has in its place
    elif isinstance(geometry, str | bytes | Mapping):
        is_missing = isinstance(geometry, str) and geometry.strip() in ("", "None", "nan")
        return [] if is_missing else _read_parts(_parse(geometry))
    try:
        points = np.array(getattr(geometry, "coords", geometry), float)
    except (NotImplementedError, TypeError, ValueError):  # a polygon raises the first
        raise _UnusableGeometryError("is not a line") from None
    if not points.size:
        return []
    if points.ndim != 2 or points.shape[1] < 2 or not np.isfinite(points[:, :2]).all():
        raise _UnusableGeometryError("is not a line")
    return [points[:, :2]] if len(points) > 1 else []


def _parse(geometry: str | bytes | Mapping[str, Any]) -> Any:
    """Return Shapely's geometry for WKT, WKB or GeoJSON."""
    try:
        import shapely.geometry
    except ImportError:
        raise _UnusableGeometryError(
            "needs Shapely, from fastserd's 'geo' extra: run python -m pip install shapely pyproj"
        ) from None
    try:
        if isinstance(geometry, Mapping):
            return shapely.geometry.shape(geometry)
        if isinstance(geometry, bytes) or geometry.startswith("0"):  # WKB may be in hexadecimal
            return shapely.from_wkb(geometry)
        if geometry.lstrip().startswith("{"):
            return shapely.from_geojson(geometry)
        return shapely.from_wkt(geometry.rpartition(";")[2])  # PostGIS puts "SRID=4326;" first
    except (shapely.errors.ShapelyError, AttributeError, KeyError, TypeError, ValueError):
        raise _UnusableGeometryError("is not WKT, WKB or GeoJSON") from None


def _as_line(parts: list[np.ndarray], start: list[float], end: list[float]) -> np.ndarray:
    """Return one line from `start` to `end`, of parts that come in any order and direction."""
    line = parts[0] if len(parts) == 1 else _chain(parts, start)
    first, last = line[0].tolist(), line[-1].tolist()
    gap = math.dist(first, start) + math.dist(last, end)
    gap_if_reversed = math.dist(last, start) + math.dist(first, end)
    smaller_gap = min(gap, gap_if_reversed)
    if smaller_gap > 0 and smaller_gap > 2 * (math.dist(start, end) + line_length(line)):
        raise _UnusableGeometryError("lies far from their nodes, as if it had another crs")
    return line[::-1] if gap_if_reversed < gap else line


def _chain(parts: list[np.ndarray], start: list[float]) -> np.ndarray:
    """Join the parts, going from `start` always to the nearest end of a part that is left."""
    left, chained, reached = list(parts), [], np.array(start)
    while left:
        ends = np.array([[part[0] for part in left], [part[-1] for part in left]])
        is_reversed, nearest = divmod(
            int(np.linalg.norm(ends - reached, axis=2).argmin()), len(left)
        )
        chained.append(left.pop(nearest)[:: -1 if is_reversed else 1])
        reached = chained[-1][-1]
    return np.concatenate(chained)


def line_length(line: np.ndarray) -> float:
    """Return the length of a line (n, 2)."""
    points = line.tolist()
    return sum(map(math.dist, points, points[1:]))
