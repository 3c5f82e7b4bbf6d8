"""Solves (I - W) X = B on a map, for weights W that are not negative and for many columns B.

This is the Python side of `kernels/paths/columns.py`.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...kernels.jit.threads import usable_threads
from ...kernels.paths.columns import (
    Fronts,
    Storage,
    Weights,
    eliminate_columns,
    find_boundaries,
    substitute_back,
)
from ...problem.dynamics.layout import starts_of
from ..buffers import borrow
from .ordering import nested_dissection
from .schedule import schedule_fronts

# Each elimination carries this many columns at most. They then cost about as much as it does.
COLUMNS_PER_ELIMINATION = 128
# A part of up to this many states becomes one dense front.
_MAX_LEAF_SIZE = 16
# Per state, maps of millions of states take less than half this many multiplications.
_MAX_MULTIPLICATIONS_PER_STATE = 200_000
_MIN_PANEL_PIVOTS, _MAX_PANEL_PIVOTS = 8, 48


class ColumnSolver:
    """The fronts for one sparsity pattern of W. It stores no numbers, so threads may share it.

    Attributes
    ----------
    factor_entries
        The number of entries in the upper factor.
    multiplications
        About how many an elimination takes, without the columns.
    """

    def __init__(self, fronts: Fronts, parent: np.ndarray) -> None:
        self._fronts, self._parent = fronts, parent
        self._n_pivots = n_pivots = np.diff(fronts.first_pivot)
        self._sizes = sizes = np.diff(fronts.starts)
        self._panel_pivots = np.clip(sizes // 8, _MIN_PANEL_PIVOTS, _MAX_PANEL_PIVOTS)
        n_full, remainder = np.divmod(n_pivots, self._panel_pivots)
        in_pivot_blocks = n_full * self._panel_pivots**2 + remainder**2
        entries = n_pivots * (sizes - n_pivots) + (n_pivots**2 - in_pivot_blocks) // 2
        self._entries = entries
        self.factor_entries = int(entries.sum())
        self.multiplications = float((entries * sizes.astype(float)).sum())

    def solve(self, weights: sp.csr_array, b: np.ndarray, wanted: np.ndarray | None = None) -> bool:
        """Replace `b` (S, k) by (I - W)⁻¹ b, and return True.

        If the states `wanted` are given, the other rows may be left undefined. If the powers of W
        have no finite sum, return False, and leave all of `b` undefined.
        """
        # The back substitution needs only the fronts that have a wanted state in their subtree.
        fronts, is_needed = self._fronts, np.ones(self._sizes.size, bool)
        if wanted is not None:
            counts = np.bincount(fronts.step_of[wanted], minlength=len(b))
            before = starts_of(counts)[fronts.first_pivot]
            is_needed = before[1:] > before[fronts.first_descendant]
        both = tuple(
            Weights(np.asarray(x.indptr, np.int32), np.asarray(x.indices, np.int32), x.data)
            for x in (weights, weights.tocsc())
        )
        for first in range(0, b.shape[1], COLUMNS_PER_ELIMINATION):
            columns = b[:, first : first + COLUMNS_PER_ELIMINATION]
            contiguous = np.ascontiguousarray(columns)
            if not self._solve_at_once(both, contiguous, is_needed):
                return False
            if contiguous is not columns:
                columns[:] = contiguous
        return True

    def _solve_at_once(self, weights: tuple, b: np.ndarray, is_needed: np.ndarray) -> bool:
        """Do the work of `solve` in one elimination. `weights` holds W and its transpose."""
        fronts, sizes, (n, k) = self._fronts, self._sizes, b.shape
        panel_entries = self._n_pivots * (sizes + k)
        tasks, offsets, stack_entries = schedule_fronts(
            self._parent, fronts.first_descendant, sizes, panel_entries, sizes * (sizes + k)
        )
        # The memory holds the factor, the stacks of fronts, and a scratch area for each task.
        factors = starts_of(self._entries * is_needed)
        largest = int(sizes.max())
        scratch_size = max(_MAX_PANEL_PIVOTS * (largest + k), largest * k)
        scratch = factors[-1] + stack_entries + scratch_size * np.arange(len(tasks) + 1)
        memory = borrow(int(scratch[-1]))
        storage = Storage(memory, factors[-1] + offsets, factors, self._panel_pivots)

        def eliminate(task: int) -> bool:
            work = np.empty((2, n), np.int32)
            return eliminate_columns(fronts, storage, weights, b, tasks[task], scratch[task], work)

        def substitute(task: int) -> None:
            substitute_back(fronts, storage, b, tasks[task][is_needed[tasks[task]]], scratch[task])

        if not (all(_run_subtrees(eliminate, len(tasks))) and eliminate(0)):
            return False
        substitute(0)
        _run_subtrees(substitute, len(tasks))
        return True


def _run_subtrees(run_task: Callable[[int], Any], n_tasks: int) -> list:
    """Run every task except task 0, on threads if that is allowed, and return the results."""
    if n_tasks <= 2 or usable_threads() == 1:
        return [run_task(task) for task in range(1, n_tasks)]
    with ThreadPoolExecutor(min(n_tasks - 1, usable_threads())) as executor:
        return list(executor.map(run_task, range(1, n_tasks)))


def plan_columns(indptr: np.ndarray, indices: np.ndarray) -> ColumnSolver | None:
    """Return the solver for a CSR pattern of W, or None if it cannot be dissected like a map."""
    n = indptr.size - 1
    pattern = sp.csr_array((np.ones(indices.size, bool), indices, indptr), shape=(n, n))
    graph = pattern + pattern.T
    order, subtree_starts, first_pivot = nested_dissection(graph, _MAX_LEAF_SIZE)
    step_of = np.empty(n, np.int32)
    step_of[order] = np.arange(n, dtype=np.int32)
    fronts = Fronts(
        step_of,
        np.append(first_pivot, n),
        np.searchsorted(first_pivot, subtree_starts),
        np.empty(first_pivot.size + 1, np.int64),
        np.empty(16 * n + 2 * graph.nnz, np.int32),
    )
    work = np.full((2, n + 1), -1, np.int32)
    symmetric = np.asarray(graph.indptr, np.int32), np.asarray(graph.indices, np.int32)
    if not find_boundaries(*symmetric, order, fronts, work):
        return None
    fronts = fronts._replace(states=fronts.states[: fronts.starts[-1]].copy())
    solver = ColumnSolver(fronts, work[0, : first_pivot.size].astype(np.int64))
    return solver if solver.multiplications <= _MAX_MULTIPLICATIONS_PER_STATE * n else None
