"""An order of elimination that keeps the factors sparse."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import spilu

from ...kernels.paths.supernodes import least_cut

# Nested dissection keeps the tree low, and so the paths to its root short. Small parts are left to
# minimum degree, which is quicker to work out.
_SMALLEST_PART = 2000
_SIDE = 0.35  # the least share of a part on each side of its separator


def neighbours(n: int, sources: np.ndarray, targets: np.ndarray) -> sp.csr_array:
    """The symmetric pattern of some edges, without its diagonal."""
    apart = sources != targets
    ends = np.append(sources[apart], targets[apart]), np.append(targets[apart], sources[apart])
    return sp.csr_array((np.ones(ends[0].size), [x.astype(np.int32) for x in ends]), (n, n))


def sparse_order(graph: sp.csr_array) -> np.ndarray:
    """The states of a symmetric pattern, in the order in which to eliminate them."""
    degrees = np.diff(graph.indptr)
    # Minimum degree takes a time that grows with the square of a hub's degree.
    is_hub = degrees > max(64, 10 * np.median(degrees), np.sqrt(degrees.size))
    backwards = [np.flatnonzero(is_hub)]
    parts = [_within(graph, np.arange(degrees.size), np.flatnonzero(~is_hub))]
    while parts:
        part, states = parts.pop()
        cut = _dissect(part) if states.size > _SMALLEST_PART else None
        backwards.append(states[_minimum_degree(part) if cut is None else cut[0]])
        parts += [_within(part, states, side) for side in (cut or ())[1:]]
    return np.concatenate(backwards[::-1])


def _within(
    graph: sp.csr_array, states: np.ndarray, chosen: np.ndarray
) -> tuple[sp.csr_array, np.ndarray]:
    return graph[chosen][:, chosen], states[chosen]


def _dissect(graph: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """A separator and its two sides, or None if there is no small one, as a map would have."""
    n = graph.shape[0]
    order = breadth_first_order(graph, 0, return_predecessors=False)
    if order.size < 0.9 * n:
        labels = connected_components(graph, connection="strong")[1]
        sizes = np.bincount(labels)
        if sizes.max() < 0.9 * n:
            by_size = np.argsort(-sizes, kind="stable")
            first = np.isin(
                labels, by_size[: 1 + np.searchsorted(sizes[by_size].cumsum(), 0.1 * n)]
            )
            return np.empty(0, int), np.flatnonzero(first), np.flatnonzero(~first)
        order = breadth_first_order(graph, (labels == sizes.argmax()).argmax(), True, False)
    # The least cut between the first and the last of a search from one end of the map.
    order = breadth_first_order(graph, order[-1], return_predecessors=False)
    low, high = int(_SIDE * order.size), int((1 - _SIDE) * order.size)
    ordered = graph[order[:high]][:, order]
    furthest = np.maximum.reduceat(ordered.indices, ordered.indptr[:-1])[:low]
    edge = int((furthest >= low).argmax())
    if furthest.max() >= high or low - edge > 20 * np.sqrt(n):
        return None
    work = np.full((7, high), -1, np.int32)
    lists = (x.astype(np.int32, copy=False) for x in (ordered.indptr, ordered.indices))
    last_round = least_cut(*lists, edge, low, high, work)
    side = np.full(n, 2)
    side[order[:high][work[0] == last_round]] = 0
    side[order[:high][work[1] == last_round]] = side[order[:low]] = 1
    separator, one, other = (np.flatnonzero(side == i) for i in range(3))
    return (separator, one, other) if separator.size < 10 * np.sqrt(n) else None


def _minimum_degree(graph: sp.csr_array) -> np.ndarray:
    """SciPy has this order only as part of a factorisation, so it gets one that drops all."""
    matrix = sp.csc_array(sp.triu(graph) * 1e-30 + sp.eye_array(graph.shape[0]))
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "panel_size": 1, "relax": 1}
    factors = spilu(matrix, 0.5, 1, **options, options={"SymmetricMode": True})
    return np.argsort(factors.perm_c)
