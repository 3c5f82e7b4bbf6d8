"""Solves (I - W) X = B for many columns, by multifrontal elimination and back substitution.

The fronts are the nodes of a nested dissection. Each has one more column for each column of B, so
the forward substitution is part of the elimination, and only the upper factor has to be stored.
With the letters of `panels`, that factor consists of the product N U of each panel. All numbers are
plain, and have no derivatives.
"""

from typing import Any, NamedTuple

import numpy as np

from ..jit.compile import helper, kernel, uint
from ..jit.loops import run
from .blocks import clear, contiguous, multiply, submatrix
from .panels import FrontalWorkspace, invert_pivot_block


class Fronts(NamedTuple):
    """The F fronts of a graph with S states, in postorder."""

    step_of: np.ndarray  # (S,) int32: the step at which each state is eliminated
    first_pivot: np.ndarray  # (F + 1,): the step of each front's first pivot
    first_descendant: np.ndarray  # (F,): the first front of each subtree
    starts: np.ndarray  # (F + 1,): where each front's states start in `states`
    states: np.ndarray  # int32: the pivots of each front, and then its boundary


class Storage(NamedTuple):
    """Where the F fronts and their factors lie in one flat array."""

    memory: np.ndarray
    fronts: np.ndarray  # (F,): the start of each front
    factors: np.ndarray  # (F + 1,): the start of each front's part of the upper factor, if kept
    panel_pivots: np.ndarray  # (F,): the number of pivots in each panel but the last


class Weights(NamedTuple):
    """The matrix W in CSR form, or its transpose."""

    starts: np.ndarray  # (S + 1,) int32
    columns: np.ndarray  # int32
    values: np.ndarray


@helper
def _sizes(fronts: Fronts, f: int) -> tuple[int, int]:
    """Return the number of pivots and the number of states of front f."""
    this, following = uint(f), uint(f + 1)
    n_pivots = fronts.first_pivot[following] - fronts.first_pivot[this]
    return n_pivots, fronts.starts[following] - fronts.starts[this]


@kernel
def find_boundaries(
    indptr: np.ndarray, indices: np.ndarray, order: np.ndarray, fronts: Fronts, work: np.ndarray
) -> bool:
    """Fill in `fronts.starts` and `fronts.states`, and return whether the latter had room.

    A boundary consists of the later states among the pivots' neighbours in the symmetric CSR
    pattern, and among the children's boundaries. `work` is (2, S + 1), filled with -1. Its first
    row receives the parent of each front.
    """
    parent, last_front, states = work[0], work[1], fronts.states
    end = fronts.starts[0] = 0
    for f in range(fronts.first_descendant.size):
        if end + order.size > states.size:
            return False
        first_later = fronts.first_pivot[uint(f + 1)]
        step = fronts.first_pivot[uint(f)]
        for i in run(step, first_later):
            states[uint(end)] = order[i]
            end += 1
        child = f - 1
        while child >= fronts.first_descendant[uint(f)] or step < first_later:
            if child >= fronts.first_descendant[uint(f)]:
                candidates = states
                span = fronts.starts[uint(child)], fronts.starts[uint(child + 1)]
                parent[uint(child)] = f
                child = fronts.first_descendant[uint(child)] - 1
            else:
                candidates, pivot = indices, order[uint(step)]
                span = np.int64(indptr[uint(pivot)]), np.int64(indptr[uint(pivot + 1)])
                step += 1
            for e in run(span[0], span[1]):
                state = uint(candidates[e])
                if fronts.step_of[state] >= first_later and last_front[state] != f:
                    last_front[state] = f
                    states[uint(end)] = state
                    end += 1
        fronts.starts[uint(f + 1)] = end
    return True


@helper
def _assemble(
    fronts: Fronts,
    storage: Storage,
    weights: tuple[Weights, Weights],
    b: np.ndarray,
    f: int,
    work: np.ndarray,
) -> None:
    """Assemble front f from its pivots' entries of W and B, and its children's update matrices."""
    memory, start, k = storage.memory, storage.fronts[uint(f)], b.shape[1]
    index_of, relative_indices = work[0], work[1]
    n_pivots, n = _sizes(fronts, f)
    states, width = fronts.starts[uint(f)], n + k
    clear(memory, start, n * width)
    for i in run(0, n):
        index_of[uint(fronts.states[uint(states) + i])] = i
    for transposed in range(2):
        starts, columns, values = weights[transposed]
        # The entries among the pivots are taken from the rows alone.
        first_step = fronts.first_pivot[uint(f + transposed)]
        own_stride, other_stride = (1, width) if transposed else (width, 1)
        for i in range(n_pivots):
            pivot = fronts.states[uint(states + i)]
            for e in run(starts[uint(pivot)], starts[uint(pivot + 1)]):
                other = uint(columns[e])
                if fronts.step_of[other] >= first_step:
                    entry = start + i * own_stride + index_of[other] * other_stride
                    memory[uint(entry)] += values[e]
    for i in range(n_pivots):
        pivot = uint(fronts.states[uint(states + i)])
        for j in range(k):
            memory[uint(start + i * width + n + j)] = b[pivot, uint(j)]

    child = f - 1
    while child >= fronts.first_descendant[uint(f)]:
        skipped, size = _sizes(fronts, child)
        m, boundary = size - skipped, fronts.starts[uint(child)] + skipped
        for i in run(0, m):
            relative_indices[i] = index_of[uint(fronts.states[uint(boundary) + i])]
        for i in range(m):
            source = storage.fronts[uint(child)] + (skipped + i) * (size + k) + skipped
            target = start + relative_indices[uint(i)] * width
            for column in run(0, m):
                memory[uint(target + relative_indices[column])] += memory[uint(source) + column]
            for j in range(k):
                memory[uint(target + n + j)] += memory[uint(source + m + j)]
        child = fronts.first_descendant[uint(child)] - 1


@kernel
def eliminate_columns(
    fronts: Fronts,
    storage: Storage,
    weights: tuple[Weights, Weights],
    b: np.ndarray,
    front_indices: np.ndarray,
    scratch: int,
    work: np.ndarray,
) -> bool:
    """Eliminate the listed fronts, and do the forward substitution in their pivots' rows of `b`.

    `weights` holds W and its transpose, and `b` is (S, k). The memory from `scratch` on must have
    room for a front's rows of one panel. `work` is (2, S) int32. Return False if a pivot is not
    positive, which means that the sums of the paths are infinite.
    """
    memory, k = storage.memory, b.shape[1]
    one: Any = np.int64(1)  # For a literal 1, Numba would compile `multiply` a second time.
    workspace = FrontalWorkspace(memory, one, scratch, scratch, scratch, scratch)
    for f in front_indices:
        _assemble(fronts, storage, weights, b, f, work)
        n_pivots, n = _sizes(fronts, f)
        front = contiguous(storage.fronts[uint(f)], n, n + k)
        factor, panel_pivots = storage.factors[uint(f)], storage.panel_pivots[uint(f)]
        is_kept = storage.factors[uint(f + 1)] > factor
        for first in range(0, n_pivots, panel_pivots):
            size = min(panel_pivots, n_pivots - first)
            after, rest = first + size, n - first - size
            inverse = submatrix(front, first, size, first, size)
            if not invert_pivot_block(workspace, inverse, 0.0):
                return False
            upper = contiguous(scratch, size, rest + k)
            from_pivots = submatrix(front, first, size, after, rest + k)
            multiply(memory, one, inverse, from_pivots, upper, 0.0)
            to_pivots = submatrix(front, after, rest, first, size)
            remainder = submatrix(front, after, rest, after, rest + k)
            multiply(memory, one, to_pivots, upper, remainder, 1.0)
            for i in range(size):
                row = scratch + i * (rest + k)
                pivot = uint(fronts.states[uint(fronts.starts[uint(f)] + first + i)])
                for j in range(rest * is_kept):
                    memory[uint(factor + j)] = memory[uint(row + j)]
                for j in range(k):
                    b[pivot, uint(j)] = memory[uint(row + rest + j)]
                factor += rest
    return True


@kernel
def substitute_back(
    fronts: Fronts, storage: Storage, b: np.ndarray, front_indices: np.ndarray, scratch: int
) -> None:
    """Write the solution to the rows of `b` (S, k) of the listed fronts' pivots, last front first.

    The memory from `scratch` on must have room for a front's rows of `b`.
    """
    memory, k, one = storage.memory, b.shape[1], np.int64(1)
    for position in range(front_indices.size - 1, -1, -1):
        f = front_indices[uint(position)]
        n_pivots, n = _sizes(fronts, f)
        states, x = fronts.starts[uint(f)], contiguous(scratch, n, k)
        for i in range(n):
            state = uint(fronts.states[uint(states + i)])
            for j in range(k):
                memory[uint(scratch + i * k + j)] = b[state, uint(j)]
        factor, panel_pivots = storage.factors[uint(f + 1)], storage.panel_pivots[uint(f)]
        after = n_pivots
        while after > 0:
            first = (after - 1) // panel_pivots * panel_pivots
            size, rest = after - first, n - after
            factor -= size * rest
            if rest:
                known, unknown = submatrix(x, after, rest, 0, k), submatrix(x, first, size, 0, k)
                multiply(memory, one, contiguous(factor, size, rest), known, unknown, 1.0)
            after = first
        for i in range(n_pivots):
            state = uint(fronts.states[uint(states + i)])
            for j in range(k):
                b[state, uint(j)] = memory[uint(scratch + i * k + j)]
