"""`Streets`, which translates between a graph's own nodes and edges and the model's states."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...files.tables.frame_types import is_frame
from ...models.estimable import at_theta
from ...models.goals.flows import move_flows
from ...models.goals.journeys import as_journeys
from ...models.hidden.space import PossibleSteps
from ...models.model import Model
from ...problem.checks import check_type
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.demonstrations.matching import match_steps
from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.labels import NOT_FOUND
from ...problem.records import record_of, wrap
from .fixes import read_fixes
from .geometry import StreetGeometry
from .links import NO_EDGE, Links
from .nodes import id_text

# The states of a trip, and its actions with None where unknown, or None if all are.
_Trip = tuple[list[int], list[int | None] | None]


class _BadPathError(Exception):
    """A path cannot be used. The message continues "path 3"."""


@dataclass(frozen=True, eq=False, repr=False)
class Streets:
    """The result of `from_networkx`: a route choice model, and its ties to the graph.

    Attributes
    ----------
    model : Model
        Its states are `(u, v)` for each link, `("from", u)` and `("to", v)` for each node.
    coordinates : ndarray (S, 4), or None
        The start and end point of each state. For `plot_flows`, it also carries the shapes of the
        edges and whether it is in degrees. None unless all nodes have `x` and `y`.
    """

    model: Model
    coordinates: np.ndarray | None
    _links: Links
    _geometry: StreetGeometry | None

    def trips(self, paths: Iterable[Any], finished: bool = True) -> Demonstrations:
        """Convert paths to demonstrations. The last node of each is its goal.

        Parameters
        ----------
        paths : iterable
            Each is a list of nodes, or of edges `(u, v)` or `(u, v, key)`. A key says which of
            several parallel edges was taken. The ids 7, 7.0 and "7" find the same node. A path
            that is None, as OSMnx gives where there is no route, is left out with a warning.
        finished : bool
            With False the trips stop on their last link, as `goal_probabilities` needs.
        """
        trips, missing, reasons = self._read_paths(paths)
        total = len(trips) + len(missing) + len(reasons)
        if reasons:
            raise ValueError(
                f"{next(iter(reasons.values()))}. {len(reasons):,} of the {total:,} paths cannot "
                "be used; streets.check(paths) lists them all"
            )
        if missing and not trips:
            raise ValueError(f"all {total:,} paths are None")
        if missing:
            warnings.warn(
                f"{len(missing):,} of the {total:,} paths are None and are left out, so the trips "
                f"from path {missing[0]} on have other numbers; streets.check(paths) lists them",
                stacklevel=2,
            )
        if not finished:
            trips = [(states[:-1], actions and actions[:-1]) for states, actions in trips]
        return Demonstrations([(np.array(states), actions) for states, actions in trips])

    def trips_from_fixes(
        self, tracks: Any, noise: float = 15, *, columns: Mapping[str, str | None] | None = None
    ) -> Demonstrations:
        """Convert GPS tracks to demonstrations, whose likelihood sums over all routes that fit.

        Each track is one trip, whose origin and goal lie near its first and its last fix. How far
        apart the fixes are along the route is estimated from the tracks.

        Parameters
        ----------
        tracks : list of (n, 2) arrays, dict of them, data frame or path
            As for `grid_from_tracks`, in the graph's coordinates. Columns named lon and lat, and a
            GeoDataFrame, are converted to those.
        noise : float
            The standard deviation of a fix along each axis, in metres.
        columns : dict, optional
            The table's own names for "x", "y", "episode", "step", "weight" and "person".

        Returns
        -------
        Demonstrations
            One trajectory for each track. A stray fix is left out, and a track that no route
            explains is empty; each gets a warning. `paths(model.most_likely(theta, demos))` gives
            the matched routes.

        Examples
        --------
        >>> import fastserd as fs, networkx as nx
        >>> graph = nx.grid_2d_graph(3, 2)
        >>> for (i, j), data in graph.nodes(data=True):
        ...     data.update(x=100 * i, y=100 * j)
        >>> streets = fs.interop.from_networkx(graph, {"link": lambda edge: 1})
        >>> demos = streets.trips_from_fixes([[(3, -4), (95, 52), (204, 98)]], noise=5)
        >>> streets.paths(streets.model.most_likely([-2.0], demos))
        [[(0, 0), (1, 0), (1, 1), (2, 1)]]
        """
        if self._geometry is None:
            raise ValueError(
                "GPS fixes need a graph in which every node has the attributes x and y"
            )
        record: Any = record_of(self.model)
        lists = PossibleSteps.of(record.step_space, by_action=False).lists
        steps = read_fixes(tracks, noise, columns, self._links, self._geometry, lists)
        return wrap(Demonstrations, steps)

    def check(self, paths: Iterable[Any]) -> dict[int, str]:
        """Return {position: reason} for every path that `trips` would refuse or leave out."""
        _, missing, reasons = self._read_paths(paths)
        return dict(sorted((reasons | {i: f"path {i} is None" for i in missing}).items()))

    def paths(self, demos: Demonstrations) -> list[list[Hashable]]:
        """Return each trip as a list of the graph's own nodes. One without a step is empty.

        `demos` may come from `trips`, `model.best_routes` or `model.sample`.
        """
        check_type(demos, "demos", Demonstrations)
        steps, problem, links = record_of(demos), record_of(self.model).goal_problem, self._links
        steps.require_exact("streets.paths")
        states, _, next_states = match_steps(steps, problem.states, problem.actions)
        paths = []
        for start, stop in pairwise(steps.bounds.tolist()):
            visited = np.append(states[start:stop], next_states[start:stop][-1:])
            visited = visited[visited != UNOBSERVED]
            ends = links.state_ends[visited]
            gaps = np.flatnonzero(ends[:-1, 1] != ends[1:, 0])
            if gaps.size:
                raise ValueError(
                    f"{steps.name_step(start + gaps[0])} does not lead to the state after it, so "
                    "the trip is not a path of this graph"
                )
            nodes = np.append(ends[:1, 0], ends[visited < links.n_links, 1])
            paths.append([links.nodes.keys[node] for node in nodes])
        return paths

    def flows(
        self, theta: ArrayLike, origins: Any, goals: Any, amounts: ArrayLike | None = None
    ) -> dict[tuple[Hashable, ...], float]:
        """Return how often journeys between nodes are expected to use each edge.

        Parameters
        ----------
        theta : array_like
        origins, goals : lists of n nodes
            One origin, or one goal, serves all journeys. A journey from a node to itself is a
            round trip.
        amounts : array_like, (n,), optional
            How many agents make each journey; 1 by default.

        Returns
        -------
        dict
            The flow on every edge `(u, v)`, or `(u, v, key)` in a multigraph. An undirected edge
            has an entry for each direction. Below discount 1, a trip's edge t counts γᵗ, from 0.
        """
        record, links = record_of(self.model), self._links
        problem = record.goal_problem
        journeys = as_journeys(
            problem,
            [("from", node) for node in links.nodes.find_all(origins, "origins")],
            [("to", node) for node in links.nodes.find_all(goals, "goals")],
            amounts,
        )
        entered = links.moves().entered
        enters = entered != NO_EDGE
        by_move = at_theta(record, theta, lambda x: move_flows(problem, x, journeys))
        by_edge = np.bincount(entered[enters], by_move[enters], len(links.edge_keys))
        return dict(zip(links.edge_keys, by_edge.tolist(), strict=True))

    def _read_paths(self, paths: Any) -> tuple[list[_Trip], list[int], dict[int, str]]:
        """Return the usable paths' trips, the missing paths' positions, and the others' faults."""
        if not _is_list(paths):
            raise TypeError(f"paths must be a list of lists of nodes, not {type(paths).__name__}")
        if isinstance(paths, Mapping) and any(map(_is_list, paths.values())):
            raise TypeError("paths must be a list of lists of nodes; of a dict, give its .values()")
        trips, missing, reasons = [], [], {}
        for i, path in enumerate(paths):
            if _is_missing(path):
                missing.append(i)
                continue
            try:
                trips.append(self._read_path(path))
            except _BadPathError as error:
                reasons[i] = f"path {i}{error}"
        return trips, missing, reasons

    def _read_path(self, path: Any) -> _Trip:
        """Return the finished trip of one path of nodes or edges."""
        if not (_is_list(path) or isinstance(path, str)):
            raise _BadPathError(f" is {path!r:.40}, not a list; put a single path in a list")
        items, links = list(path), self._links
        if items and all(map(self._is_edge, items)):
            edges = [tuple(item) for item in items]
        elif len(items) < 2:
            raise _BadPathError(f" needs two nodes or more; it has {len(items)}")
        else:
            edges = list(pairwise(items))
        states: list[int] = []
        actions: list[int | None] = []
        reached = NOT_FOUND
        for step, (u, v, *key) in enumerate(edges):
            start, end = links.nodes.find(u), links.nodes.find(v)
            found = links.edges_between.get((start, end), [])
            if key:
                found = self._with_key(found, key[0])
            if not found:
                unknown = [x for x, number in ((u, start), (v, end)) if number == NOT_FOUND]
                detail = f" with the key {key[0]!r}" if key else ""
                detail += f", and no node {unknown[0]!r}" if unknown else ""
                raise _BadPathError(
                    f", step {step}: the graph has no edge from {u!r} to {v!r}{detail}"
                )
            if not states:
                states.append(links.origin_state(start))
            elif start != reached:
                raise _BadPathError(
                    f", step {step}: the edge starts at {u!r}, and the one before it ends at "
                    f"{edges[step - 1][1]!r}"
                )
            states.append(int(links.link_of_edge[found[0]]))
            actions.append(int(links.action_of_edge[found[0]]) if key else None)
            reached = end
        states.append(links.goal_state(reached))
        if all(action is None for action in actions):
            return states, None
        return states, [*actions, int(links.degrees[reached])]

    def _is_edge(self, item: Any) -> bool:
        """Return whether an item of a path is an edge. A tuple that is a node is not."""
        if not isinstance(item, tuple | list | np.ndarray) or len(item) not in (2, 3):
            return False
        find = self._links.nodes.find
        return find(item) == NOT_FOUND and (find(item[0]), find(item[1])) != (NOT_FOUND, NOT_FOUND)

    def _with_key(self, edges: list[int], key: Any) -> list[int]:
        """Return those of some parallel edges that have this key, or else the same id."""
        keys = {edge: self._links.edge_keys[edge][2:] for edge in edges}
        return [edge for edge, own in keys.items() if own == (key,)] or [
            edge for edge, own in keys.items() if own and id_text(own[0]) == id_text(key)
        ]


def _is_missing(path: Any) -> bool:
    """Return whether a path is None, or what a data frame has in its place."""
    return not isinstance(path, Iterable) and str(path) in ("None", "nan", "<NA>")


def _is_list(value: Any) -> bool:
    """Return whether iterating over `value` gives its entries, and not letters or column names."""
    return isinstance(value, Iterable) and not isinstance(value, str) and not is_frame(value)
