"""Shortest paths by the A* search, with lower bounds from landmarks (Goldberg and Harrelson).

A search runs backwards from a goal, and stops when it has settled all of that goal's origins.
Without landmarks, or with several origins, it is Dijkstra's algorithm.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compile import allocating, helper, uint
from ..simd.elementary import larger

_UNREACHED, _IN_GOAL = -2, -1


class IncomingEdges(NamedTuple):
    """A graph with n nodes and E edges, which are sorted by the node that they lead to."""

    starts: np.ndarray  # (n + 1,): the edges into node v are starts[v] to starts[v + 1]
    sources: np.ndarray  # (E,)
    targets: np.ndarray  # (E,)
    costs: np.ndarray  # (E,): from 0 to inf
    # (n, L): a path from u to v costs at least landmarks[v, j] - landmarks[u, j], for every j.
    landmarks: np.ndarray


class Searches(NamedTuple):
    """The nodes of each search, as ragged lists. A path may end in any node of its goal."""

    origin_starts: np.ndarray  # (searches + 1,)
    origins: np.ndarray
    goal_starts: np.ndarray  # (searches + 1,)
    goals: np.ndarray


@helper
def heap_push(keys: np.ndarray, nodes: np.ndarray, size: int, key: float, node: int) -> None:
    """Add a node to the binary min-heap that has `size` entries."""
    i = size
    while i > 0 and keys[(i - 1) >> 1] > key:
        parent = (i - 1) >> 1
        keys[i], nodes[i] = keys[parent], nodes[parent]
        i = parent
    keys[i], nodes[i] = key, node


@helper
def heap_remove_first(keys: np.ndarray, nodes: np.ndarray, size: int) -> None:
    """Remove the smallest entry of the heap, after which it has `size` entries."""
    key, node = keys[size], nodes[size]
    i, child = 0, 1
    while child < size:
        child += keys[child + 1] < keys[child]
        if keys[child] >= key:
            break
        keys[i], nodes[i] = keys[child], nodes[child]
        i, child = child, 2 * child + 1
    keys[i], nodes[i] = key, node


@helper
def _lower_bound(landmarks: np.ndarray, origins: np.ndarray, node: int) -> float:
    """Return a lower bound on the cost of reaching `node` from a search's origins."""
    bound = 0.0
    if origins.size == 1:
        at_node, at_origin = landmarks[uint(node)], landmarks[uint(origins[0])]
        for j in range(uint(at_node.size)):
            bound = larger(bound, at_node[j] - at_origin[j])
    return bound


@allocating
def shortest_paths(
    graph: IncomingEdges, searches: Searches, first: int, stop: int, lengths: np.ndarray
) -> np.ndarray:
    """Run the searches from `first` up to `stop`, and return the edges of all their paths in turn.

    `lengths` receives the number of edges for each of their origins, or -1 if there is no path.
    """
    n = graph.starts.size - 1
    distance, next_edge = np.empty(n), np.empty(n, np.int64)
    # The last search that reached each node, settled it, or had it as an origin.
    reached, settled, wanted = np.full(n, -1), np.full(n, -1), np.full(n, -1)
    keys = np.empty(n + graph.costs.size + 1)
    nodes = np.empty(keys.size, np.int64)
    edges, n_edges = np.empty(n, np.int64), 0
    for search in range(first, stop):
        offset = searches.origin_starts[search]
        origins = searches.origins[offset : searches.origin_starts[search + 1]]
        remaining = size = 0
        for origin in origins:
            remaining += wanted[origin] != search
            wanted[origin] = search
        for i in range(searches.goal_starts[search], searches.goal_starts[search + 1]):
            node = searches.goals[i]
            distance[node], next_edge[node], reached[node] = 0.0, _IN_GOAL, search
            heap_push(keys, nodes, size, _lower_bound(graph.landmarks, origins, node), node)
            size += 1
        while size > 0 and remaining > 0:
            node = nodes[0]
            size -= 1
            heap_remove_first(keys, nodes, size)
            if settled[node] == search:
                continue
            settled[node] = search
            remaining -= wanted[node] == search
            for edge in range(graph.starts[node], graph.starts[node + 1]):
                source, cost = graph.sources[edge], distance[node] + graph.costs[edge]
                known = distance[source] if reached[source] == search else np.inf
                if cost < known and settled[source] != search:
                    distance[source], next_edge[source], reached[source] = cost, edge, search
                    key = cost + _lower_bound(graph.landmarks, origins, source)
                    heap_push(keys, nodes, size, key, source)
                    size += 1
        for i in range(origins.size):
            if n_edges + n > edges.size:  # a path has fewer than n edges
                longer = np.empty(2 * edges.size, np.int64)
                for k in range(n_edges):
                    longer[k] = edges[k]
                edges = longer
            before = n_edges
            edge = next_edge[origins[i]] if settled[origins[i]] == search else _UNREACHED
            while edge >= 0:
                edges[n_edges] = edge
                n_edges += 1
                edge = next_edge[graph.targets[edge]]
            lengths[offset + i] = n_edges - before if edge == _IN_GOAL else -1
    return edges[:n_edges]
