"""The direction in which each edge starts and ends, and the angles of the turns between edges.

A heading is in degrees anticlockwise from the x axis. It is the median direction, weighted by
length, of the stretch of street next to the node. So a kink at the very end does not count, and
neither does the number of vertices with which the street is drawn.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .features import number_or_nan
from .geometry import StreetGeometry, line_length
from .links import Links
from .nodes import id_text

_STRETCH_METRES = 15.0
# Without a crs, the units may be far larger than metres. The stretch is then at most this share of
# the median edge.
_STRETCH_SHARE = 0.15
_NEGLIGIBLE_SHARE = 0.01  # an edge shorter than this share of the stretch has no direction
_SAME_DIRECTION = 0.01  # degrees


class Headings(NamedTuple):
    """The headings (E,) of the edges, which are NaN where unknown, and their lengths (E,)."""

    at_start: np.ndarray
    at_end: np.ndarray
    chords: np.ndarray  # from the first node straight to the second
    lengths: np.ndarray

    def angles(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return the angle of each turn between two edges, or 0 if either has no heading."""
        angles = np.nan_to_num(_wrapped(self.at_start[after] - self.at_end[before]))
        # Rounding must not decide whether turning back is to the left or to the right.
        return np.where(np.abs(angles) > 180 - _SAME_DIRECTION, -180.0, angles)


def find_headings(
    graph: Any, links: Links, attributes: list[Mapping[str, Any]], geometry: StreetGeometry
) -> Headings:
    """Return the headings of a graph's edges, which have these `attributes`."""
    lengths = np.array([line_length(line) for line in geometry.plane_lines])
    stretch = _STRETCH_METRES
    if not geometry.plane.in_metres and lengths.any():
        stretch = min(stretch, _STRETCH_SHARE * float(np.median(lengths[lengths > 0])))
    negligible = _NEGLIGIBLE_SHARE * stretch
    is_merged = _merged_nodes(graph, links, attributes)
    positions = geometry.plane.convert(geometry.positions)
    at_start, at_end = np.full((2, lengths.size), np.nan)
    for edge in np.flatnonzero(lengths > negligible):
        line = geometry.plane_lines[edge]
        for node in links.edge_ends[edge]:  # each pass treats one end, and reverses the line
            if is_merged[node] and math.dist(line[0], positions[node]) <= negligible:
                line = _without_connector(line, stretch)
            line = line[::-1]
        at_start[edge] = _heading(line, stretch)
        at_end[edge] = _heading(line[::-1], stretch) + 180
    dx, dy = np.diff(positions[links.edge_ends], axis=1)[:, 0].T
    chords = np.where(np.hypot(dx, dy) > negligible, np.degrees(np.arctan2(dy, dx)), np.nan)
    return _with_inherited(Headings(at_start, at_end, chords, lengths), links)


def _wrapped(degrees: Any) -> Any:
    return (degrees + 180) % 360 - 180


def _segments(line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the direction and the length of each segment of a line."""
    dx, dy = (line[1:] - line[:-1]).T
    return np.degrees(np.arctan2(dy, dx)), np.hypot(dx, dy)


def _heading(line: np.ndarray, stretch: float) -> float:
    """Return the median direction of the line's first `stretch`, or of its first half if less."""
    if len(line) == 2:
        (x, y), (x2, y2) = line.tolist()
        return math.degrees(math.atan2(y2 - y, x2 - x))
    directions, lengths = _segments(line)
    stretch = min(stretch, lengths.sum() / 2)
    weights = np.minimum(lengths, stretch - (lengths.cumsum() - lengths))
    directions, weights = directions[weights > 0], weights[weights > 0]
    # On a circle, the median is the direction with the least total distance to the others.
    distances = np.array([np.abs(_wrapped(directions - one)) @ weights for one in directions])
    return float(directions[np.argmax(distances <= distances.min() * (1 + 1e-6))])


def _merged_nodes(graph: Any, links: Links, attributes: list[Mapping[str, Any]]) -> list[bool]:
    """Return whether OSMnx's `consolidate_intersections` made each node out of several.

    Such a node lists them in `osmid_original`. Where that was dropped, it shows in the node's
    edges, which have no original node in common.
    """
    common: dict[int, set[str]] = {}
    for edge, data in enumerate(attributes):
        if "u_original" in data and "v_original" in data:
            originals = {id_text(data["u_original"]), id_text(data["v_original"])}
            for node in links.edge_ends[edge].tolist():
                common[node] = common.get(node, originals) & originals
    merged = []
    for node, (_, ids) in enumerate(graph.nodes(data="osmid_original")):
        if isinstance(ids, str):  # a list becomes text in a file
            merged.append(ids.startswith("["))
        elif isinstance(ids, list | np.ndarray):
            merged.append(len(ids) > 1)
        else:
            merged.append(ids is None and common.get(node) == set())
    return merged


def _without_connector(line: np.ndarray, stretch: float) -> np.ndarray:
    """Drop the straight piece with which OSMnx joins a street to the centre of a merged node.

    That is the first segment. If vertices were added to it since, it is the first straight run,
    provided that this is too short to be the street itself.
    """
    directions, lengths = _segments(line)
    bends = (np.abs(_wrapped(directions - directions[0])) > _SAME_DIRECTION) & (lengths > 0)
    first_bend = int(bends.argmax())
    is_short_run = lengths[0] > 0 and bends.any() and lengths[:first_bend].sum() < 2 * stretch
    dropped = first_bend if is_short_run else 1
    return line[dropped:] if lengths[dropped:].sum() > _NEGLIGIBLE_SHARE * stretch else line


def _with_inherited(headings: Headings, links: Links) -> Headings:
    """Give each edge without a length the heading of the street that it continues.

    That is the heading of the edges that lead to it if they agree, and otherwise that of the edges
    that follow it. A turn across the edge then has its true angle, and counts once.
    """
    pointlike = np.flatnonzero(np.isnan(headings.at_start))
    if not pointlike.size:
        return headings
    ends = links.edge_ends.tolist()
    arriving, leaving = defaultdict(list), defaultdict(list)
    for (u, v), at_start, at_end in zip(ends, headings.at_start, headings.at_end, strict=True):
        arriving[v].append((u, at_end))
        leaving[u].append((v, at_start))
    inherited, unclear = np.full(len(ends), np.nan), []
    for edge in pointlike:
        u, v = ends[edge]
        sides = _headings_around(u, v, arriving), _headings_around(v, u, leaving)
        agreed = [x[0] for x in sides if x.size and np.abs(_wrapped(x - x[0])).max() < 1e-6]
        if agreed:
            inherited[edge] = agreed[0]
        elif all(side.size for side in sides):
            unclear.append(links.edge_keys[edge])
    if unclear:
        warnings.warn(
            f"{len(unclear):,} of the edges, such as {unclear[0]}, have no length and lie within a "
            "junction, so turns into and out of them get the angle 0; merge their two nodes, or "
            "give them a geometry",
            stacklevel=4,
        )
    at_start, at_end = (np.where(np.isnan(x), inherited, x) for x in headings[:2])
    return headings._replace(at_start=at_start, at_end=at_end)


def _headings_around(
    node: int, avoided: int, edges: Mapping[int, list[tuple[int, float]]]
) -> np.ndarray:
    """Return the headings of the `edges` at a node, looking through those that have none.

    `edges` has the other node and the heading of each edge at each node.
    """
    found, visited, waiting = [], {node, avoided}, [node]
    while waiting:
        for other, heading in edges[waiting.pop()]:
            if not math.isnan(heading):
                found.append(heading)
            elif other not in visited:
                visited.add(other)
                waiting.append(other)
    return np.array(found)


def shortest_edges(
    links: Links, attributes: list[Mapping[str, Any]], headings: Headings | None
) -> np.ndarray:
    """Return the shortest edge of each link, (L,), whatever the order of the edges.

    The attribute `length` decides, and then the length of the line. Among equals it is the edge
    that arrives furthest to the right, and at last the one whose attributes sort first as text.
    """

    def least(edges: list[int], values: Any, tolerance: float) -> list[int]:
        values = np.asarray(values)
        if not np.isfinite(values).all():
            return edges
        return [edges[i] for i in np.flatnonzero(values <= values.min() + tolerance)]

    def shortest(edges: list[int]) -> int:
        given = np.array([number_or_nan(attributes[edge].get("length")) for edge in edges])
        edges = least(edges, given, 1e-9 * abs(given[0]))
        if headings is not None:
            edges = least(edges, headings.lengths[edges], 1e-4 * headings.lengths[edges].min())
            # Measured from the chord, the direction does not change when the graph is rotated.
            chord = headings.chords[edges]
            reference = np.where(np.isnan(chord), headings.at_start[edges], chord)
            edges = least(edges, _wrapped(headings.at_end[edges] - reference), _SAME_DIRECTION)
        return min(edges, key=lambda edge: _as_sorted_text(attributes[edge]))

    parallel = links.edges_between.values()
    return np.array([edges[0] if len(edges) == 1 else shortest(edges) for edges in parallel])


def _as_sorted_text(data: Mapping[str, Any]) -> list[tuple[str, str]]:
    return sorted((str(name), str(value)) for name, value in data.items())
