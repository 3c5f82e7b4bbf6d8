"""Estimates the size of an elimination before the graph is ordered.

The work is dominated by the largest front, which holds the graph's top separator. A map with n
states has one of about √n states. A graph whose edges lead anywhere has one of a third of its
states, and even ordering such a graph can take longer than solving it in another way.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from .ordering import find_hubs

# States of up to this degree are removed before the second estimate.
_MAX_PEELED_DEGREE = 24


def separator_size(graph: sp.csr_array, acceptable: float) -> int:
    """Estimate the top separator of a symmetric pattern, from above.

    Each level of a breadth-first search is a separator. A tree has wide levels although it is cheap
    to eliminate. So if the estimate is above `acceptable`, it is repeated without the graph's
    tree-like parts.
    """
    if graph.shape[0] <= acceptable:
        return graph.shape[0]
    ordinary = np.flatnonzero(~find_hubs(graph))
    n_hubs = graph.shape[0] - ordinary.size
    graph = graph[ordinary][:, ordinary]
    width = _widest_level(graph)
    if n_hubs + width > acceptable:
        width = min(width, _widest_level(_peel(graph)))
    return n_hubs + width


def _widest_level(graph: sp.csr_array) -> int:
    """Return the largest level of a breadth-first search through the largest component."""
    if not graph.nnz:
        return 0
    components = connected_components(graph, connection="strong")[1]
    start = np.argmax(components == np.bincount(components).argmax())
    levels = dijkstra(graph, indices=start, unweighted=True)
    return int(np.bincount(levels[levels < np.inf].astype(int)).max())


def _peel(graph: sp.csr_array) -> sp.csr_array:
    """Eliminate states of low degree, as the minimum degree order would, and return the rest."""
    rng, max_entries = np.random.default_rng(0), 3 * graph.nnz
    while 0 < graph.nnz <= max_entries:
        degrees = np.diff(graph.indptr)
        # A state goes if its key is below those of its neighbours, so no two neighbours go at once.
        keys = degrees + rng.random(degrees.size)
        lowest_neighbour = np.full(degrees.size, np.inf)
        starts = graph.indptr[:-1][degrees > 0]
        lowest_neighbour[degrees > 0] = np.minimum.reduceat(keys[graph.indices], starts)
        goes = (keys < lowest_neighbour) & (degrees <= _MAX_PEELED_DEGREE)
        if goes.mean() < 0.01:
            break
        kept, rows = np.flatnonzero(~goes), graph[~goes]
        to_eliminated = rows[:, np.flatnonzero(goes)]
        upper = sp.triu(rows[:, kept] + to_eliminated @ to_eliminated.T, 1, format="csr")
        upper.data[:] = 1.0
        graph = sp.csr_array(upper + upper.T)
    return graph
