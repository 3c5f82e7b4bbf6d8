"""A fill-reducing order of elimination: nested dissection, with minimum degree on small parts.

Nested dissection splits a graph by a small separator, orders both sides in the same way, and puts
the separator last. It keeps the elimination tree low, and so the paths to its root short.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from ...kernels.paths import dissection
from ...kernels.paths.tree import elimination_tree

# A graph of up to this many states is ordered by minimum degree alone, which needs no kernel.
_MAX_UNDISSECTED = 2000
# So is one of up to five times as many, if that order takes at most this many multiplications per
# state. Such a graph is almost a tree, as a town's streets are, and gains nothing from dissection.
_FEW_MULTIPLICATIONS_PER_STATE = 120
# A larger graph is dissected into parts of up to this many states.
_MAX_LEAF_SIZE = 8
# If this fraction of the states have the same degree, the graph is taken for a lattice. There the
# levels of a breadth-first search are about as small as minimum cuts, and much faster to find.
_MIN_LATTICE_FRACTION = 0.9


class Dissection(NamedTuple):
    """An order of elimination, and its tree of separators and leaves, in postorder.

    The root holds the hubs, and may be empty.
    """

    order: np.ndarray  # (S,) int32: the states
    subtree_starts: np.ndarray  # (nodes,): where each node's subtree starts in `order`
    starts: np.ndarray  # (nodes,): where its own states start; they end where the next node's start


def symmetric_pattern(n: int, sources: np.ndarray, targets: np.ndarray) -> sp.csr_array:
    """Return the (n, n) adjacency matrix of the edges, symmetric and without a diagonal."""
    off_diagonal = sources != targets
    sources, targets = sources[off_diagonal], targets[off_diagonal]
    rows = np.append(sources, targets).astype(np.int32)
    columns = np.append(targets, sources).astype(np.int32)
    return sp.csr_array((np.ones(rows.size), (rows, columns)), (n, n))


def find_hubs(graph: sp.csr_array) -> np.ndarray:
    """Return the mask of the states that have far more neighbours than a map's states do."""
    degrees = np.diff(graph.indptr)
    return degrees > max(64, 10 * np.median(degrees), np.sqrt(degrees.size))


def _is_lattice(graph: sp.csr_array) -> bool:
    degrees = np.diff(graph.indptr)
    return bool(np.bincount(degrees, minlength=1).max() >= _MIN_LATTICE_FRACTION * degrees.size)


def nested_dissection(graph: sp.csr_array, max_leaf_size: int) -> Dissection:
    """Dissect a symmetric pattern until its parts are small, or have no small separator."""
    n, is_lattice = graph.shape[0], _is_lattice(graph)
    part = dissection.Subgraphs(
        graph.indptr.astype(np.int32), graph.indices.astype(np.int32), np.arange(n, dtype=np.int32)
    )
    parts = dissection.Subgraphs(*(np.zeros(x.size, np.int32) for x in part))
    work = np.empty((dissection.N_ROWS, n + 1), np.int32)
    work[dissection.NUMBERS, :n] = np.where(
        find_hubs(graph), dissection.IN_SEPARATOR, dissection.UNVISITED
    )
    nodes = np.empty((n + 1, 2), np.int64)
    n_nodes = dissection.dissect(part, parts, max_leaf_size, not is_lattice, work, nodes)
    return Dissection(parts.states, *nodes[:n_nodes][::-1].T.copy())


def fill_reducing_order(graph: sp.csr_array) -> np.ndarray:
    """Return the states of a symmetric pattern in the order in which to eliminate them."""
    n = graph.shape[0]
    if n <= _MAX_UNDISSECTED:
        return _order(graph, dissect=False)
    if n <= 5 * _MAX_UNDISSECTED and not _is_lattice(graph):
        order = _order(graph, dissect=False)
        if _is_cheap(graph[order][:, order]):
            return order
    return _order(graph, dissect=True)


def _is_cheap(ordered: sp.csr_array) -> bool:
    """Return whether eliminating a symmetric pattern in its own order takes few multiplications."""
    limit = int(_FEW_MULTIPLICATIONS_PER_STATE**0.5 * ordered.shape[0])  # more entries cost more
    tree = elimination_tree(ordered.indptr, ordered.indices, limit)
    return tree.n_entries <= limit and bool(
        np.mean(tree.column_counts.astype(float) ** 2) <= _FEW_MULTIPLICATIONS_PER_STATE
    )


def _order(graph: sp.csr_array, dissect: bool) -> np.ndarray:
    """Return the minimum degree order of the leaves of a dissection, or of the whole graph."""
    n = graph.shape[0]
    # Hubs are put last, because minimum degree takes a time that is quadratic in a hub's degree.
    if dissect:
        order, subtree_starts, starts = nested_dissection(graph, _MAX_LEAF_SIZE)
        sizes = np.diff(starts, append=n)
        node_of = np.empty(n, np.int64)
        node_of[order] = np.arange(starts.size).repeat(sizes)
        in_leaf = (subtree_starts == starts)[node_of]
    else:
        node_of = find_hubs(graph).astype(np.int64)
        order, in_leaf = np.argsort(node_of, kind="stable"), node_of == 0
    # No edge joins two leaves, so one call orders them all.
    positions = np.flatnonzero(in_leaf[order])
    states = order[positions]
    states = states[_minimum_degree_order(graph[states][:, states])]
    order[positions] = states[np.argsort(node_of[states], kind="stable")]
    return order.astype(np.int64)


def _minimum_degree_order(graph: sp.csr_array) -> np.ndarray:
    """Return SuperLU's multiple minimum degree order of a symmetric pattern.

    SciPy offers this order only as part of a factorisation. So it is given a matrix whose
    off-diagonal entries are so small that an incomplete LU drops them all.
    """
    matrix = sp.csc_array(sp.triu(graph) * 1e-30 + sp.eye_array(graph.shape[0]))
    factors = spilu(
        matrix,
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c)
