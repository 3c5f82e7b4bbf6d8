"""A fill-reducing order of elimination: nested dissection, with minimum degree on small parts.

Nested dissection splits a graph by a small separator, orders both sides in the same way, and puts
the separator last. It keeps the elimination tree low, and so the paths to its root short.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import spilu

from ...kernels.paths.separator import ENTRY_ROUND, EXIT_ROUND, N_WORK_ROWS, minimum_vertex_cut

# Parts of up to this many states are ordered by minimum degree, which is faster to compute.
_MAX_UNDISSECTED = 2000
# Each side of a separator has at least this fraction of the states.
_MIN_SIDE_FRACTION = 0.35
_SEPARATOR, _FIRST_SIDE, _SECOND_SIDE = range(3)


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


def fill_reducing_order(graph: sp.csr_array) -> np.ndarray:
    """Return the states of a symmetric pattern in the order in which to eliminate them."""
    # Hubs are put last, because minimum degree takes a time that is quadratic in a hub's degree.
    is_hub = find_hubs(graph)
    groups_last_first = [np.flatnonzero(is_hub)]
    ordinary = np.flatnonzero(~is_hub)
    parts = [(graph[ordinary][:, ordinary], ordinary)]
    while parts:
        part, states = parts.pop()
        dissection = _dissect(part) if states.size > _MAX_UNDISSECTED else None
        if dissection is None:
            groups_last_first.append(states[_minimum_degree_order(part)])
        else:
            separator, *sides = dissection
            groups_last_first.append(states[separator])
            parts += [(part[side][:, side], states[side]) for side in sides]
    return np.concatenate(groups_last_first[::-1])


def _dissect(graph: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return a separator and its two sides, or None if none is found as small as a planar map's."""
    n = graph.shape[0]
    order = breadth_first_order(graph, 0, return_predecessors=False)
    if order.size < 0.9 * n:
        labels = connected_components(graph, connection="strong")[1]
        sizes = np.bincount(labels)
        if sizes.max() < 0.9 * n:  # No separator is needed: split off the largest components.
            by_size = np.argsort(-sizes, kind="stable")
            n_largest = 1 + np.searchsorted(sizes[by_size].cumsum(), 0.1 * n)
            on_first_side = np.isin(labels, by_size[:n_largest])
            return np.empty(0, int), np.flatnonzero(on_first_side), np.flatnonzero(~on_first_side)
        in_largest = (labels == sizes.argmax()).argmax()
        order = breadth_first_order(graph, in_largest, return_predecessors=False)

    # Search again from the last state found, which lies at one end of the graph. The separator is
    # the minimum cut between the first and the last states of that search.
    order = breadth_first_order(graph, order[-1], return_predecessors=False)
    low = int(_MIN_SIDE_FRACTION * order.size)
    high = int((1 - _MIN_SIDE_FRACTION) * order.size)
    ordered = graph[order[:high]][:, order]
    last_neighbours = np.maximum.reduceat(ordered.indices, ordered.indptr[:-1])[:low]
    first_border = int((last_neighbours >= low).argmax())
    if last_neighbours.max() >= high or low - first_border > 20 * np.sqrt(n):
        return None
    work = np.full((N_WORK_ROWS, high), -1, np.int32)
    indptr, indices = (x.astype(np.int32, copy=False) for x in (ordered.indptr, ordered.indices))
    last_round = minimum_vertex_cut(indptr, indices, first_border, low, high, work)
    side = np.full(n, _SECOND_SIDE)
    side[order[:high][work[ENTRY_ROUND] == last_round]] = _SEPARATOR
    side[order[:high][work[EXIT_ROUND] == last_round]] = _FIRST_SIDE
    side[order[:low]] = _FIRST_SIDE
    separator = np.flatnonzero(side == _SEPARATOR)
    if separator.size >= 10 * np.sqrt(n):
        return None
    return separator, np.flatnonzero(side == _FIRST_SIDE), np.flatnonzero(side == _SECOND_SIDE)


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
