"""`from_networkx`, which makes a route choice model whose states are a graph's links."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...models.goals.network import NetworkModel
from ...models.model import Model
from ...problem.maps import EdgeLines, MapCoordinates
from ...problem.records import wrap
from ...problem.tables.network import NetworkTable
from .features import FeatureSpec, Turn, feature_value, sources_by_name, turn_function
from .geometry import StreetGeometry, read_geometry
from .headings import find_headings, shortest_edges
from .links import NO_EDGE, Links, StreetMoves
from .nodes import Nodes
from .streets import Streets


def from_networkx(
    graph: Any, features: FeatureSpec = "length", turns: FeatureSpec = (), discount: float = 1.0
) -> Streets:
    """Build a route choice model from a graph with edge attributes, such as one from OSMnx.

    A state is a link, so that a turn can have features. A trip starts in `("from", u)`, gets the
    reward of each edge when it enters that edge, and terminates in `("to", v)`. Parallel edges are
    parallel moves into one link, so a path of nodes need not say which of them was taken. A turn
    out of such a link is that out of its shortest edge.

    Parameters
    ----------
    graph : networkx.DiGraph or MultiDiGraph
        The edges of an undirected graph go both ways. Angles and maps use the nodes' `x` and `y`,
        and the edges' `geometry` and the graph's `crs` where it has them.
    features : list of names, or dict
        The names of numeric edge attributes. A dict maps each feature's name to the name of an
        attribute, or to a function of the edge's attributes.
    turns : list of names, or dict
        Any of "left_turn", "right_turn" and "u_turn". The first two mean an angle of more than 40°
        between the main directions of the two streets within 15 m of the node. A dict maps each
        feature's name to one of those names, or to a function. Its argument has the turn's three
        `nodes`, the edge attributes `before` and `after`, and the `angle`.
    discount : float

    Returns
    -------
    An object with the `model` and its states' `coordinates`. Its methods `trips`, `check`, `paths`
    and `flows` take and give the graph's own nodes, and `trips_from_fixes` takes GPS tracks.

    Examples
    --------
    >>> import fastserd as fs, networkx as nx
    >>> graph = nx.DiGraph()
    >>> graph.add_weighted_edges_from([("a", "b", 4), ("a", "c", 2), ("c", "b", 3)], "length")
    >>> streets = fs.interop.from_networkx(graph, ["length"])
    >>> trips = streets.trips([["a", "b"]] * 3 + [["a", "c", "b"]])
    >>> result = fs.fit(streets.model, trips, prior=None)
    >>> result.reward_weights.round(3).tolist()
    [-1.099]
    >>> round(streets.flows(result.theta, "a", "b", amounts=100)["a", "c"])
    25
    """
    if not (hasattr(graph, "is_directed") and hasattr(graph, "edges")):
        raise TypeError(f"graph must be a NetworkX graph, not {type(graph).__name__}")
    edge_features, turn_features = sources_by_name(features), sources_by_name(turns)
    directed = graph if graph.is_directed() else graph.to_directed(as_view=True)
    with_keys = {"keys": True} if graph.is_multigraph() else {}
    edges = list(directed.edges(data=True, **with_keys))
    if not edges or not (edge_features or turn_features):
        raise ValueError("the graph needs at least one edge, and the model at least one feature")
    links = Links(Nodes(graph), [edge[:-1] for edge in edges])
    attributes = [edge[-1] for edge in edges]
    states, moves = links.states(), links.moves()

    columns = []
    for name, source in edge_features.items():
        values = [feature_value(source, name, edge[-1], edge[:2]) for edge in edges]
        columns.append(np.array([*values, 0.0])[moves.entered])  # NO_EDGE picks the 0
    geometry = read_geometry(graph, links, attributes)
    if turn_features:
        turning, all_turns = _list_turns(graph, links, attributes, geometry, moves)
        for name, source in turn_features.items():
            function = turn_function(source, has_positions=geometry is not None)
            column = np.zeros(moves.sources.size)
            column[turning] = [feature_value(function, name, x, x.nodes) for x in all_turns]
            columns.append(column)

    names = (*edge_features, *turn_features)
    table = NetworkTable(moves.sources, moves.targets, np.column_stack(columns), states, names)
    model = wrap(Model, NetworkModel(table, discount))
    if geometry is None:
        return Streets(model, None, links, None)
    coordinates = MapCoordinates.of(
        geometry.positions[links.state_ends].reshape(-1, 4),
        geometry.plane.from_degrees,
        EdgeLines(links.edge_keys, geometry.lines, links.link_of_edge, moves.entered),
    )
    return Streets(model, coordinates, links, geometry)


def _list_turns(
    graph: Any,
    links: Links,
    attributes: list[Mapping[str, Any]],
    geometry: StreetGeometry | None,
    moves: StreetMoves,
) -> tuple[np.ndarray, list[Turn]]:
    """Return the moves that lead from one edge into another, and the `Turn` of each."""
    turning = np.flatnonzero((moves.sources < links.n_links) & (moves.entered != NO_EDGE))
    headings = None if geometry is None else find_headings(graph, links, attributes, geometry)
    before = shortest_edges(links, attributes, headings)[moves.sources[turning]]
    after = moves.entered[turning]
    angles = np.full(turning.size, np.nan) if headings is None else headings.angles(before, after)
    keys = links.edge_keys
    return turning, [
        Turn((keys[i][0], keys[i][1], keys[k][1]), attributes[i], attributes[k], angle)
        for i, k, angle in zip(before.tolist(), after.tolist(), angles.tolist(), strict=True)
    ]
