"""From a NetworkX graph of streets to a network whose states are its links."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..files.tables.names import as_text
from ..models.goals.network import Network
from ..models.model import Model
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.labels import Axis
from ..problem.records import record_of, wrap
from ..problem.tables.network import NetworkTable

Named = str | Iterable[str] | Mapping[str, Any]


class Turn(NamedTuple):
    """What a function for a turn's feature is given."""

    nodes: tuple[Hashable, Hashable, Hashable]
    before: Mapping[str, Any]  # the attributes of the edge that it leaves
    after: Mapping[str, Any]
    angle: float  # in degrees, from -180 to 180 and positive to the left; NaN without coordinates


_TURNS: dict[str, Callable[[Turn], bool]] = {
    "left_turn": lambda turn: turn.angle > 40 and turn.nodes[0] != turn.nodes[2],
    "right_turn": lambda turn: turn.angle < -40 and turn.nodes[0] != turn.nodes[2],
    "u_turn": lambda turn: turn.nodes[0] == turn.nodes[2],
}


@dataclass(frozen=True, eq=False, repr=False)
class Streets:
    """What `from_networkx` returns.

    Attributes
    ----------
    model : Model
        Its states are `(u, v)` for each link, `("from", u)` and `("to", v)` for each node.
    coordinates : ndarray (S, 4), or None
        Where each state starts and ends, for `plot_flows`, if the nodes have `x` and `y`.
    """

    model: Model
    coordinates: np.ndarray | None

    def trips(self, paths: Iterable[Iterable[Hashable]], finished: bool = True) -> Demonstrations:
        """Demonstrations from lists of nodes, each bound for its last.

        Unless `finished`, they stop on their last link, as `goal_probabilities` needs.
        """
        states, trips = record_of(self.model).goal_model.states, []
        for i, path in enumerate(paths):
            if len(nodes := list(path)) < 2:
                raise ValueError(f"path {i} needs two nodes or more; it has {len(nodes)}")
            links = list(pairwise(nodes))
            trip = states.by_label([("from", nodes[0]), *links, ("to", nodes[-1])])
            for k in np.flatnonzero(trip[1:-1] < 0)[:1]:
                u, v = links[k]
                raise ValueError(f"path {i}, step {k}: the graph has no edge from {u!r} to {v!r}")
            trips.append((trip if finished else trip[:-1], None))
        return Demonstrations(trips)


def from_networkx(
    graph: Any, features: Named = "length", turns: Named = (), discount: float = 1.0
) -> Streets:
    """A route choice model from a graph with edge attributes, such as OSMnx gives.

    A state is a link, so that a turn can have features. A trip starts in `("from", u)`, pays for
    each edge as it enters it, and ends in `("to", v)`. Parallel edges are parallel moves into one
    link, so a path of nodes need not say which was taken; a turn out of them is from the first.

    Parameters
    ----------
    graph : networkx.DiGraph or MultiDiGraph
        The edges of an undirected graph go both ways.
    features : list of names, or dict
        Edge attributes that are numbers. A dict maps each feature's name to an attribute's, or to
        a function of the edge's attributes.
    turns : list of names, or dict
        Of "left_turn" and "right_turn" (beyond 40°, by the nodes' `x` and `y` and any `geometry`)
        and "u_turn". A dict maps each feature's name to one of those, or to a function of an
        object with the turn's three `nodes`, the attributes `before` and `after`, and the `angle`.
    discount : float

    Returns
    -------
    An object with the `model`, its states' `coordinates`, and `trips(paths, finished=True)`,
    which makes `Demonstrations` of lists of nodes.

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
    of_edges, of_turns = _by_name(features), _by_name(turns)
    edges = list(
        (graph if graph.is_directed() else graph.to_directed(as_view=True)).edges(data=True)
    )
    if not edges or not (of_edges or of_turns):
        raise ValueError("the graph needs an edge, and the model a feature")
    first: dict[Any, int] = {}
    for i, (u, v, _) in enumerate(edges):
        first.setdefault((u, v), i)
    states = [*first, *((end, node) for end in ("from", "to") for node in graph)]
    number = {state: i for i, state in enumerate(states)}
    labels = tuple(map(as_text, states))
    if len(set(labels)) < len(labels):
        raise ValueError("the graph's nodes must differ as text, and none may be 'from' or 'to'")
    leaving: dict[Hashable, list[int]] = {node: [] for node in graph}
    for i, edge in enumerate(edges):
        leaving[edge[0]].append(i)

    # A move is a state, a next state, the edge that it leaves and the one that it enters, or -1.
    entered = [number[u, v] for u, v, _ in edges]
    moves = [(number["from", u], entered[i], -1, i) for u in graph for i in leaving[u]]
    for link, ((_, v), before) in enumerate(first.items()):
        moves += [(link, entered[i], before, i) for i in leaving[v]]
        moves.append((link, number["to", v], before, -1))
    sources, targets, before, after = np.array(moves).T
    columns = [
        np.array([*(_number(how, name, data, (u, v)) for u, v, data in edges), 0.0])[after]
        for name, how in of_edges.items()
    ]
    places = _places(graph)
    if of_turns:
        turning = np.flatnonzero((before >= 0) & (after >= 0))
        every = list(
            _turns(graph, edges, places, zip(before[turning], after[turning], strict=True))
        )
        for name, how in of_turns.items():
            function = how if callable(how) else _named_turn(how, places is not None)
            columns.append(np.zeros(sources.size))
            columns[-1][turning] = [_number(function, name, turn, turn.nodes) for turn in every]
    axis, names = Axis("state", len(states), labels), (*of_edges, *of_turns)
    network = Network(
        NetworkTable(sources, targets, np.column_stack(columns), axis, names), discount
    )
    if places is None:
        return Streets(wrap(Model, network), None)
    ends = [*first, *[(node, node) for node in graph] * 2]
    return Streets(wrap(Model, network), np.array([(*places[u], *places[v]) for u, v in ends]))


def _by_name(given: Named) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    return {name: name for name in ([given] if isinstance(given, str) else given)}


def _number(how: Any, name: str, given: Any, nodes: tuple[Hashable, ...]) -> float:
    """One feature of an edge or a turn."""
    if not callable(how) and how not in given:
        raise ValueError(f"the edge {nodes} has no attribute {how!r}; it has {list(given)}")
    value = how(given) if callable(how) else given[how]
    try:
        number = float({"True": 1, "False": 0}.get(value, value))  # GraphML keeps all as text
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(
            f"{name} of {nodes} is {value!r}, not a finite number; in a dict of features, a "
            "function can make one of it"
        )
    return number


def _named_turn(name: str, placed: bool) -> Callable[[Turn], bool]:
    if name not in _TURNS:
        raise ValueError(f"turns has {name!r}; give a function, or one of {', '.join(_TURNS)}")
    if name != "u_turn" and not placed:
        raise ValueError(f"{name} needs the attributes x and y of every node")
    return _TURNS[name]


def _places(graph: Any) -> dict[Hashable, tuple[float, ...]] | None:
    if not all("x" in data and "y" in data for _, data in graph.nodes(data=True)):
        return None
    return {
        node: tuple(_number(axis, axis, data, (node,)) for axis in "xy")
        for node, data in graph.nodes(data=True)
    }


def _turns(
    graph: Any, edges: list[Any], places: Any, pairs: Iterable[tuple[int, int]]
) -> Iterator[Turn]:
    in_degrees = "4326" in str(graph.graph.get("crs", ""))

    def heading(a: tuple[float, ...], b: tuple[float, ...]) -> float:
        narrowing = math.cos(math.radians(a[1])) if in_degrees else 1.0
        return math.degrees(math.atan2(b[1] - a[1], (b[0] - a[0]) * narrowing))

    def headings(u: Hashable, v: Hashable, data: Any) -> tuple[float, float]:
        if places is None:
            return math.nan, math.nan
        line = list(getattr(data.get("geometry"), "coords", (places[u], places[v])))
        if math.dist(line[0][:2], places[u]) > math.dist(line[-1][:2], places[u]):
            line.reverse()
        return heading(*line[:2]), heading(*line[-2:])

    directions = [headings(*edge) for edge in edges]
    for i, k in pairs:
        angle = (directions[k][0] - directions[i][1] + 180) % 360 - 180
        yield Turn((*edges[i][:2], edges[k][1]), edges[i][2], edges[k][2], angle)
