"""The elimination tree of a symmetric sparsity pattern, and the fill of its LU factors.

In the elimination tree, the parent of state j is the first later state that j is joined to at the
time when j is eliminated. Row i of L, and so column i of U, has an entry for each state on the
tree's paths from i's earlier neighbours up to i (the row subtree of i). One traversal of these
paths gives the tree, the number of entries and the pattern of the factors.

Throughout, states are numbered in their order of elimination.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compile import compact, uint

_NO_LIMIT = 2**62


class EliminationTree(NamedTuple):
    """An elimination tree, with the sizes of the strictly lower triangular factor L."""

    parent: np.ndarray  # (S,) int32; -1 for a root
    column_counts: np.ndarray  # (S,) int32: the number of entries in each column of L
    row_starts: np.ndarray  # (S + 1,) int64: the number of entries of L before each row
    n_entries: int  # of L. If this exceeds the limit, it is a lower bound and the rest is invalid.


@compact
def _traverse_row_subtrees(
    indptr: np.ndarray,
    indices: np.ndarray,
    limit: int,
    work: np.ndarray,
    row_starts: np.ndarray,
    columns: np.ndarray,
) -> int:
    """Return the number of entries of L, but stop after the row in which it exceeds `limit`.

    The first two rows of `work` (3, S) receive the parents and the column counts. `columns`
    receives the column of each entry, as far as it has room.
    """
    parent, column_counts, last_visitor = work[0], work[1], work[2]
    n_entries = row_starts[0] = 0
    for i in range(parent.size):
        parent[i] = -1
        column_counts[i] = 0
        last_visitor[i] = i
        for e in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[uint(e)])
            while j < i and last_visitor[uint(j)] != i:
                if parent[uint(j)] < 0:
                    parent[uint(j)] = i
                if n_entries < columns.size:
                    columns[uint(n_entries)] = j
                last_visitor[uint(j)] = i
                column_counts[uint(j)] += 1
                n_entries += 1
                j = parent[uint(j)]
        row_starts[i + 1] = n_entries
        if n_entries > limit:
            break
    return n_entries


def elimination_tree(
    indptr: np.ndarray,
    indices: np.ndarray,
    limit: int = _NO_LIMIT,
    columns: np.ndarray | None = None,
) -> EliminationTree:
    """Return the elimination tree of a symmetric CSR pattern. Only its lower triangle is used.

    The work is proportional to the number of entries of L, so it stops once that exceeds `limit`.
    If a uint32 array `columns` is given, it receives the column of each entry of L, row by row.
    """
    n = indptr.size - 1
    work = np.empty((3, n), np.int32)
    row_starts = np.empty(n + 1, np.int64)
    if columns is None:
        columns = np.empty(0, np.uint32)
    # Fixed dtypes let all callers share one compiled kernel.
    indptr, indices = np.asarray(indptr, np.int64), np.asarray(indices, np.int32)
    n_entries = _traverse_row_subtrees(indptr, indices, limit, work, row_starts, columns)
    return EliminationTree(work[0], work[1], row_starts, n_entries)


def count_fill(indptr: np.ndarray, indices: np.ndarray, limit: int) -> int:
    """Return the number of entries of L and U, each with its diagonal, for a symmetric CSR pattern.

    If there are more than `limit`, return some number that exceeds `limit`.
    """
    n = indptr.size - 1
    return 2 * (n + elimination_tree(indptr, indices, limit // 2 - n).n_entries)


@compact
def _postorder_positions(parent: np.ndarray, positions: np.ndarray, work: np.ndarray) -> None:
    """Write each state's position in a postorder to `positions` (S,). `work` is (2, S) ones."""
    subtree_sizes, last_free = work[0], work[1]
    for i in range(parent.size):
        if parent[i] >= 0:
            subtree_sizes[parent[i]] += subtree_sizes[i]
    # Each subtree takes the last free positions of its parent's range, and its root the very last.
    last_free_for_roots = parent.size - 1
    for i in range(parent.size - 1, -1, -1):
        if parent[i] < 0:
            positions[i] = last_free_for_roots
            last_free_for_roots -= subtree_sizes[i]
        else:
            positions[i] = last_free[parent[i]]
            last_free[parent[i]] -= subtree_sizes[i]
        last_free[i] = positions[i] - 1


def postorder(parent: np.ndarray) -> np.ndarray:
    """Return the states in an order in which every subtree is contiguous and ends with its root."""
    positions = np.empty(parent.size, np.int64)
    _postorder_positions(parent, positions, np.ones((2, parent.size), np.int64))
    return np.argsort(positions)
