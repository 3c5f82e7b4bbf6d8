"""The sparsity patterns of M = I - γ P_π and of its LU factors, for one set of moves.

They hold for every policy and every goal, so they are computed once and kept with the moves.
`kernels/batch/lu` describes how the entries are stored.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...kernels.batch.backup import MoveLists
from ...kernels.batch.lu import UpperTriangle
from ...kernels.batch.reach import PredecessorLists
from ...kernels.paths.tree import elimination_tree, postorder
from ...problem.dynamics.layout import starts_of
from ...problem.mdp.moves import Moves
from ..paths.ordering import fill_reducing_order, symmetric_pattern

# The most entries that a complete U may have. With L, each takes 128 bytes per block.
_MAX_FILL = 2**24
_EMPTY = np.empty(0, np.uint32)


def _as_uint32(*arrays: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(array, np.uint32) for array in arrays]


class BatchPattern:
    """The entries of M that can be nonzero, under any policy and for any goal.

    Attributes
    ----------
    lists
        The moves and their outcomes, as the kernels take them.
    states
        The state of each row of M, (S,). M has its own numbering of the states.
    incomplete
        The upper triangle of M, which is also the pattern of its incomplete factors.
    n_entries
        The number of stored entries of M.
    bandwidth
        The bandwidth of M without the hubs. It is about the size of the widest level.
    matrix_indices
        The entry of M that each outcome adds to.
    shadow
        The shadow residual for BiCGSTAB, a fixed random vector (S,).
    """

    def __init__(self, moves: Moves) -> None:
        n = moves.n_states
        self.lists = MoveLists(
            moves.first, moves.starts, moves.successors, moves.probability_indices
        )
        origins = self._origins()
        graph = symmetric_pattern(n, origins, moves.successors)

        # Reverse Cuthill-McKee gives neighbours close numbers, which makes the incomplete factors
        # good. Hubs, which are states with very many neighbours, come last.
        is_hub = np.diff(graph.indptr) > 16 + 8 * math.sqrt(n)
        ordinary = np.flatnonzero(~is_hub)
        if ordinary.size:
            without_hubs = sp.csr_matrix(graph[ordinary][:, ordinary])
            ordinary = ordinary[reverse_cuthill_mckee(without_hubs, symmetric_mode=True)]
        states = np.append(ordinary, np.flatnonzero(is_hub))
        self.states = states.astype(np.uint32)

        upper = sp.csr_array(sp.triu(graph[states][:, states], 1))
        upper.sort_indices()
        by_rows = _as_uint32(np.arange(n), upper.indptr, upper.indices)
        self.incomplete = UpperTriangle(*by_rows, *[_EMPTY] * 5)
        self.n_entries = 2 * upper.nnz + n + 1
        band = upper[: ordinary.size, : ordinary.size].tocoo()
        self.bandwidth = int((band.col - band.row).max(initial=1))
        row_of_state = np.argsort(states)
        indices = self._entry_indices(row_of_state[origins], row_of_state[moves.successors])
        self.matrix_indices = indices.astype(np.uint32)
        self.shadow = np.random.default_rng(0).uniform(-1, 1, n)

    def _origins(self) -> np.ndarray:
        """Return the state from which each outcome starts."""
        counts = np.diff(self.lists.starts[self.lists.first])
        return np.repeat(np.arange(counts.size, dtype=np.int32), counts)

    def _entry_indices(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where M stores the given entries. Those outside its pattern get its zero entry."""
        upper = self.incomplete
        n, n_upper = upper.order.size, upper.columns.size
        keys = np.repeat(np.arange(n) * n, np.diff(upper.starts)) + upper.columns
        wanted = np.minimum(rows, columns).astype(int) * n + np.maximum(rows, columns)
        positions = np.searchsorted(keys, wanted)
        in_pattern = np.append(keys, -1)[positions] == wanted
        indices = np.where(in_pattern, positions + n_upper * (rows > columns), self.n_entries - 1)
        return np.where(rows == columns, 2 * n_upper + rows, indices)

    @cached_property
    def predecessors(self) -> PredecessorLists:
        """The outcomes that lead to each state."""
        first, starts, successors, probability_indices = self.lists
        order = np.argsort(successors, kind="stable")
        moves = np.repeat(np.arange(starts.size - 1, dtype=np.uint32), np.diff(starts))
        counts = np.bincount(successors, minlength=first.size - 1)
        by_successor = moves[order], self._origins()[order], probability_indices[order]
        return PredecessorLists(*_as_uint32(starts_of(counts), *by_successor, first))

    @cached_property
    def complete(self) -> UpperTriangle | None:
        """The pattern of the complete LU in a fill-reducing order, or None if it is too large."""
        upper = self.incomplete
        n = upper.order.size
        graph = symmetric_pattern(n, np.repeat(np.arange(n), np.diff(upper.starts)), upper.columns)
        order = fill_reducing_order(graph)
        ordered = graph[order][:, order]
        tree = elimination_tree(ordered.indptr, ordered.indices, _MAX_FILL)
        fill = tree.n_entries
        if fill > _MAX_FILL:
            return None

        # A postorder gives the same factors, but the rows that a step reads are close in memory.
        order = order[postorder(tree.parent)]
        ordered = graph[order][:, order]
        # The tree lists L by rows, which is U by columns.
        column_rows = np.empty(fill, np.uint32)
        tree = elimination_tree(ordered.indptr, ordered.indices, columns=column_rows)
        column_starts = tree.row_starts

        # The same entries of U by rows.
        by_row = np.argsort(column_rows, kind="stable")
        column_entries = np.empty(fill, np.uint32)
        column_entries[by_row] = np.arange(fill)
        rows = order[column_rows[by_row]]
        columns = np.repeat(order, np.diff(column_starts))[by_row]
        starts = starts_of(tree.column_counts)
        indices = np.append(self._entry_indices(rows, columns), self._entry_indices(columns, rows))

        # A row's later columns are a subset of its parent's. From a given column on, the two rows
        # therefore have the same pattern if they have the same number of entries.
        remaining = starts[column_rows + 1] - column_entries
        next_is_parent = tree.parent[column_rows[:-1]] == column_rows[1:]
        same_as_next = np.append(next_is_parent & (remaining[:-1] == remaining[1:]), [False] * 3)
        column_ends = column_starts[column_starts > 0]
        same_as_next[column_ends - 1] = False  # The next entry lies in another column.
        begins_four_rows = same_as_next[:-2] & same_as_next[1:-1] & same_as_next[2:]
        by_columns = column_starts, column_rows, column_entries, begins_four_rows
        return UpperTriangle(*_as_uint32(order, starts, columns, indices, *by_columns))


def pattern_of(moves: Moves) -> BatchPattern:
    """Return the pattern of a set of moves, which is computed on first use."""
    if "batch" not in moves.derived:
        moves.derived["batch"] = BatchPattern(moves)
    return moves.derived["batch"]
