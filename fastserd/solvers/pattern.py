"""The sparsity pattern of M = I - γ P_π, and all that is worked out from it once."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..kernels.chain import merge_successors
from ..kernels.graph import count_crossings, transpose, widest_front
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
        self.fill: int | None = None  # the entries of L and U, once they have been counted
        fitting = min(math.isqrt(self.indices.size // _BLOCK_ENTRIES), self.n_states // 1024)
        self.blocks = 1 << max(fitting.bit_length() - 1, 0)

    def matrix(self, data: np.ndarray) -> sp.csr_array:
        """M, given its entries."""
        return sp.csr_array((data, self.indices, self.indptr), shape=(self.n_states,) * 2)

    def _transposed(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        places = np.arange(self.indices.size, dtype=np.uint32)
        return transpose(self.indptr, self.indices, places, order)

    @cached_property
    def _by_column(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts of M's columns, their rows, and each entry's place in M's data."""
        return self._transposed(np.arange(self.n_states))

    def _by_ordered_column(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._by_column if self.order is None else self._transposed(self.order)

    def columns(self, data: np.ndarray) -> sp.csc_array:
        """M with its states in `order`, in the form that SuperLU takes."""
        starts, rows, places = self._by_ordered_column()
        return sp.csc_array((data[places], rows, starts), shape=(self.n_states,) * 2)

    @cached_property
    def _hubs(self) -> np.ndarray:
        starts = self.indptr + self._by_column[0].astype(np.int64)
        return starts[1:] - starts[:-1] > 16 + 8 * math.sqrt(self.n_states)

    @cached_property
    def shape(self) -> Shape:
        width = widest_front(self.indptr, self.indices, *self._by_column[:2], self._hubs)
        return Shape(self.n_states, self.indices.size, int(np.count_nonzero(self._hubs)), width)

    @cached_property
    def order(self) -> np.ndarray | None:
        """A numbering that keeps neighbours close, where the user's does not and one exists."""
        if self.blocks == 1:
            return None
        crossings = count_crossings(self.indptr, self.indices, self._hubs, self.blocks)
        if crossings < 0.2 * self.indices.size or self.shape.width > 0.1 * self.n_states:
            return None
        rest = np.flatnonzero(~self._hubs)
        graph = sp.csr_matrix(self.matrix(np.ones(self.indices.size, np.float32)))[rest][:, rest]
        ordered = rest[reverse_cuthill_mckee(graph)] if rest.size else rest
        return np.concatenate([ordered, np.flatnonzero(self._hubs)])

    def _split(self, transposed: bool) -> Split:
        places = self._by_ordered_column()
        if not transposed:
            places = transpose(*places, np.arange(self.n_states))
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


def pattern_of(layout: Layout) -> Pattern:
    """The layout's pattern, worked out on first use."""
    if "pattern" not in layout.derived:
        layout.derived["pattern"] = Pattern(layout)
    return layout.derived["pattern"]
