"""`plot_flows`, which draws the expected flows of a model with goals on a map."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..files.atomic import FilePath
from ..files.tables.header import Options
from ..models.model import Model
from ..problem.checks import as_floats, as_numbers, check_shape, check_type
from ..problem.labels import Axis
from ..problem.records import record_of
from ..problem.tables.network import COORDINATE_ROLES, as_table, read_coordinates
from .canvas import matplotlib, save


def plot_flows(
    model: Model, flows: ArrayLike, coordinates: Any, path: FilePath | None = None
) -> Any:
    """Draw flows on a map, wider and darker where they are larger. It needs the `plot` extra.

    The flows in both directions between two points are added together.

    Parameters
    ----------
    model : Model
        A model with goals, such as a network.
    flows : array_like, (S, A)
        The result of `model.flows`.
    coordinates : array_like (S, 2) or (S, 4), dict of those rows by state, or a table
        A state with x and y is a point, and moves are drawn as lines between points. A state with
        x, y, x2 and y2 is a link, and is drawn with the total flow that leaves it. A table is a
        path, a data frame or a dict of columns, with those column names and `state`. States
        without coordinates are left out.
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
    flows = as_floats(flows, "flows")
    moves = goal_problem.moves
    check_shape(flows, "flows", SA=(moves.n_states, goal_problem.actions.size))
    move, targets, indices = moves.outcomes(np.arange(moves.n_moves))
    amounts = flows[moves.states, moves.actions][move] * goal_problem.probabilities[indices]
    figure = draw_flows(
        _as_coordinates(coordinates, goal_problem.states), moves.states[move], targets, amounts
    )
    if path is not None:
        save(figure, path)
    return figure


def _as_coordinates(given: Any, states: Axis) -> np.ndarray:
    """Return the coordinates of every state, (S, 2) or (S, 4), from any accepted form."""
    if isinstance(given, Mapping) and "state" not in given:
        rows = as_numbers(list(given.values()), "coordinates")
        check_shape(rows, "coordinates", S2=(len(given), 2), S4=(len(given), 4))
        given = {"state": list(given)} | dict(zip(COORDINATE_ROLES.all[1:], rows.T, strict=False))
    if not isinstance(given, list | tuple | np.ndarray):
        return read_coordinates(as_table(given, COORDINATE_ROLES, Options()), states)
    rows = as_numbers(given, "coordinates").astype(float)
    check_shape(rows, "coordinates", S2=(states.size, 2), S4=(states.size, 4))
    return rows


def draw_flows(
    coordinates: np.ndarray, sources: np.ndarray, targets: np.ndarray, amounts: np.ndarray
) -> Any:
    """Return a figure of the `amounts` that flow from the states `sources` to `targets`."""
    ends = coordinates[sources]
    if coordinates.shape[1] == 2:
        ends = np.hstack([ends, coordinates[targets]])
    # As complex numbers the two ends of a line can be sorted, which merges its two directions.
    points = ends[:, ::2] + 1j * ends[:, 1::2]
    drawn = np.isfinite(points).all(axis=1) & (points[:, 0] != points[:, 1])
    if not drawn.any():
        raise ValueError("coordinates place no move between two different points")
    points, segment_of_move = np.unique(np.sort(points[drawn], axis=1), axis=0, return_inverse=True)
    totals = np.bincount(segment_of_move.reshape(-1), amounts[drawn])
    segments = np.stack([points.real, points.imag], axis=2)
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
        segments[order],
        array=totals[order],
        cmap=colours.LinearSegmentedColormap.from_list("flow", ["#bcd7ea", "#2f7fb8", "#0b2545"]),
        norm=colours.PowerNorm(0.5, 0, largest),
        linewidths=widest * (0.08 + 0.92 * np.sqrt(totals[order] / largest)),
        capstyle="round",
    )
    axes.add_collection(flow_lines)
    axes.autoscale_view()
    axes.set(aspect="equal", title="Expected flows")
    figure.colorbar(flow_lines, ax=axes, shrink=0.6, label="trips, in both directions")
    return figure
