"""`plot_flows`, which draws the expected flows of a model with goals on a map."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..files.atomic import FilePath
from ..files.tables.frame_types import is_frame, is_pandas
from ..files.tables.header import Options
from ..models.model import Model
from ..problem.checks import as_floats, as_numbers, as_weights, check_shape, check_type
from ..problem.coordinates import LocalProjection
from ..problem.labels import Axis
from ..problem.maps import EdgeLines, MapCoordinates
from ..problem.records import record_of
from ..problem.tables.network import COORDINATE_ROLES, as_table, read_coordinates
from .canvas import matplotlib, save


def plot_flows(
    model: Model,
    flows: ArrayLike | Mapping[Any, float],
    coordinates: Any,
    path: FilePath | None = None,
) -> Any:
    """Draw flows on a map, wider and darker where they are larger. It needs the `plot` extra.

    The flows in both directions between two points are added together.

    Parameters
    ----------
    model : Model
        A model with goals, such as a network.
    flows : array_like, (S, A), or dict or Series
        The result of `model.flows`, or of `streets.flows`.
    coordinates : array_like (S, 2) or (S, 4), dict of those rows by state, or a table
        A state with x and y is a point, and moves are drawn as lines between points. A state with
        x, y, x2 and y2 is a link, and is drawn with the total flow that leaves it. A table is a
        path, a data frame or a dict of columns, with those column names and `state`. States
        without coordinates are left out. With `streets.coordinates`, edges keep their shapes. With
        those, or with the columns `lon` and `lat`, degrees are drawn in true proportions.
    path : path, optional
        Where to write a PNG.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import fastserd as fs
    >>> model = fs.Model.from_network({"state": [0, 0, 1], "next_state": [1, 2, 2], "m": [1, 2, 2]})
    >>> figure = fs.plot_flows(model, model.flows([-1.0], [0], [2]), [[0, 0], [1, 1], [2, 0]])
    """
    check_type(model, "model", Model)
    goal_problem = record_of(model).goal_problem
    coordinates = _as_coordinates(coordinates, goal_problem.states)
    edges = coordinates.edges
    if isinstance(flows, Mapping) or (is_pandas(flows) and not is_frame(flows)):
        if edges is None:
            raise TypeError("flows by edge, as from streets.flows, need streets.coordinates")
        lines, totals = _merge_lines(edges.lines, _in_order_of_edges(flows, edges))
    else:
        flows, moves = as_floats(flows, "flows"), goal_problem.moves
        check_shape(flows, "flows", SA=(moves.n_states, goal_problem.actions.size))
        by_move = flows[moves.states, moves.actions]
        if edges is not None and edges.entered.size == moves.n_moves:
            by_edge = _share_among_edges(flows.sum(axis=1), by_move, edges)
            lines, totals = _merge_lines(edges.lines, by_edge)
        else:
            move, targets, indices = moves.outcomes(np.arange(moves.n_moves))
            amounts = by_move[move] * goal_problem.probabilities[indices]
            lines, totals = _merge_segments(coordinates, moves.states[move], targets, amounts)
    if not totals.size:
        raise ValueError("coordinates place no move between two different points")
    figure = _draw(lines, totals, coordinates.in_degrees)
    if path is not None:
        save(figure, path)
    return figure


def _as_coordinates(given: Any, states: Axis) -> MapCoordinates:
    """Return the coordinates of every state, (S, 2) or (S, 4), from any accepted form."""
    if isinstance(given, Mapping) and "state" not in given:
        rows = as_numbers(list(given.values()), "coordinates")
        check_shape(rows, "coordinates", S2=(len(given), 2), S4=(len(given), 4))
        given = {"state": list(given)} | dict(zip(COORDINATE_ROLES.all[1:], rows.T, strict=False))
    if not isinstance(given, list | tuple | np.ndarray):
        return read_coordinates(as_table(given, COORDINATE_ROLES, Options()), states)
    rows = np.asarray(as_numbers(given, "coordinates"), float)
    check_shape(rows, "coordinates", S2=(states.size, 2), S4=(states.size, 4))
    return given if isinstance(given, MapCoordinates) else MapCoordinates.of(rows, False)


def _in_order_of_edges(flows: Any, edges: EdgeLines) -> np.ndarray:
    """Return the flow of each edge, (E,), which is 0 for one that `flows` leaves out."""
    flows = dict(flows.items())
    if unknown := flows.keys() - set(edges.keys):
        raise ValueError(
            f"flows has the key {next(iter(unknown))!r}, which is not an edge of the graph; its "
            f"edges are like {edges.keys[0]!r}"
        )
    return as_weights([flows.get(key, 0.0) for key in edges.keys], "flows", E=(len(edges.keys),))


def _share_among_edges(by_state: np.ndarray, by_move: np.ndarray, edges: EdgeLines) -> np.ndarray:
    """Divide the flow that leaves each link among its parallel edges, as they were entered."""
    enters = edges.entered >= 0
    shares = np.bincount(edges.entered[enters], by_move[enters], len(edges.keys))
    shares[np.bincount(edges.states, shares)[edges.states] == 0] = 1.0  # journeys may start there
    return by_state[edges.states] * shares / np.bincount(edges.states, shares)[edges.states]


def _merge_lines(lines: list[np.ndarray], amounts: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return the distinct lines, whatever their direction, and the total amount on each."""
    totals: dict[tuple[Any, ...], float] = defaultdict(float)
    for line, amount in zip(lines, amounts.tolist(), strict=True):
        points = tuple(map(tuple, line.tolist()))
        if len(set(points)) > 1:
            totals[min(points, points[::-1])] += amount
    return [np.array(points) for points in totals], np.array(list(totals.values()))


def _merge_segments(
    coordinates: np.ndarray, sources: np.ndarray, targets: np.ndarray, amounts: np.ndarray
) -> tuple[Any, np.ndarray]:
    """Return the distinct straight lines of some moves, (n, 2, 2), and the total amount on each."""
    ends = np.asarray(coordinates[sources])
    if coordinates.shape[1] == 2:
        ends = np.hstack([ends, coordinates[targets]])
    # As complex numbers the two ends of a line can be sorted, which merges its two directions.
    points = ends[:, ::2] + 1j * ends[:, 1::2]
    drawn = np.isfinite(points).all(axis=1) & (points[:, 0] != points[:, 1])
    points, segment_of_move = np.unique(np.sort(points[drawn], axis=1), axis=0, return_inverse=True)
    totals = np.bincount(segment_of_move.reshape(-1), amounts[drawn])
    return np.stack([points.real, points.imag], axis=2), totals


def _in_true_proportions(lines: Any) -> tuple[Any, float]:
    """Return lines in degrees without a jump at the antimeridian, and the aspect of their map."""
    centre = LocalProjection.around(np.concatenate(lines))
    unbroken = []
    for line in lines:
        turns = np.round((line[:, :1] - centre.longitude) / 360)
        unbroken.append(line - turns * [360, 0])
    return unbroken, 1 / np.cos(np.radians(centre.latitude))


def _draw(segments: Any, totals: np.ndarray, in_degrees: bool) -> Any:
    """Return a figure of lines, each an array of points (n, 2), with the flow on each."""
    aspect = 1.0
    if in_degrees:
        segments, aspect = _in_true_proportions(segments)
    largest = totals.max() or 1.0

    figure = matplotlib("figure").Figure(figsize=(8.6, 7.6), layout="constrained")
    axes = figure.subplots()
    lines = matplotlib("collections").LineCollection
    widest = np.clip(300 / np.sqrt(totals.size), 2.5, 9)
    # Every line is drawn in grey. Flows that are not negligible go on top, the largest last.
    axes.add_collection(lines(segments, colors="0.85", linewidths=widest / 12))
    order = np.argsort(totals)[np.count_nonzero(totals < 2e-3 * largest) :]
    colours = matplotlib("colors")
    flow_lines = lines(
        [segments[i] for i in order],
        array=totals[order],
        cmap=colours.LinearSegmentedColormap.from_list("flow", ["#bcd7ea", "#2f7fb8", "#0b2545"]),
        norm=colours.PowerNorm(0.5, 0, largest),
        linewidths=widest * (0.08 + 0.92 * np.sqrt(totals[order] / largest)),
        capstyle="round",
    )
    axes.add_collection(flow_lines)
    axes.autoscale_view()
    axes.set(aspect=aspect, title="Expected flows")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=6)
    figure.colorbar(flow_lines, ax=axes, shrink=0.6, label="trips, in both directions")
    return figure
