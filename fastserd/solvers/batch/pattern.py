"""The sparsity of M for some moves, and that of its factors."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...kernels.batch.backup import Lists
from ...kernels.batch.lu import Triangle, trace_fill
from ...kernels.batch.reach import Arrivals
from ...problem.dynamics.layout import starts_of
from ...problem.mdp.moves import Moves
from ..paths.ordering import neighbours, sparse_order

# Complete factors take 128 bytes for each of these entries and each block.
_MAX_FILL = 2**24
_NONE = np.empty(0, np.uint32)


def _unsigned(*arrays: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(array, np.uint32) for array in arrays]


class BatchPattern:
    """Which entries of M can be nonzero, under any policy and for any goal."""

    def __init__(self, moves: Moves) -> None:
        self.lists = Lists(moves.first, moves.starts, moves.successors, moves.probability_indices)
        n, here, there = moves.n_states, self._origins, moves.successors
        graph = neighbours(n, here, there)
        # Neighbours get close numbers, which makes incomplete factors good. Hubs go last.
        hubs = np.diff(graph.indptr) > 16 + 8 * math.sqrt(n)
        rest = np.flatnonzero(~hubs)
        if rest.size:
            rest = rest[reverse_cuthill_mckee(sp.csr_matrix(graph[rest][:, rest]), True)]
        self.states = np.append(rest, np.flatnonzero(hubs))
        upper = sp.csr_array(sp.triu(graph[self.states][:, self.states], 1))
        upper.sort_indices()
        self.own = Triangle(*_unsigned(np.arange(n), upper.indptr, upper.indices), *[_NONE] * 5)
        self.n_entries = 2 * upper.nnz + n + 1
        ordinary = upper[: rest.size, : rest.size].tocoo()
        self.width = int((ordinary.col - ordinary.row).max(initial=1))  # of the widest front
        numbers = np.argsort(self.states)
        self.slots, self.states = _unsigned(self._find(numbers[here], numbers[there]), self.states)
        self.shadow = np.random.default_rng(0).uniform(-1, 1, n)

    @property
    def _origins(self) -> np.ndarray:
        """The state of each outcome."""
        counts = np.diff(self.lists.starts[self.lists.first])
        return np.repeat(np.arange(counts.size, dtype=np.int32), counts)

    def _find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The place of some entries in the matrix; that of its zero for one that it lacks."""
        n, size = self.own.order.size, self.own.columns.size
        keys = np.repeat(np.arange(n) * n, np.diff(self.own.starts)) + self.own.columns
        sought = np.minimum(rows, columns).astype(int) * n + np.maximum(rows, columns)
        at = np.searchsorted(keys, sought)
        found = np.append(keys, -1)[at] == sought
        places = np.where(found, at + size * (rows > columns), self.n_entries - 1)
        return np.where(rows == columns, 2 * size + rows, places)

    @cached_property
    def arrivals(self) -> Arrivals:
        first, starts, successors, places = self.lists
        order = np.argsort(successors, kind="stable")
        moves = np.repeat(np.arange(starts.size - 1, dtype=np.uint32), np.diff(starts))
        counts = np.bincount(successors, minlength=first.size - 1)
        lists = starts_of(counts), moves[order], self._origins[order], places[order], first
        return Arrivals(*_unsigned(*lists))

    @cached_property
    def complete(self) -> Triangle | None:
        """The whole LU's pattern, in an order that keeps it sparse; None if it is too large."""
        n = self.own.order.size
        graph = neighbours(n, np.repeat(np.arange(n), np.diff(self.own.starts)), self.own.columns)
        order, work = sparse_order(graph), np.empty((4, n), np.int64)

        def trace(order: np.ndarray, steps: np.ndarray) -> int:
            ordered = graph[order][:, order]
            lists = (x.astype(np.int32) for x in (ordered.indptr, ordered.indices))
            return trace_fill(*lists, _MAX_FILL, work, steps)

        if (fill := trace(order, _NONE)) > _MAX_FILL:
            return None
        # The same factors, but with the rows that a step reads close to it in memory.
        order, steps = order[np.argsort(work[1])], np.empty(fill, np.uint32)
        trace(order, steps)
        ends = np.append(0, work[0])
        by_row, entries = np.argsort(steps, kind="stable"), np.empty(fill, np.uint32)
        entries[by_row] = np.arange(fill)
        rows, columns = order[steps[by_row]], np.repeat(order, np.diff(ends))[by_row]
        sources = np.append(self._find(rows, columns), self._find(columns, rows))
        starts = starts_of(np.bincount(steps, minlength=n))
        # A row's later columns are among its parent's, so the two are the same if they are as many.
        left = starts[steps + 1] - entries
        parents = np.argsort(order)[columns[starts[steps]]]
        same = np.append((parents[:-1] == steps[1:]) & (left[:-1] == left[1:]), [False] * 3)
        same[ends[1:][ends[1:] > 0] - 1] = False
        fours = same[:-2] & same[1:-1] & same[2:]
        return Triangle(*_unsigned(order, starts, columns, sources, ends, steps, entries, fours))


def pattern_of(moves: Moves) -> BatchPattern:
    """The pattern of some moves, worked out on first use."""
    if "batch" not in moves.derived:
        moves.derived["batch"] = BatchPattern(moves)
    return moves.derived["batch"]
