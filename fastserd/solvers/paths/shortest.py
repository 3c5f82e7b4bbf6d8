"""Shortest paths from many origins to many goals, in a graph with a cost on each edge."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, reverse_cuthill_mckee

from ...kernels.jit.threads import usable_threads
from ...kernels.paths.shortest import IncomingEdges, Searches, shortest_paths
from ...problem.dynamics.layout import expand_runs, starts_of
from ...problem.mdp.moves import Regions
from .ordering import symmetric_pattern

# A landmark costs two searches of the whole graph, so there is one for each 32 goals, up to 8.
_GOALS_PER_LANDMARK, _MAX_LANDMARKS = 32, 8


class Paths(NamedTuple):
    """One path for each origin, laid end to end."""

    edges: np.ndarray
    lengths: np.ndarray  # the number of edges of each path, or -1 if there is no path


class ShortestPaths:
    """Searches a graph whose edge i leads from `sources[i]` to `targets[i]`."""

    def __init__(self, n_nodes: int, sources: np.ndarray, targets: np.ndarray) -> None:
        # Neighbours get close numbers, so that a search stays in the cache.
        pattern = sp.csr_matrix(symmetric_pattern(n_nodes, sources, targets))
        self._number_of = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        sources, targets = self._number_of[sources], self._number_of[targets]
        self._order = np.argsort(targets, kind="stable")
        self._starts = starts_of(np.bincount(targets, minlength=n_nodes))
        self._sources, self._targets = sources[self._order], targets[self._order]

    def __call__(
        self, costs: np.ndarray, origins: np.ndarray, goals: np.ndarray, regions: Regions
    ) -> Paths:
        """Return the cheapest path from each origin into its goal, which indexes `regions`.

        The costs must not be negative. An edge of infinite cost is never used.
        """
        costs, origins = costs[self._order], self._number_of[origins]
        regions = regions._replace(states=self._number_of[regions.states])
        n_landmarks = min(regions.size // _GOALS_PER_LANDMARK, _MAX_LANDMARKS)
        landmarks = self._landmarks(costs, int(regions.states[0]), n_landmarks)
        graph = IncomingEdges(self._starts, self._sources, self._targets, costs, landmarks)

        # A goal has one search for each of its origins if landmarks make that the quicker way.
        by_goal = np.argsort(goals, kind="stable")
        starts_search = np.diff(goals[by_goal], prepend=-1) > 0
        starts_search |= np.bincount(goals)[goals[by_goal]] <= n_landmarks
        search, members = regions.members(goals[by_goal][starts_search])
        origin_starts = np.append(np.flatnonzero(starts_search), origins.size)
        lists = origin_starts, origins[by_goal], starts_of(np.bincount(search)), members
        searches, n_searches = Searches(*(np.array(x, np.int64) for x in lists)), len(lists[2]) - 1
        sorted_lengths = np.empty(origins.size, np.int64)

        def run(first: int, stop: int) -> np.ndarray:
            return shortest_paths(graph, searches, first, stop, sorted_lengths)

        n_threads = min(usable_threads(), n_searches)
        if n_threads == 1:
            edges = run(0, n_searches)
        else:
            bounds = (np.arange(n_threads + 1) * n_searches // n_threads).tolist()
            with ThreadPoolExecutor(n_threads) as executor:
                edges = np.concatenate(list(executor.map(run, bounds[:-1], bounds[1:])))

        position = np.argsort(by_goal)  # of each origin among the sorted ones
        sizes = np.maximum(sorted_lengths, 0)
        path, step = expand_runs(sizes[position])
        in_order = edges[starts_of(sizes)[position][path] + step]
        return Paths(self._order[in_order], sorted_lengths[position])

    def _landmarks(self, costs: np.ndarray, start: int, count: int) -> np.ndarray:
        """Return the distances from and (negated) to nodes that lie far apart, (n, 2 * count)."""
        n = self._starts.size - 1
        columns = np.empty((n, 2 * count))
        if not count:
            return columns
        # SciPy's search allows parallel edges and explicit zeros, and needs 32-bit indices.
        indices = self._sources.astype(np.int32), self._starts.astype(np.int32)
        backward = sp.csr_array((costs, *indices), (n, n))
        forward = backward.T.tocsr()
        # A landmark must have edges in both directions, or half of its distances would be useless.
        is_inner = (np.diff(forward.indptr) > 0) & (np.diff(backward.indptr) > 0)
        remoteness = dijkstra(backward, indices=start)
        for j in range(count):
            landmark = np.argmax(np.where(is_inner & (remoteness < np.inf), remoteness, -1))
            from_it, to_it = (dijkstra(x, indices=landmark) for x in (forward, backward))
            remoteness = np.minimum(remoteness, to_it) if j else to_it
            # Capped distances still satisfy the triangle inequality, and they are finite.
            for k, distances in enumerate((from_it, to_it)):
                cap = distances[distances < np.inf].max()
                columns[:, 2 * j + k] = np.minimum(distances, cap) * (-1 if k else 1)
        return columns


def without_negative_costs(
    n_nodes: int, sources: np.ndarray, targets: np.ndarray, costs: np.ndarray, max_rounds: int = 100
) -> np.ndarray | None:
    """Return costs of 0 or more that have the same shortest paths between any two nodes.

    This is Johnson's reweighting, with potentials from the Bellman-Ford algorithm. The result is
    None if that does not finish in `max_rounds`, as happens if a cycle has a negative cost.
    """
    potentials = np.zeros(n_nodes)
    for _ in range(max_rounds):
        through_edge = costs + potentials[targets]
        shorter = np.flatnonzero(through_edge < potentials[sources])
        if not shorter.size:
            return through_edge - potentials[sources]
        np.minimum.at(potentials, sources[shorter], through_edge[shorter])
    return None
