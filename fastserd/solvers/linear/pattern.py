"""The sparsity pattern of M = I - γ P_π, and the orderings and layouts derived from it.

The pattern depends only on the structure of the dynamics. So everything here is computed once, on
first use, and is shared by all solves with the same `Layout`.
"""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...kernels.levels.layout import Levels
from ...kernels.linear.krylov import SplitPattern, split_pattern
from ...kernels.linear.matrix import assemble, merge_successors
from ...kernels.structure.graph import (
    COLOURS,
    SKIPPED,
    UNVISITED,
    breadth_first_search,
    count_crossings,
    transpose,
)
from ...problem.dynamics.layout import Layout
from ..levels.layout import LevelOrder, SearchResult, order_by_level
from ..paths.columns import ColumnSolver, plan_columns

# Blocks of states are the units of parallel work in the preconditioner, which ignores the entries
# that join them. Their number depends only on the problem, so results do not depend on the number
# of threads. More blocks cost more iterations, so the number grows only as the square root of the
# entries of M divided by this.
_BLOCK_ENTRIES = 2**13
# With fewer states, the float32 kernels would save milliseconds and take seconds to compile.
_MIN_STATES_FOR_LEVELS = 8000
# If 1 - γ is below this, float32 cannot tell M from a singular matrix.
_MIN_ONE_MINUS_DISCOUNT = 2e-6
# The kernels take an empty array for the sequence 0, 1, 2 and so on.
_SAME_ORDER, _SAME_SOURCES = np.empty(0, np.int32), np.empty(0, np.uint32)

# A CSR pattern: the starts of the rows, the columns, and each entry's index in M's data.
IndexedPattern = tuple[np.ndarray, np.ndarray, np.ndarray]


class PatternShape(NamedTuple):
    """The properties of a pattern that decide the cost of an LU factorisation."""

    n_states: int
    entries: int  # the number of entries of M
    hubs: int  # the number of states with very many neighbours, such as the target of a reset
    width: int  # the size of a separator: about how many states cut the others into two parts


class Pattern:
    """The entries of M that can be nonzero under some policy, in CSR form.

    The values of those entries for one policy are a separate array, which is called `data`.
    """

    def __init__(self, layout: Layout) -> None:
        self.n_states = layout.n_states
        self._rows = layout.rows
        self.indptr, self.indices, self.slots = merge_successors(layout.rows)
        self.fill: int | None = None  # the number of entries of L and U, once it has been counted
        self._templates: dict[bool, sp.csr_array | sp.csc_array] = {}
        max_blocks = min(math.isqrt(self.indices.size // _BLOCK_ENTRIES), self.n_states // 1024)
        self.blocks = 1 << max(max_blocks.bit_length() - 1, 0)  # rounded down to a power of two

    def assemble(
        self, probabilities: np.ndarray, policy: np.ndarray, discount: float
    ) -> np.ndarray:
        """Return the entries of M for a policy (S, A)."""
        return assemble(self._rows, probabilities, policy, discount, self.indptr, self.slots)

    def matrix(self, data: np.ndarray, transposed: bool = False) -> sp.csr_array | sp.csc_array:
        """Return M in CSR form or Mᵀ in CSC form, given the entries of M."""
        # SciPy's checks of a new array take longer than a small solve, so they are made only once.
        if transposed not in self._templates:
            kind = sp.csc_array if transposed else sp.csr_array
            template = kind((data, self.indices, self.indptr), shape=(self.n_states,) * 2)
            template.data = np.empty(0)
            self._templates[transposed] = template
        matrix = copy.copy(self._templates[transposed])
        matrix.data = data
        return matrix

    @cached_property
    def dense_indices(self) -> np.ndarray:
        """Each entry's index in M as a flattened dense array."""
        rows = np.repeat(np.arange(self.n_states), np.diff(self.indptr))
        return rows * self.n_states + self.indices

    @property
    def by_row(self) -> IndexedPattern:
        """The pattern of M. Its entries are in the order of `data`, so the third array is empty."""
        return self.indptr, self.indices, _SAME_SOURCES

    @cached_property
    def by_column(self) -> IndexedPattern:
        """The pattern of Mᵀ, with sorted rows."""
        return _transposed(self.by_row)

    def _by_ordered_column(self) -> IndexedPattern:
        """Return the pattern of Mᵀ with the states renumbered by `order`, if there is one."""
        return self.by_column if self.order is None else _transposed(self.by_row, self.order)

    def columns(self, data: np.ndarray) -> sp.csc_array:
        """Return M with its states renumbered by `order`, in the CSC form that SuperLU takes."""
        starts, rows, sources = self._by_ordered_column()
        return sp.csc_array((data[sources], rows, starts), shape=(self.n_states,) * 2)

    @cached_property
    def _hubs(self) -> np.ndarray:
        """A mask (S,) of the states that have very many neighbours."""
        starts = self.indptr.view(np.uint32) + self.by_column[0].view(np.uint32)
        return starts[1:] - starts[:-1] > int(16 + 8 * math.sqrt(self.n_states))

    @cached_property
    def _scattered(self) -> bool:
        """Whether the user's numbering puts many neighbours far apart."""
        problem = self.indptr, self.indices, self._hubs, self.blocks
        return self.blocks > 1 and count_crossings(*problem) >= 0.2 * self.indices.size

    def _search_from(self, first: int) -> SearchResult:
        """Sort the states into levels by a breadth-first search from `first`, skipping hubs."""
        marks, queue = np.full((2, self.n_states), UNVISITED, np.int32)
        hubs = np.flatnonzero(self._hubs)
        marks[hubs] = SKIPPED
        queue[queue.size - hubs.size :] = hubs
        edges = self.by_row[:2], self.by_column[:2]
        max_colour, width = breadth_first_search(*edges, first, marks, queue)
        if hubs.size:  # each hub gets a level of its own, after all others
            marks[hubs] = COLOURS * (marks.max() // COLOURS + 1 + np.arange(hubs.size))
        return SearchResult(queue, marks, max_colour + 1, width)

    @cached_property
    def _search(self) -> SearchResult:
        """The levels of the states."""
        found = self._search_from(0)
        if found.width <= 0.1 * self.n_states and self._scattered:
            # In a scattered numbering state 0 is seldom at the boundary, but the farthest state is.
            return self._search_from(int(np.argmax(np.where(self._hubs, 0, found.marks))))
        return found

    @cached_property
    def shape(self) -> PatternShape:
        hubs = int(np.count_nonzero(self._hubs))
        return PatternShape(self.n_states, self.indices.size, hubs, self._search.width)

    @cached_property
    def order(self) -> np.ndarray | None:
        """An order (S,) that keeps neighbours close, or None if none is needed or none exists."""
        useful = self._scattered and self.shape.width <= 0.1 * self.n_states
        return self._search.queue if useful else None

    @cached_property
    def column_solver(self) -> ColumnSolver | None:
        """The multifrontal solver for many columns, or None if the problem is unsuitable."""
        return plan_columns(self.indptr, self.indices)

    @cached_property
    def level_order(self) -> LevelOrder | None:
        """The states' positions for the float32 kernels, or None if the problem is unsuitable."""
        if self.n_states < _MIN_STATES_FOR_LEVELS or self._search.width > 0.1 * self.n_states:
            return None
        return order_by_level(self._search, self.blocks)

    @cached_property
    def levels(self) -> Levels | None:
        """The pattern of M for the float32 kernels, or None if the problem is unsuitable."""
        return None if self.level_order is None else self.level_order.arrange(self.by_row)

    @cached_property
    def transposed_levels(self) -> Levels | None:
        """The pattern of Mᵀ for the float32 kernels, or None if M or Mᵀ is unsuitable."""
        if self.level_order is None or self.levels is None:
            return None
        return self.level_order.arrange(self.by_column)

    def levels_for(
        self, one_minus_discount: float, b_norm: float = 1.0, transposed: bool = False
    ) -> Levels | None:
        """Return the pattern on which to solve a system in float32, or None if that cannot work.

        `b_norm` is the maximum norm of the right-hand side.
        """
        if one_minus_discount < _MIN_ONE_MINUS_DISCOUNT or not 1e-200 < b_norm < 1e200:
            return None
        return self.transposed_levels if transposed else self.levels

    def _split(self, transposed: bool) -> SplitPattern:
        """Split the pattern of M or Mᵀ, renumbered by `order`, for the incomplete LU."""
        pattern = self._by_ordered_column()
        if not transposed:
            pattern = _transposed(pattern)
        n, off_diagonal = self.n_states, self.indices.size - self.n_states
        split = SplitPattern(
            lower=np.empty(n + 1, np.uint32),
            upper=np.empty(n + 1, np.uint32),
            columns=np.empty(off_diagonal, np.uint32),
            sources=np.empty(off_diagonal, np.uint32),
            # A mirror is in U, and entry 0 is then in L or E. So 0 can stand for "no mirror".
            mirror=np.zeros(off_diagonal, np.uint32),
            diagonal=np.empty(n, np.uint32),
            blocks=self.blocks,
        )
        split_pattern(*pattern, split)
        return split

    @cached_property
    def split(self) -> SplitPattern:
        """The pattern of M as BiCGSTAB in float64 takes it."""
        return self._split(transposed=False)

    @cached_property
    def transposed_split(self) -> SplitPattern:
        """The pattern of Mᵀ as BiCGSTAB in float64 takes it."""
        return self._split(transposed=True)


def _transposed(matrix: IndexedPattern, order: np.ndarray = _SAME_ORDER) -> IndexedPattern:
    """Return the transpose of a pattern, with sorted rows. State order[i] gets the number i."""
    new_numbers = np.empty_like(order)
    new_numbers[order] = np.arange(order.size, dtype=np.int32)
    starts = np.zeros(matrix[0].size + 1, np.int32)
    indices, sources = np.empty(matrix[1].size, np.int32), np.empty(matrix[1].size, np.uint32)
    transpose(matrix, order, new_numbers, (starts, indices, sources))
    return starts[:-1], indices, sources


def pattern_of(layout: Layout) -> Pattern:
    """Return the pattern of M for a layout. It is computed on first use and kept there."""
    if "pattern" not in layout.derived:
        layout.derived["pattern"] = Pattern(layout)
    return layout.derived["pattern"]
