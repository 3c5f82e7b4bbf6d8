"""The picture of flows on a map."""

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
from ..problem.tables.network import PLACE_ROLES, as_table, read_places
from .canvas import matplotlib, save


def plot_flows(
    model: Model, flows: ArrayLike, coordinates: Any, path: FilePath | None = None
) -> Any:
    """Draw flows on a map, wider and darker where they are larger. It needs the `plot` extra.

    Both directions between two points are added up.

    Parameters
    ----------
    model : Model
        One with goals, such as a network.
    flows : array_like, (S, A)
        From `model.flows`.
    coordinates : array_like (S, 2) or (S, 4), dict of those rows by state, or a table
        A state with x and y is a point, and moves are drawn between points. One with x, y, x2 and
        y2 is a link, and is drawn with all that leaves it. A table is a path, a frame or a dict of
        columns, with those names and `state`. What has no coordinates is left out.
    path : optional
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
    goal_model, flows = record_of(model).goal_model, as_floats(flows, "flows")
    moves = goal_model.moves
    check_shape(flows, "flows", SA=(moves.n_states, goal_model.actions.size))
    move, targets, places = moves.outcomes(np.arange(moves.n_moves))
    amounts = flows[moves.states, moves.actions][move] * goal_model.probabilities[places]
    figure = draw_flows(
        _as_places(coordinates, goal_model.states), moves.states[move], targets, amounts
    )
    if path is not None:
        save(figure, path)
    return figure


def _as_places(given: Any, states: Axis) -> np.ndarray:
    if isinstance(given, Mapping) and "state" not in given:
        rows = as_numbers(list(given.values()), "coordinates")
        check_shape(rows, "coordinates", S2=(len(given), 2), S4=(len(given), 4))
        given = {"state": list(given)} | dict(zip(PLACE_ROLES.all[1:], rows.T, strict=False))
    if not isinstance(given, list | tuple | np.ndarray):
        return read_places(as_table(given, PLACE_ROLES, Options()), states)
    places = as_numbers(given, "coordinates").astype(float)
    check_shape(places, "coordinates", S2=(states.size, 2), S4=(states.size, 4))
    return places


def draw_flows(
    places: np.ndarray, sources: np.ndarray, targets: np.ndarray, amounts: np.ndarray
) -> Any:
    """The figure of the amounts that move from some states to others."""
    ends = (
        places[sources] if places.shape[1] == 4 else np.hstack([places[sources], places[targets]])
    )
    points = ends[:, ::2] + 1j * ends[:, 1::2]
    drawn = np.isfinite(points).all(axis=1) & (points[:, 0] != points[:, 1])
    if not drawn.any():
        raise ValueError("coordinates place no move between two different points")
    points, line = np.unique(np.sort(points[drawn], axis=1), axis=0, return_inverse=True)
    totals = np.bincount(line.reshape(-1), amounts[drawn])
    segments, top = np.stack([points.real, points.imag], axis=2), totals.max() or 1.0

    figure = matplotlib("figure").Figure(figsize=(8.6, 7.6), layout="constrained")
    axes, lines = figure.subplots(), matplotlib("collections").LineCollection
    widest = np.clip(300 / np.sqrt(totals.size), 2.5, 9)
    axes.add_collection(lines(segments, colors="0.85", linewidths=widest / 12))
    order = np.argsort(totals)[np.count_nonzero(totals < 2e-3 * top) :]
    colours = matplotlib("colors")
    used = lines(
        segments[order],
        array=totals[order],
        cmap=colours.LinearSegmentedColormap.from_list("flow", ["#bcd7ea", "#2f7fb8", "#0b2545"]),
        norm=colours.PowerNorm(0.5, 0, top),
        linewidths=widest * (0.08 + 0.92 * np.sqrt(totals[order] / top)),
        capstyle="round",
    )
    axes.add_collection(used)
    axes.autoscale_view()
    axes.set(aspect="equal", title="Expected flows")
    figure.colorbar(used, ax=axes, shrink=0.6, label="trips, in both directions")
    return figure
