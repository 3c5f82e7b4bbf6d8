"""Which states can follow which."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra


def reachable(sources: np.ndarray, targets: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A mask of the states that the edges lead to from the mask `first`, those included."""
    if first.all() or not first.any():
        return first.copy()
    graph = sp.csr_matrix((np.ones(sources.size), (sources, targets)), shape=(first.size,) * 2)
    return dijkstra(graph, indices=np.flatnonzero(first), min_only=True) < np.inf
