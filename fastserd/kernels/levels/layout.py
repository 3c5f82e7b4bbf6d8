"""A storage format in which sixteen rows of a sparse matrix can be processed at once.

States in the same level of a breadth-first search that are not neighbours do not depend on each
other in a triangular solve. Sixteen such states form a *slice*, with one state in each SIMD lane,
as in the sliced ELLPACK format. Vectors are stored slice after slice, and a state's index in that
order is its *position*.

On any map, whatever its walls and moves, the neighbours of a slice lie in a few short runs of
positions in the levels before and after it. A *window* is one such run, from which each lane picks
at most one element. So a row of the matrix has at most one entry in each window of its slice.

L, U and E are the parts of the matrix that `kernels/linear/krylov.py` defines.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.loops import following
from ..jit.prefetch import prefetch
from ..jit.threads import SerialOrParallel
from ..simd.singles import LANES, WINDOW
from ..structure.rows import task_range

PADDING = 2**32 - 1  # stands for the state in an unused lane
MAX_ROW_LENGTH = 96
_OUTER, _LOWER, _UPPER = range(3)  # the kinds of window: those of E, L and U
_END = 2**40  # a sort key above all real ones, which ends a row
_1, _LANES = uint(1), uint(LANES)


class Levels(NamedTuple):
    """The off-diagonal pattern of M or of Mᵀ, as windows. All arrays except `offsets` are uint32.

    For slice c, the windows of E run from outer[c] to lower[c], those of L from lower[c] to
    outer[c + 1], and those of U from upper[c] to upper[c + 1]. All windows of U come after all
    others, so that a forward or a backward pass reads one contiguous stream.
    """

    states: np.ndarray  # (16 * slices,) the state at each position, or PADDING
    outer: np.ndarray  # (slices + 1,)
    lower: np.ndarray  # (slices + 1,)
    upper: np.ndarray  # (slices + 1,)
    bases: np.ndarray  # (windows,) the position at which each window begins
    offsets: np.ndarray  # (windows, 16) uint8: the element of the window that each lane picks
    sources: np.ndarray  # (windows, 16) each entry's index in M's data, or 0 if a lane has none
    blocks: int  # the number of runs of slices that are processed independently


@helper
def slices_of(levels: Levels, block: int) -> tuple[int, int]:
    """Return the first slice of a block and the first slice of the next block."""
    low, high = task_range(block, levels.blocks, levels.outer.size - 1)
    return uint(low), uint(high)


@helper
def state_ahead(levels: Levels, i: int, slices: int) -> int:
    """Return the state `slices` slices after position i, or PADDING. It is used to prefetch."""
    position = i + uint(slices * LANES)
    return uint(
        levels.states[position] if position < uint(levels.states.size) else np.uint32(PADDING)
    )


@kernel
def assign_positions(
    order: np.ndarray,
    groups: np.ndarray,
    cursors: np.ndarray,
    states: np.ndarray,
    positions: np.ndarray,
) -> None:
    """Fill `states` (the state at each position) and `positions` (the position of each state).

    State order[i] takes the next free position of group groups[i]. On entry `cursors` holds the
    first position of each group.
    """
    for i in range(uint(order.size)):
        s, group = uint(order[i]), uint(groups[i])
        states[uint(cursors[group])], positions[s] = s, cursors[group]
        cursors[group] += 1


@helper
def _sort_row(
    matrix: tuple,
    positions: np.ndarray,
    s: int,
    bounds: tuple,
    keys: np.ndarray,
    sources: np.ndarray,
) -> None:
    """Write the off-diagonal entries of row s to `keys` and `sources`, by insertion sort.

    A key is the position of the entry's column, with the kind of window in its high bits. The last
    key is _END. `bounds` holds the first positions of the block, of the row's slice and of the next
    block.
    """
    indptr, indices, entry_sources = matrix
    low, own, high = bounds
    e, end = uint(indptr[s]), uint(indptr[s + _1])
    n = uint(0)
    while e < end:
        if uint(indices[e]) != s:
            key = np.int64(positions[uint(indices[e])])
            kind = np.int64(low <= key < high) + np.int64(own < key < high)
            key += kind << 33
            k = n
            while k and keys[k - _1] > key:
                keys[k], sources[k] = keys[k - _1], sources[k - _1]
                k -= _1
            keys[k] = key
            sources[k] = entry_sources[e] if entry_sources.size else e
            n += _1
        e = following(e)
    keys[n] = _END


@kernel
def _fill_block(
    matrix: tuple,
    positions: np.ndarray,
    out: Levels,
    scratch: np.ndarray,
    ends: np.ndarray,
    block: int,
) -> None:
    """Do the work of `fill_windows` for one block.

    For each slice it sorts the sixteen rows and merges them greedily. Each window begins at the
    smallest key that is left, and takes the next entry of every row that falls inside it.
    """
    keys, sources, heads = scratch[block, 0], scratch[block, 1], scratch[block, 2, 0]
    low, high = slices_of(out, block)
    capacity = out.bases.size // (2 * out.blocks)
    # These are the next free windows for E and L, and for U.
    lower, upper = block * capacity, (out.blocks + block) * capacity
    for c in range(low, high):
        bounds = np.int64(low) * LANES, np.int64(c) * LANES, np.int64(high) * LANES
        base = _END
        for lane in range(_LANES):
            i = c * _LANES + lane
            prefetch(matrix[0], state_ahead(out, i, 2))
            upcoming = state_ahead(out, i, 1)
            if upcoming != PADDING:
                prefetch(matrix[1], matrix[0][upcoming + _1])
                prefetch(matrix[2], matrix[0][upcoming + _1] * (matrix[2].size > 0))
            heads[lane], keys[lane, 0] = 0, _END
            if out.states[i] != PADDING:
                _sort_row(matrix, positions, uint(out.states[i]), bounds, keys[lane], sources[lane])
            base = min(base, keys[lane, 0])
        out.outer[c], out.lower[c], out.upper[c] = lower, lower, upper
        while base != _END:
            if lower == (block + 1) * capacity or upper == (out.blocks + block + 1) * capacity:
                return
            kind = base >> 33
            next_base = _END
            window = uint(upper if kind == _UPPER else lower)
            lower, upper = lower + (kind != _UPPER), upper + (kind == _UPPER)
            out.lower[c] += kind == _OUTER
            out.bases[window] = base & PADDING  # the low 32 bits are the position
            for lane in range(_LANES):
                k = uint(heads[lane])
                taken = keys[lane, k] - base < WINDOW
                out.offsets[window, lane] = keys[lane, k] - base if taken else np.int64(lane)
                out.sources[window, lane] = sources[lane, k] * taken
                heads[lane] = k = k + uint(taken)
                next_base = min(next_base, keys[lane, k])
            base = next_base
    ends[block], ends[out.blocks + block] = lower, upper


@SerialOrParallel
def fill_windows(
    matrix: tuple, positions: np.ndarray, out: Levels, scratch: np.ndarray, ends: np.ndarray
) -> None:
    """Fill the windows of `out` from a CSR pattern (indptr, indices, sources).

    `sources` gives each entry's index in M's data, and an empty one stands for 0, 1, 2 and so on.
    The windows of `out` are divided into 2 * blocks equal parts: one per block for E and L, and
    then one per block for U. `ends` (2 * blocks,) receives the end of the used windows in each
    part, but is left unchanged for a block that ran out of room. `scratch` is int64,
    (blocks, 3, 16, MAX_ROW_LENGTH + 1).
    """
    for block in prange(out.blocks):
        _fill_block(matrix, positions, out, scratch, ends, np.int64(block))
