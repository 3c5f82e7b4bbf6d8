"""Conversion of a NetworkX graph of streets to a route choice model, whose states are its links."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..files.tables.names import as_text
from ..models.goals.network import NetworkModel
from ..models.model import Model
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.labels import Axis
from ..problem.records import record_of, wrap
from ..problem.tables.network import NetworkTable

FeatureSpec = str | Iterable[str] | Mapping[str, Any]


class Turn(NamedTuple):
    """A turn from one edge into the next, as it is passed to a function for a turn feature."""

    nodes: tuple[Hashable, Hashable, Hashable]
    before: Mapping[str, Any]  # the attributes of the edge that the turn leaves
    after: Mapping[str, Any]  # the attributes of the edge that the turn enters
    angle: float  # in degrees, from -180 to 180 and positive to the left; NaN without coordinates


_BUILT_IN_TURNS: dict[str, Callable[[Turn], bool]] = {
    "left_turn": lambda turn: turn.angle > 40 and turn.nodes[0] != turn.nodes[2],
    "right_turn": lambda turn: turn.angle < -40 and turn.nodes[0] != turn.nodes[2],
    "u_turn": lambda turn: turn.nodes[0] == turn.nodes[2],
}


@dataclass(frozen=True, eq=False, repr=False)
class Streets:
    """The result of `from_networkx`: a route choice model and the coordinates of its states.

    Attributes
    ----------
    model : Model
        Its states are `(u, v)` for each link, `("from", u)` and `("to", v)` for each node.
    coordinates : ndarray (S, 4), or None
        The start and end point of each state, for `plot_flows`. None unless all nodes have `x` and
        `y`.
    """

    model: Model
    coordinates: np.ndarray | None

    def trips(self, paths: Iterable[Iterable[Hashable]], finished: bool = True) -> Demonstrations:
        """Convert lists of nodes to demonstrations. The last node of each is its goal.

        With `finished=False` the trips stop on their last link, as `goal_probabilities` needs.
        """
        states = record_of(self.model).goal_problem.states
        trips = []
        for i, path in enumerate(paths):
            nodes = list(path)
            if len(nodes) < 2:
                raise ValueError(f"path {i} needs two nodes or more; it has {len(nodes)}")
            links = list(pairwise(nodes))
            trip = states.by_label([("from", nodes[0]), *links, ("to", nodes[-1])])
            unknown = np.flatnonzero(trip[1:-1] < 0)
            if unknown.size:
                k = unknown[0]
                u, v = links[k]
                raise ValueError(f"path {i}, step {k}: the graph has no edge from {u!r} to {v!r}")
            trips.append((trip if finished else trip[:-1], None))
        return Demonstrations(trips)


def from_networkx(
    graph: Any, features: FeatureSpec = "length", turns: FeatureSpec = (), discount: float = 1.0
) -> Streets:
    """Build a route choice model from a graph with edge attributes, such as one from OSMnx.

    A state is a link, so that a turn can have features. A trip starts in `("from", u)`, gets the
    reward of each edge when it enters that edge, and terminates in `("to", v)`. Parallel edges are
    parallel moves into one link, so a path of nodes need not say which of them was taken. A turn
    out of such a link uses the attributes of its first edge.

    Parameters
    ----------
    graph : networkx.DiGraph or MultiDiGraph
        The edges of an undirected graph go both ways.
    features : list of names, or dict
        The names of numeric edge attributes. A dict maps each feature's name to the name of an
        attribute, or to a function of the edge's attributes.
    turns : list of names, or dict
        Any of "left_turn", "right_turn" and "u_turn". The first two mean an angle of more than 40°,
        computed from the nodes' `x` and `y` and the edges' `geometry`, if they have one. A dict
        maps each feature's name to one of those names, or to a function. Its argument has the
        turn's three `nodes`, the edge attributes `before` and `after`, and the `angle`.
    discount : float

    Returns
    -------
    An object with the `model`, its states' `coordinates`, and `trips(paths, finished=True)`,
    which converts lists of nodes to `Demonstrations`.

    Examples
    --------
    >>> import fastserd as fs, networkx as nx
    >>> graph = nx.DiGraph()
    >>> graph.add_weighted_edges_from([("a", "b", 4), ("a", "c", 2), ("c", "b", 3)], "length")
    >>> streets = fs.interop.from_networkx(graph, ["length"])
    >>> trips = streets.trips([["a", "b"]] * 3 + [["a", "c", "b"]])
    >>> fs.fit(streets.model, trips, prior=None).reward_weights.round(3).tolist()
    [-1.099]
    """
    if not (hasattr(graph, "is_directed") and hasattr(graph, "edges")):
        raise TypeError(f"graph must be a NetworkX graph, not {type(graph).__name__}")
    edge_features, turn_features = _as_dict(features), _as_dict(turns)
    directed = graph if graph.is_directed() else graph.to_directed(as_view=True)
    edges = list(directed.edges(data=True))
    if not edges or not (edge_features or turn_features):
        raise ValueError("the graph needs at least one edge, and the model at least one feature")
    first_edge: dict[Any, int] = {}  # of each link (u, v)
    for i, (u, v, _) in enumerate(edges):
        first_edge.setdefault((u, v), i)
    states = [*first_edge, *((end, node) for end in ("from", "to") for node in graph)]
    labels = tuple(map(as_text, states))
    if len(set(labels)) < len(labels):
        raise ValueError("the graph's nodes must differ as text, and none may be 'from' or 'to'")
    sources, targets, before, after = _list_moves(graph, edges, first_edge, states).T

    columns = []
    for name, source in edge_features.items():
        values = [_feature_value(source, name, data, (u, v)) for u, v, data in edges]
        columns.append(np.array([*values, 0.0])[after])  # a move that enters no edge gets the 0
    positions = _node_positions(graph)
    if turn_features:
        turning = np.flatnonzero((before >= 0) & (after >= 0))
        edge_pairs = zip(before[turning], after[turning], strict=True)
        all_turns = list(_describe_turns(graph, edges, positions, edge_pairs))
        for name, source in turn_features.items():
            function = source if callable(source) else _built_in_turn(source, positions is not None)
            column = np.zeros(sources.size)
            column[turning] = [_feature_value(function, name, x, x.nodes) for x in all_turns]
            columns.append(column)

    axis = Axis("state", len(states), labels)
    names = (*edge_features, *turn_features)
    table = NetworkTable(sources, targets, np.column_stack(columns), axis, names)
    model = wrap(Model, NetworkModel(table, discount))
    if positions is None:
        return Streets(model, None)
    ends = [*first_edge, *[(node, node) for node in graph] * 2]  # in the order of `states`
    return Streets(model, np.array([(*positions[u], *positions[v]) for u, v in ends]))


def _list_moves(
    graph: Any, edges: list[Any], first_edge: dict[Any, int], states: list[Any]
) -> np.ndarray:
    """Return one row per move, (M, 4).

    The columns are the state, the next state, the edge that the move leaves and the edge that it
    enters. The first move of a trip leaves no edge and the last enters none, which is marked by -1.
    """
    number = {state: i for i, state in enumerate(states)}
    leaving: dict[Hashable, list[int]] = {node: [] for node in graph}
    for i, (u, _, _) in enumerate(edges):
        leaving[u].append(i)
    link_of_edge = [number[u, v] for u, v, _ in edges]
    moves = [(number["from", u], link_of_edge[i], -1, i) for u in graph for i in leaving[u]]
    for link, ((_, v), before) in enumerate(first_edge.items()):
        moves += [(link, link_of_edge[i], before, i) for i in leaving[v]]
        moves.append((link, number["to", v], before, -1))
    return np.array(moves)


def _as_dict(given: FeatureSpec) -> dict[str, Any]:
    """Return the source of each feature by its name. A plain name is its own source."""
    if isinstance(given, Mapping):
        return dict(given)
    return {name: name for name in ([given] if isinstance(given, str) else given)}


def _feature_value(source: Any, name: str, given: Any, nodes: tuple[Hashable, ...]) -> float:
    """Return the feature `name` of one edge, turn or node, as a finite number.

    `source` is a function of `given`, or a key into it. Errors name the item by its `nodes`.
    """
    if not callable(source) and source not in given:
        raise ValueError(f"the edge {nodes} has no attribute {source!r}; it has {list(given)}")
    value = source(given) if callable(source) else given[source]
    try:
        number = float({"True": 1, "False": 0}.get(value, value))  # GraphML stores text
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(
            f"{name} of {nodes} is {value!r}, not a finite number; to convert it, give a "
            "function in a dict of features"
        )
    return number


def _built_in_turn(name: str, has_positions: bool) -> Callable[[Turn], bool]:
    """Return the function of a built-in turn feature."""
    if name not in _BUILT_IN_TURNS:
        raise ValueError(
            f"turns has {name!r}; give a function, or one of {', '.join(_BUILT_IN_TURNS)}"
        )
    if name != "u_turn" and not has_positions:
        raise ValueError(f"{name} needs the attributes x and y of every node")
    return _BUILT_IN_TURNS[name]


def _node_positions(graph: Any) -> dict[Hashable, tuple[float, ...]] | None:
    """Return the (x, y) of each node, or None if any node lacks them."""
    if not all("x" in data and "y" in data for _, data in graph.nodes(data=True)):
        return None
    return {
        node: tuple(_feature_value(axis, axis, data, (node,)) for axis in "xy")
        for node, data in graph.nodes(data=True)
    }


def _describe_turns(
    graph: Any, edges: list[Any], positions: Any, pairs: Iterable[tuple[int, int]]
) -> Iterator[Turn]:
    """Yield a `Turn` for each of the `pairs` of indices of consecutive edges."""
    in_degrees = "4326" in str(graph.graph.get("crs", ""))  # EPSG:4326 is longitude and latitude

    def heading(a: tuple[float, ...], b: tuple[float, ...]) -> float:
        """Return the direction from a to b, in degrees anticlockwise from the x axis."""
        longitude_scale = math.cos(math.radians(a[1])) if in_degrees else 1.0
        return math.degrees(math.atan2(b[1] - a[1], (b[0] - a[0]) * longitude_scale))

    def headings(u: Hashable, v: Hashable, data: Any) -> tuple[float, float]:
        """Return the direction of an edge at its start and at its end."""
        if positions is None:
            return math.nan, math.nan
        line = list(getattr(data.get("geometry"), "coords", (positions[u], positions[v])))
        if math.dist(line[0][:2], positions[u]) > math.dist(line[-1][:2], positions[u]):
            line.reverse()
        return heading(*line[:2]), heading(*line[-2:])

    directions = [headings(*edge) for edge in edges]
    for i, k in pairs:
        angle = (directions[k][0] - directions[i][1] + 180) % 360 - 180
        yield Turn((*edges[i][:2], edges[k][1]), edges[i][2], edges[k][2], angle)
