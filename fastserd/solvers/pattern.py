"""The sparsity pattern of M = I - γ P_π, and all that is worked out from it once."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..kernels.chain import merge_successors
from ..kernels.graph import count_crossings, widest_front
from ..kernels.krylov import Split, split_pattern
from ..problem.layout import Layout

# Blocks are the units of parallel work in the preconditioner, which ignores what joins them.
# Their number depends on the problem alone, so results do not depend on the thread count.
# Each cut costs iterations, so it grows only as the square root of the size.
_BLOCK_ENTRIES = 2**13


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
        fitting = min(math.isqrt(self.indices.size // _BLOCK_ENTRIES), self.n_states // 1024)
        self.blocks = 1 << max(fitting.bit_length() - 1, 0)

    def matrix(self, data: np.ndarray) -> sp.csr_array:
        """M, given its entries."""
        return sp.csr_array((data, self.indices, self.indptr), shape=(self.n_states,) * 2)

    @cached_property
    def _by_column(self) -> sp.csc_array:
        """The place in M's data of each entry, column by column."""
        return self.matrix(np.arange(self.indices.size, dtype=np.uint32)).tocsc()

    def columns(self, data: np.ndarray) -> sp.csc_array:
        """M in the form that SuperLU takes."""
        places = self._by_column
        return sp.csc_array((data[places.data], places.indices, places.indptr), shape=places.shape)

    @cached_property
    def _hubs(self) -> np.ndarray:
        degrees = np.diff(self.indptr) + np.diff(self._by_column.indptr)
        return degrees > 16 + 8 * np.sqrt(self.n_states)

    @cached_property
    def shape(self) -> Shape:
        places, hub = self._by_column, self._hubs
        width = widest_front(self.indptr, self.indices, places.indptr, places.indices, hub)
        return Shape(self.n_states, self.indices.size, int(hub.sum()), width)

    @cached_property
    def order(self) -> np.ndarray | None:
        """A numbering that keeps neighbours close, where the user's does not and one exists."""
        crossings = count_crossings(self.indptr, self.indices, self._hubs, self.blocks)
        if crossings < 0.2 * self.indices.size or self.shape.width > 0.1 * self.n_states:
            return None
        rest = np.flatnonzero(~self._hubs)
        graph = sp.csr_matrix(self.matrix(np.ones(self.indices.size, np.float32)))[rest][:, rest]
        ordered = rest[reverse_cuthill_mckee(graph)] if rest.size else rest
        return np.concatenate([ordered, np.flatnonzero(self._hubs)])

    def _split(self, transposed: bool) -> Split:
        places = self._by_column.T if transposed else self._by_column.tocsr()
        if self.order is not None:
            places = places[self.order][:, self.order].sorted_indices()
        n, off_diagonal = self.n_states, self.indices.size - self.n_states
        # Entry 0 is in L or E whenever a mirror exists, so 0 can stand for "no mirror".
        sizes = n + 1, n + 1, off_diagonal, off_diagonal, off_diagonal, n
        split = Split(*(np.zeros(size, np.uint32) for size in sizes), self.blocks)  # type: ignore[call-arg, arg-type]
        indptr, indices = (np.asarray(x, np.int32) for x in (places.indptr, places.indices))
        split_pattern(indptr, indices, places.data, split)
        return split

    @cached_property
    def split(self) -> Split:
        return self._split(transposed=False)

    @cached_property
    def transposed_split(self) -> Split:
        return self._split(transposed=True)


def pattern_of(layout: Layout) -> Pattern:
    """The layout's pattern, worked out on first use."""
    if "pattern" not in layout.derived:
        layout.derived["pattern"] = Pattern(layout)
    return layout.derived["pattern"]
