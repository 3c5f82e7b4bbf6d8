"""The numbering of a graph's edges, and of the states and moves that the model makes of them.

A link is an ordered pair of nodes that one or more edges join. With L links and N nodes, the states
are the links, then ("from", u) for each node, and then ("to", v) for each node. In a state that
ends at node u, action k enters the k-th edge out of u. A link has one more action, which ends the
trip.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ...files.tables.names import as_text
from ...problem.dynamics.layout import expand_runs, starts_of
from ...problem.labels import Axis
from .nodes import Nodes

NO_EDGE = -1


class StreetMoves(NamedTuple):
    """The M moves, sorted by state and action, which is also the order in the model."""

    sources: np.ndarray  # (M,): a link if it is below L
    targets: np.ndarray  # (M,)
    entered: np.ndarray  # (M,): the edge that the move enters, or NO_EDGE if it ends the trip


class Links:
    """The E edges of a directed graph and its L links. Nodes and edges are given by number."""

    def __init__(self, nodes: Nodes, edge_keys: list[tuple[Hashable, ...]]) -> None:
        self.nodes = nodes
        self.edge_keys = edge_keys  # (u, v), or (u, v, key) in a multigraph
        pairs = [(nodes.numbers[edge[0]], nodes.numbers[edge[1]]) for edge in edge_keys]
        self.edges_between: dict[tuple[int, int], list[int]] = {}  # in the order of the links
        for edge, pair in enumerate(pairs):
            self.edges_between.setdefault(pair, []).append(edge)
        link_of_pair = {pair: link for link, pair in enumerate(self.edges_between)}
        self.n_links = len(link_of_pair)
        self.link_of_edge = np.array([link_of_pair[pair] for pair in pairs])
        self.edge_ends = np.array(pairs)  # (E, 2)
        at_nodes = [(node, node) for node in range(len(nodes.keys))]
        self.state_ends = np.array([*link_of_pair, *at_nodes, *at_nodes])  # (S, 2)

        self.degrees = np.bincount(self.edge_ends[:, 0], minlength=len(nodes.keys))
        self._edges_by_start = np.argsort(self.edge_ends[:, 0], kind="stable")
        self.action_of_edge = np.empty(len(pairs), int)
        self.action_of_edge[self._edges_by_start] = expand_runs(self.degrees)[1]

    def origin_state(self, node: Any) -> Any:
        """Return the state ("from", node) of a node, or of each in an array."""
        return self.n_links + node

    def goal_state(self, node: Any) -> Any:
        """Return the state ("to", node) of a node, or of each in an array."""
        return self.n_links + len(self.nodes.keys) + node

    def states(self) -> Axis:
        """Return the states with their labels."""
        keys = self.nodes.keys
        links = [(keys[u], keys[v]) for u, v in self.edges_between]
        ends = [(end, node) for end in ("from", "to") for node in keys]
        labels = tuple(map(as_text, links + ends))
        if len(set(labels)) < len(labels):
            raise ValueError(
                "the graph's nodes must differ as text, and none may be 'from' or 'to'"
            )
        return Axis("state", len(labels), labels)

    def moves(self) -> StreetMoves:
        """List the moves of all states."""
        at_node = self.state_ends[: self.goal_state(0), 1]
        is_link = np.arange(at_node.size) < self.n_links
        sources, actions = expand_runs(self.degrees[at_node] + is_link)
        node = at_node[sources]
        goes_on = actions < self.degrees[node]
        entered = np.full(sources.size, NO_EDGE)
        entered[goes_on] = self._edges_by_start[(starts_of(self.degrees)[node] + actions)[goes_on]]
        targets = np.where(goes_on, self.link_of_edge[entered], self.goal_state(node))
        return StreetMoves(sources, targets, entered)
