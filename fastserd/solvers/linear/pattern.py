"""The sparsity pattern of M = I - γ P_π, and all that is worked out from it once."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...kernels.levels.layout import Fronts
from ...kernels.linear.chain import merge_successors
from ...kernels.linear.krylov import Split, split_pattern
from ...kernels.structure.graph import (
    COLOURS,
    SKIPPED,
    UNOBSERVED,
    count_crossings,
    search,
    transpose,
)
from ...problem.dynamics.layout import Layout
from ..levels.layout import Lanes, Search, arrange_states

# Blocks are the units of parallel work in the preconditioner, which ignores what joins them.
# Their number depends on the problem alone, so results do not depend on the thread count.
# Each cut costs iterations, so it grows only as the square root of the size.
_BLOCK_ENTRIES = 2**13
# Below this, lanes would save a few milliseconds and take seconds to compile.
_WORTH_LANES = 8000  # states
_IN_ORDER, _IN_PLACE = np.empty(0, np.int32), np.empty(0, np.uint32)


class Shape(NamedTuple):
    """What decides the cost of an LU factorisation."""

    n_states: int
    entries: int  # of M
    hubs: int  # states joined to very many others, such as the target of a reset
    width: int  # about how many states it takes to cut the rest in two


class Pattern:
    """Which entries of M can be nonzero under any policy."""

    def __init__(self, layout: Layout) -> None:
        self.n_states = layout.n_states
        self.indptr, self.indices, self.slots = merge_successors(layout.rows)
        self.fill: int | None = None  # the entries of L and U, once they have been counted
        fitting = min(math.isqrt(self.indices.size // _BLOCK_ENTRIES), self.n_states // 1024)
        self.blocks = 1 << max(fitting.bit_length() - 1, 0)

    def matrix(self, data: np.ndarray) -> sp.csr_array:
        """M, given its entries."""
        return sp.csr_array((data, self.indices, self.indptr), shape=(self.n_states,) * 2)

    @cached_property
    def dense_places(self) -> np.ndarray:
        """Where each entry is in M as a flat dense array."""
        return (
            np.repeat(np.arange(self.n_states) * self.n_states, np.diff(self.indptr)) + self.indices
        )

    @property
    def by_row(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts of M's rows and their columns. Entries are in place, so the third is empty."""
        return self.indptr, self.indices, _IN_PLACE

    @cached_property
    def by_column(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts of M's columns, their rows, and each entry's place in M's data."""
        return _transposed(self.by_row)

    def _by_ordered_column(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.by_column if self.order is None else _transposed(self.by_row, self.order)

    def columns(self, data: np.ndarray) -> sp.csc_array:
        """M with its states in `order`, in the form that SuperLU takes."""
        starts, rows, places = self._by_ordered_column()
        return sp.csc_array((data[places], rows, starts), shape=(self.n_states,) * 2)

    @cached_property
    def _hubs(self) -> np.ndarray:
        starts = self.indptr.view(np.uint32) + self.by_column[0].view(np.uint32)
        return starts[1:] - starts[:-1] > int(16 + 8 * math.sqrt(self.n_states))

    @cached_property
    def _scattered(self) -> bool:
        """Whether the user's numbering puts many neighbours far apart."""
        problem = self.indptr, self.indices, self._hubs, self.blocks
        return self.blocks > 1 and count_crossings(*problem) >= 0.2 * self.indices.size

    def _search_from(self, first: int) -> Search:
        marks, queue = np.full((2, self.n_states), UNOBSERVED, np.int32)
        hubs = np.flatnonzero(self._hubs)
        marks[hubs], queue[queue.size - hubs.size :] = SKIPPED, hubs
        highest, width = search(self.by_row[:2], self.by_column[:2], first, marks, queue)
        if hubs.size:  # each is a front of its own, after the others
            marks[hubs] = COLOURS * (marks.max() // COLOURS + 1 + np.arange(hubs.size))
        return Search(queue, marks, highest + 1, width)

    @cached_property
    def _search(self) -> Search:
        found = self._search_from(0)
        if found.width <= 0.1 * self.n_states and self._scattered:  # state 0 is seldom at an edge
            return self._search_from(int(np.argmax(np.where(self._hubs, 0, found.marks))))
        return found

    @cached_property
    def shape(self) -> Shape:
        hubs = int(np.count_nonzero(self._hubs))
        return Shape(self.n_states, self.indices.size, hubs, self._search.width)

    @cached_property
    def order(self) -> np.ndarray | None:
        """A numbering that keeps neighbours close, where the user's does not and one exists."""
        useful = self._scattered and self.shape.width <= 0.1 * self.n_states
        return self._search.queue if useful else None

    @cached_property
    def lanes(self) -> Lanes | None:
        """The states in vector lanes, if they are many and their fronts suit that."""
        if self.n_states < _WORTH_LANES or self._search.width > 0.1 * self.n_states:
            return None
        return arrange_states(self._search, self.blocks)

    @cached_property
    def fronts(self) -> Fronts | None:
        """M in vector lanes, if it is large and has a shape that fills them."""
        return self.lanes and self.lanes.arrange(self.by_row)

    @cached_property
    def transposed_fronts(self) -> Fronts | None:
        """The same for Mᵀ."""
        return self.lanes and self.fronts and self.lanes.arrange(self.by_column)

    def _split(self, transposed: bool) -> Split:
        places = self._by_ordered_column()
        if not transposed:
            places = _transposed(places)
        n, off_diagonal = self.n_states, self.indices.size - self.n_states
        # Entry 0 is in L or E whenever a mirror exists, so 0 can stand for "no mirror".
        sizes = n + 1, n + 1, off_diagonal, off_diagonal, off_diagonal, n
        split = Split(*(np.zeros(size, np.uint32) for size in sizes), self.blocks)  # type: ignore[call-arg, arg-type]
        split_pattern(*places, split)
        return split

    @cached_property
    def split(self) -> Split:
        return self._split(transposed=False)

    @cached_property
    def transposed_split(self) -> Split:
        return self._split(transposed=True)


def _transposed(
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray], order: np.ndarray = _IN_ORDER
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    names, size = np.empty_like(order), matrix[1].size
    names[order] = np.arange(order.size, dtype=np.int32)
    out = (
        np.zeros(matrix[0].size + 1, np.int32),
        np.empty(size, np.int32),
        np.empty(size, np.uint32),
    )
    transpose(matrix, order, names, out)
    return out[0][:-1], out[1], out[2]


def pattern_of(layout: Layout) -> Pattern:
    """The layout's pattern, worked out on first use."""
    if "pattern" not in layout.derived:
        layout.derived["pattern"] = Pattern(layout)
    return layout.derived["pattern"]
